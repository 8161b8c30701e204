"""Which rows of loops and welds are kept, by the count of their degrees of freedom."""

import jax
import numpy as np
import pytest

import hybridjax as hj
from tests.robots.files import four_bar, linkage, mjcf


def rows(robot):
    return len(robot.constraints(robot.start()))


ROUNDED = [
    {"euler": "0 0 3.14159"},
    {"euler": "0 0 3.1416"},
    {"euler": "0 0 3.14"},
    {"euler": "-1.571 0 0", "axis": "0 0 1"},
    {"euler": "-1.57 0 0", "axis": "0 0 1"},
    {"axis": "0 1 3.67e-6"},
]


@pytest.mark.parametrize("scale", [1e-5, 1, 1e3])
def test_a_four_bar_is_planar_but_for_rounding_and_locked_by_a_true_tilt(tmp_path, scale):
    for rounded in ROUNDED:
        assert rows(hj.load_robot(four_bar(tmp_path, scale, **rounded))) == 2
    assert rows(hj.load_robot(four_bar(tmp_path, scale, axis="0 1 0.03"))) == 3


@pytest.mark.parametrize(("crank", "span"), [(1e-5, 4e-5), (0.01, 100), (1e3, 4e3)])
def test_a_welded_parallelogram_has_one_freedom_whatever_its_proportions(tmp_path, crank, span):
    """Its rows are lengths and angles."""
    chain = [("a", "0 0 0"), ("b", f"0 0 {-crank}"), ("c", f"{span} 0 0"), ("d", f"0 0 {crank}")]
    assert rows(hj.load_robot(linkage(tmp_path, [chain], '<weld body1="d"/>'))) == 3


def test_a_spherical_four_bar_has_one_freedom(tmp_path):
    """Its axes meet in a point, and its rows are dependent only while it is closed."""
    chain = [(x, "0 0 0", f'axis="{x}"') for x in ("1 0 0", "1 1 0", "0 1 1")]
    path = linkage(tmp_path, [chain], '<connect body1="0 1 1" anchor="0.1 0 0.5"/>')
    assert rows(hj.load_robot(path)) == 2


def test_a_ring_of_gears_turns_although_a_ratio_is_rounded(tmp_path):
    gear = '<joint joint1="{}" joint2="{}" polycoef="0 {} 0 0 0"/>'.format
    for ratio, expected in (0.3333, 2), (0.3, 3):
        ring = gear("b", "a", 3) + gear("c", "b", 1) + gear("a", "c", ratio)
        path = linkage(tmp_path, [[(x, "0 0 0")] for x in "abc"], ring)
        assert rows(hj.load_robot(path)) == expected


def test_a_row_that_is_left_out_and_would_miss_is_reported(tmp_path):
    taut = [("a", "0 0 0"), ("b", "1 0 0")]
    with pytest.warns(hj.RobotWarning, match="'tip' are kept only in part"):
        hj.load_robot(linkage(tmp_path, [taut], '<connect name="tip" body1="b" anchor="1 0 0"/>'))
    bent, aside = (
        [*taut, ("c", "0 0 1")],
        '<weld name="aside" body1="c" relpose="-1 .1 -1 1 0 0 0"/>',
    )
    with pytest.warns(hj.RobotWarning, match="'aside' are kept only in part"):
        hj.load_robot(linkage(tmp_path, [bent], aside))


@pytest.mark.parametrize("degrees", [60, 95, 120, 180])
def test_a_weld_has_six_rows_and_one_pose_however_far_that_is_from_the_files(tmp_path, degrees):
    world = f'<site name="a" euler="0 0 {degrees}"/>'
    world += '<body><freejoint/><geom size="1"/><site name="b"/></body>'
    robot = hj.load_robot(mjcf(tmp_path, world, '<equality><weld site1="a" site2="b"/></equality>'))

    def opening(q):
        return robot.constraints(hj.State(q, np.zeros(6)))

    def turned(degrees):
        return np.array([0, 0, 0, np.cos(half := np.radians(degrees / 2)), 0, 0, np.sin(half)])

    for q in turned(degrees), turned(degrees + 360):
        np.testing.assert_allclose(opening(q), np.zeros(6), atol=1e-14)
        assert np.linalg.matrix_rank(jax.jacfwd(opening)(q)) == 6
    assert np.linalg.norm(opening(turned(degrees - 180))) > 1


@pytest.mark.parametrize("ends", ['body1="b"', 'site1="a" site2="b"'])
def test_a_weld_without_torque_is_a_ball_joint(tmp_path, ends):
    world = '<site name="a"/><body name="b"><freejoint/><geom size="1"/><site name="b"/></body>'
    path = mjcf(tmp_path, world, f'<equality><weld {ends} torquescale="0"/></equality>')
    turned = hj.State([0, 0, 0, 0.5, 0.5, 0.5, 0.5], np.zeros(6))
    np.testing.assert_array_equal(hj.load_robot(path).constraints(turned), np.zeros(3))
