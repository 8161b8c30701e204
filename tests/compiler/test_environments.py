"""Other machines and settings, each in a process of its own."""

import os
import subprocess
import sys

BALL = """
import jax, numpy as np, hybridjax as hj

def height(start, gravity=9.81):
    ball = hj.models.BouncingBall(restitution=1.0, gravity=gravity)
    settings = {"method": hj.Variational(2), "throw": False}
    return hj.simulate(ball, hj.State([start], [0.0]), 0.7, 0.1, **settings).final.q[0]

def exact(start, gravity=9.81):
    return start - gravity / 2 * (0.7 - 2 * (2 * start / gravity) ** 0.5) ** 2
"""


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", BALL + script], env=os.environ | environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


def test_without_llvmlite_there_is_one_warning():
    run("""
import sys, warnings
sys.modules["llvmlite"] = None
hj.configure(cache=False)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    np.testing.assert_allclose(height(1.0), exact(1.0), 1e-12)
assert sum("llvmlite" in str(warning.message) for warning in caught) == 1
""")


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    run("hj.configure(); assert len(jax.devices()) == 3", XLA_FLAGS=str(tmp_path / "flags"))


def test_each_device_runs_its_own_members():
    run("""
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)
hj.configure(cache=False)
starts = np.linspace(1, 2, 6)
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    sharded = jax.device_put(starts, NamedSharding(mesh, P("x")))
    program = jax.jit(jax.vmap(height)).lower(sharded).compile()
    assert "hybridjax_" in program.as_text() and "all-gather" not in program.as_text()
    np.testing.assert_allclose(program(sharded), exact(starts), 1e-12)

def total(function, gravity):
    specs = {"mesh": mesh, "in_specs": (P("x"), P()), "out_specs": P("x")}
    return jax.shard_map(jax.vmap(function, (0, None)), **specs)(sharded, gravity).sum()

slopes = [jax.jit(jax.grad(total, 1), static_argnums=0)(f, 9.81) for f in (height, exact)]
np.testing.assert_allclose(*slopes, 1e-11)
""")


def test_a_later_process_reuses_machine_code_unless_it_is_damaged(tmp_path):
    script = f"""
from hybridjax.compiler._kernel import kernel
hj.configure(cache={str(tmp_path)!r})
assert jax.jit(kernel(lambda x: x * x))(np.float64(3)) == 9
"""
    run(script)
    (file,) = (tmp_path / "kernels").iterdir()
    code, written = file.read_bytes(), file.stat().st_mtime_ns
    run(script)
    assert file.stat().st_mtime_ns == written
    file.write_bytes(code[:-100])
    run(script)
    assert file.read_bytes() == code
