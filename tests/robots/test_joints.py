"""Limits, loops, coupled joints and dry friction, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from tests.robots.files import load, mjcf

G = 9.81
MASS = '<inertial pos="{}" mass="1" diaginertia="1e-9 1e-9 1e-9"/>'
ROD = '<body name="{}" pos="{}"><joint name="{}" axis="0 1 0"/>' + MASS.format("0 0 -1")


def test_a_parallelogram_swings_like_a_pendulum(tmp_path):
    """Its loop has three rows, of which the planar motion leaves two."""
    bar = f'<body name="bar" pos="0 0 -1"><joint axis="0 1 0"/>{MASS.format("0.5 0 0")}</body>'
    world = f"{ROD.format('a', '0 0 0', 'a')}{bar}</body>{ROD.format('b', '1 0 0', 'b')}</body>"
    loop = '<equality><connect body1="bar" body2="b" anchor="1 0 0"/></equality>'
    robot = load(mjcf(tmp_path, world, loop))
    run = hj.simulate(robot, hj.State([0, 0, 0], [2, -2, 2]), 1.0, 0.005)
    np.testing.assert_allclose(run.q, run.q[:, :1] * np.array([1, -1, 1]), atol=1e-12)
    np.testing.assert_allclose(run.v[:, 0] ** 2 / 2 - G * np.cos(run.q[:, 0]), 2 - G, rtol=1e-7)


def test_a_weld_holds_in_every_pose_of_the_pair(tmp_path):
    body = '<body name="{}" pos="{}" euler="{}"><freejoint/><geom size="0.1"/></body>'
    world = body.format("a", "0 0 1", "10 20 30") + body.format("b", "1 0.5 1", "-40 0 70")
    weld = '<equality><weld body1="a" body2="b" anchor="0.1 0.2 0.3"/></equality>'
    robot = load(mjcf(tmp_path, world, weld), collisions=False)
    start, turn = robot.start(), np.array([0.0, 0.6, 0.0, 0.8])
    parts = []
    for q in np.split(np.asarray(start.q), 2):
        turned = [-turn[1:] @ q[4:], *(q[3] * turn[1:] + np.cross(turn[1:], q[4:]))]
        parts += [hj.rotate(turn, q[:3]) + 1, np.array(turned)]
    together = start.replace(q=np.concatenate(parts))
    np.testing.assert_allclose(robot.constraints(together), np.zeros(6), atol=1e-12)
    assert (
        np.linalg.matrix_rank(jax.jacfwd(lambda q: robot.constraints(start.replace(q=q)))(start.q))
        == 6
    )


SLIDER = """<link name="{0}">
  <inertial><mass value="{1}"/><inertia ixx="1" iyy="1" izz="1"/></inertial></link>
<joint name="{0}" type="prismatic">
  <parent link="base"/><child link="{0}"/><axis xyz="0 0 1"/>{2}</joint>"""


def sliders(folder, *parts):
    (path := folder / "a.urdf").write_text(f'<robot><link name="base"/>{"".join(parts)}</robot>')
    return hj.load_robot(path)


def test_mimic_joints_make_atwoods_machine_which_stops_at_a_limit(tmp_path):
    heavy = SLIDER.format("heavy", 3, '<limit lower="-1" upper="1"/>')
    light = SLIDER.format("light", 1, '<mimic joint="heavy" multiplier="-1" offset="0.2"/>')
    robot = sliders(tmp_path, heavy, light)
    run = hj.simulate(robot, robot.start(), 1.0)
    assert run.events.time("limits.impact") == pytest.approx(np.sqrt(2 / (G / 2)))
    np.testing.assert_allclose(run.final.q, [-1, 1.2])
    np.testing.assert_allclose(run.contact_force["limits"][-1], [2 * G, 0])


@pytest.mark.parametrize("dt", [0.002, None])
def test_a_gripper_rests_on_limits_that_its_mimic_joint_makes_redundant(tmp_path, dt):
    """Only one finger is driven, so nothing gives the other's gap a scale at zero."""
    limit = '<limit lower="0" upper=".04"/>'
    fingers = SLIDER.format("a", 0.1, limit), SLIDER.format("b", 0.1, limit + '<mimic joint="a"/>')
    robot = sliders(tmp_path, *fingers).replace(gravity=0)

    def drive(s):
        return jnp.array([-jnp.cos(10 * s.t), 0])

    # Pressed shut until 10 t = π/2, the fingers then strike the upper limit and return.
    run = hj.simulate(robot, robot.start(), 0.8, dt, control=drive)
    assert run.events.time("limits.release") == pytest.approx(np.pi / 20)
    assert run.events.count("limits.impact") == 4
    assert run.events.count("limits.release") == 6
    late = 0.8 - np.pi / 4
    np.testing.assert_allclose(run.final.q, (late - np.sin(10 * late) / 10) / 2, rtol=1e-4)
    np.testing.assert_allclose(run.final.v, (1 - np.cos(10 * late)) / 2, rtol=1e-4)


def test_an_integer_input_is_clipped_like_a_real_one(tmp_path):
    limited, free = SLIDER.format("a", 1, '<limit effort="1.5"/>'), SLIDER.format("b", 1, "")
    robot = sliders(tmp_path, limited, free)
    np.testing.assert_array_equal(robot.actuation(robot.start(), jnp.array([2, -3])), [1.5, -3])


def test_stiffly_damped_servos_run_at_the_files_step(tmp_path):
    world = f'<body><joint name="j" axis="0 0 1"/>{MASS.format("0 0 0")}</body>'
    robot = load(mjcf(tmp_path, world, '<actuator><position joint="j"/></actuator>'))

    def run(armature, kp, kv):
        servo = robot.replace(armature=armature, gain=kp, bias=np.array([0, -kp, -kv]))
        return hj.simulate(servo, hj.State([1.0], [0.0]), 3.0, robot.timestep, throw=False)

    for armature, kp, kv in (0.01, 100, 10), (0.01, 500, 20), (0.1, 2000, 400), (1e-3, 4500, 450):
        motion, mass = run(armature, kp, kv), armature + 1e-9
        assert motion.ok
        fast, slow = np.sort(np.roots([mass, kv, kp]))
        v = kp / mass * (np.exp(fast * motion.t) - np.exp(slow * motion.t)) / (slow - fast)
        np.testing.assert_allclose(motion.v[:, 0], v, atol=1e-3 * kp / kv)
        assert motion.steps < 2.1 * 3 * kv / mass
    assert run(1e-3, 4500, 45000).status == hj.Status.step_too_long


def test_dry_friction_holds_a_joint_or_slows_it(tmp_path):
    rough = '<dynamics friction="15"/>'
    robot = sliders(tmp_path, SLIDER.format("held", 1, rough), SLIDER.format("slowed", 2, rough))
    run = hj.simulate(robot, robot.start(), 1.0, 0.01)
    np.testing.assert_allclose(run.final.q, [0, -(G - 7.5) / 2], atol=1e-9)
