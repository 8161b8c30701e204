"""The starts that a robot proposes, against the geometry of simple mechanisms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from tests.robots.files import four_bar, linkage, mjcf

PARALLEL = np.array([1, -1, 1])


def test_a_named_joint_takes_its_loop_along_under_transformations(tmp_path):
    robot, angles = hj.load_robot(four_bar(tmp_path)), np.array([0, 0.5, 1.9, -1.0])
    for angle in angles:
        np.testing.assert_allclose(robot.start({"a": angle}).q, angle * PARALLEL, atol=1e-12)

    def coupler(angle):
        return robot.start({"a": angle}).q[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(coupler)))(angles)
    np.testing.assert_allclose(values, -angles, atol=1e-12)
    np.testing.assert_allclose(slopes, -1)


def test_the_slightest_turn_takes_the_loop_along(tmp_path):
    robot = hj.load_robot(four_bar(tmp_path))
    np.testing.assert_allclose(robot.start({"a": 1e-6}).q, 1e-6 * PARALLEL, rtol=1e-8)


def test_a_geared_slider_crank_keeps_its_branch_over_several_turns(tmp_path):
    """The crank of 0.1 points up, and the rod is barely longer."""
    reach = np.sqrt(0.102**2 - 0.1**2)
    chains = [[("crank", "0 0 0"), ("rod", "0 0 .1")], [("motor", "0 1 0")]]
    chains.append([("slider", f"{reach} 0 0", 'type="slide" axis="1 0 0"')])
    loop = '<connect body1="slider" body2="rod" anchor="0 0 0"/>'
    gear = '<joint joint1="motor" joint2="crank" polycoef="0 20 0 0 0"/>'
    robot = hj.load_robot(linkage(tmp_path, chains, loop + gear))
    for angle, name, ratio in (1.1, "crank", 1), (-10.0, "crank", 1), (4.0, "motor", 20):
        slid = 0.1 * np.sin(angle) + np.sqrt(0.102**2 - (0.1 * np.cos(angle)) ** 2) - reach
        q = np.array(robot.start({name: ratio * angle}).q)
        np.testing.assert_allclose(q[[0, 2, 3]], [angle, 20 * angle, slid], atol=1e-12)


@pytest.mark.parametrize("low", [0.3, 1.8])
def test_a_loop_follows_a_joint_into_its_range(tmp_path, low):
    robot = hj.load_robot(four_bar(tmp_path, crank=f'range="{low} 2.5"'))
    np.testing.assert_allclose(robot.start().q, low * PARALLEL, atol=1e-12)
    with pytest.warns(hj.RobotWarning, match="No start was found"):
        robot.start({"a": 2.0, "c": 1.0})


def test_a_leader_brings_its_followers_into_their_ranges(tmp_path):
    gear = '<joint joint1="{}" joint2="a" polycoef="{} 0 0 0"/>'.format
    chains = [[(x, "0 0 0", 'range="0 1"')] for x in "abc"]
    robot = hj.load_robot(linkage(tmp_path, chains, gear("b", "-.3 1") + gear("c", "-.4 2")))
    np.testing.assert_allclose(robot.start().q, [0.3, 0, 0.2], atol=1e-14)


@pytest.mark.parametrize("pose", [(0.21, 0, 0, 1, 0, 0, 0), (0.2, 0, 0, 0, 0, 0, 1)])
def test_a_body_is_put_where_its_weld_holds_it(tmp_path, pose):
    body = '<body name="b" pos=".2 0 0"><freejoint/><geom size=".1"/></body>'
    weld = f'<weld body1="world" body2="b" relpose="{" ".join(map(str, pose))}"/>'
    robot = hj.load_robot(mjcf(tmp_path, body, f"<equality>{weld}</equality>"))
    np.testing.assert_allclose(jnp.abs(robot.start().q), pose, atol=1e-12)


@pytest.mark.parametrize(
    ("second", "more", "height"),
    [
        ("1 0 .2", "", 0.2),
        ("1 0 .02", "", 0.05),
        ("0 0 .14", "", 0.15),
        ("1 0 .2", '<equality><weld body1="a" body2="b"/></equality>', 0.21),
    ],
)
def test_free_bodies_rise_alone_unless_stacked_or_joined(tmp_path, second, more, height):
    ball = '<body name="{}" pos="{}"><freejoint/><geom size=".05"/></body>'.format
    robot = hj.load_robot(
        mjcf(tmp_path, ball("a", "0 0 .04") + ball("b", second), more), ground=True
    )
    np.testing.assert_allclose(robot.start().q[2::7], [0.05, height])


def test_a_flat_parallelogram_is_reported_and_can_be_turned(tmp_path):
    robot = hj.load_robot(four_bar(tmp_path, drop=0))
    with pytest.warns(hj.RobotWarning, match="singular"):
        robot.start()
    np.testing.assert_allclose(robot.start({"a": 0.1, "c": 0.1}).q, 0.1 * PARALLEL)
