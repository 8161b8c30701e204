"""Runs the benchmarks, or those named, each in its own process. JAX uses a GPU if it has one."""

import subprocess
import sys
from pathlib import Path

NAMES = ["midpoint_step", "gait", "first_call", "chains", "scaling", "robot_step", "swing_up"]
NAMES += ["earlier_commit", "tape", "error_control"]
DEVICE = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"


def main(names):
    subprocess.run([sys.executable, "-c", DEVICE], check=True)
    scripts = [Path(__file__).with_name(f"{name}.py") for name in names or NAMES]
    return max(subprocess.run([sys.executable, script]).returncode != 0 for script in scripts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
