"""Runs the benchmarks, or those named, each in its own process. JAX uses a GPU if it has one."""

import subprocess
import sys
from pathlib import Path

NAMES = ["midpoint_step", "gait", "first_call", "chains", "scaling", "robot_step", "swing_up"]
NAMES += ["earlier_commit", "tape", "error_control", "tolerances", "contact_implicit", "toss"]
NAMES += [f"loaded_robot {name}" for name in ("hopper", "walker2d", "half_cheetah", "ant")]
DEVICE = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"


def run(name, *arguments):
    script = Path(__file__).with_name(f"{name}.py")
    return subprocess.run([sys.executable, script, *arguments]).returncode


def main(names):
    subprocess.run([sys.executable, "-c", DEVICE], check=True)
    return max(run(*name.split()) != 0 for name in names or NAMES)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
