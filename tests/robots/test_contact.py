"""Loaded robots on the ground: closed forms, soundness and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from tests.robots.files import load, lowest_gap, mjcf, path_of

G = 9.81


def test_on_a_slope_a_box_slides_and_round_things_roll(tmp_path):
    """The slope is a tilt of gravity. Friction holds the rolling points, but not the box."""
    geoms = 'type="box" size=".1 .1 .1"', 'size=".1"', 'type="cylinder" size=".1 .2" zaxis="0 1 0"'
    down, press, mu = G * np.sin(0.3), G * np.cos(0.3), 0.2
    for geom, expected in zip(geoms, (down - mu * press, down * 5 / 7, down * 2 / 3), strict=True):
        path = mjcf(tmp_path, f"<body><freejoint/><geom {geom}/></body>")
        robot = load(path, ground=True, friction=mu).replace(gravity=[down, 0, -press])
        run = hj.simulate(robot, robot.start(), 1.0, 0.002)
        np.testing.assert_allclose(run.final.q[:3], [expected / 2, 0, 0.1], atol=1e-4)


@pytest.mark.parametrize(
    "default, own, plane, expected",
    [
        ('friction=".2"', "", "", [0.2, 0.2, 0.2]),
        ('condim="1"', "", "", []),
        ('friction=".2"', 'friction="1.5"', "", [1.5, 1.5, 0.2]),
        ('friction=".2"', 'friction=".6"', 'friction=".4"', [0.6, 0.6, 0.4]),
        ("", "", 'friction=".4" priority="1"', [0.4, 0.4, 0.4]),
    ],
)
def test_added_ground_and_spheres_have_the_files_friction(tmp_path, default, own, plane, expected):
    world = f'<body name="foot"><freejoint/><geom size=".1" {own}/><body name="bare"/></body>'
    world += f'<geom type="plane" size="1 1 1" {plane}/>' * bool(plane)
    path = mjcf(tmp_path, world, f"<default><geom {default}/></default>")
    robot = load(path, ground=True, spheres={"foot": 0.2, "bare": 0.3})
    assert len(robot.pairs) == 3
    assert robot.friction.tolist() == expected


def test_only_the_named_links_collide(tmp_path):
    world = '<geom name="post" size=".1" pos="5 0 0"/><body name="bare"/>' + "".join(
        f'<body name="{name}" pos="{k} 0 1"><freejoint/><geom size=".1"/></body>'
        for k, name in enumerate("abc")
    )
    path = mjcf(tmp_path, world)
    with pytest.warns(hj.RobotWarning, match="'bare' can touch nothing"):
        robot = hj.load_robot(path, ground=True, collisions=["a", "c", "bare"])
    expected = {("a", "c"), *((x, y) for x in ("ground", "post") for y in "ac")}
    assert set(robot.pairs) == expected
    with pytest.raises(ValueError, match="'d'"):
        load(path, collisions=["a", "d"])


@pytest.fixture(scope="module")
def hopper():
    return load(path_of("hopper"))


def test_random_torques_neither_fail_nor_penetrate(hopper):
    def run(torques):
        control = hj.Hold(0.05 * np.arange(60), torques)
        run = hj.simulate(hopper, hopper.start(), 3.0, hopper.timestep, control=control)
        return lowest_gap(hopper, run), run.events.count("foot.impact"), run.final.q

    torques = np.random.default_rng(0).uniform(-1, 1, (16, 60, 3))
    gaps, landings, ends = jax.vmap(run)(torques)
    assert gaps.min() > -1e-9 and landings.min() > 0
    # Members pause for each other's jumps, which must not show.
    np.testing.assert_array_equal(jax.vmap(run)(np.roll(torques, 3, 0))[2], np.roll(ends, 3, 0))


def test_gradients_through_a_landing_are_those_of_finite_differences(hopper):
    def height(x):
        robot = hopper.replace(mass=hopper.mass * x[0], size=hopper.size * x[1], friction=x[2])
        start = hopper.start().replace(v=[0.5, 0, 0, 0, 0, 0])
        run = hj.simulate(
            robot, start, 0.3, hopper.timestep, control=lambda s: x[3:], max_events=64
        )
        return jnp.sum(robot.position(run.final, "torso")), run.events.kind

    both = jax.jit(jax.value_and_grad(height, has_aux=True))
    x = np.array([1.0, 1.0, 0.2, -0.05, -0.1, 0.08])
    (_, events), gradient = both(x)
    assert np.sum(events >= 0) > 2 and np.all(np.abs(gradient) > 1e-4)
    for slope, step in zip(gradient, 1e-6 * np.eye(6), strict=True):
        (above, first), (below, second) = both(x + step)[0], both(x - step)[0]
        assert np.all(first == events) and np.all(second == events)
        np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4, atol=1e-7)


def assert_slopes_match_differences(function, points, directions):
    both = jax.jit(lambda x, direction: jax.jvp(function, (x,), (direction,)))
    for x, direction in zip(points, directions, strict=True):
        above, below = (both(x + step * direction, direction)[0] for step in (1e-7, -1e-7))
        slope = both(x, direction)[1]
        np.testing.assert_allclose((above - below) / 2e-7, slope, atol=1e-6 * np.abs(slope).max())


def test_gradients_hold_where_feet_slide_stop_and_slide_back():
    cheetah = load(path_of("half_cheetah"))

    def end(torques):
        control = hj.Hold(0.05 * np.arange(12), torques)
        return hj.simulate(cheetah, cheetah.start(), 0.6, cheetah.timestep, control=control).final.v

    draws = np.random.default_rng(1).uniform(-1, 1, (40, 2, 12, 6))
    assert_slopes_match_differences(end, draws[:, 0], draws[:, 1])


def test_gradients_hold_where_a_slip_in_space_slows_down(tmp_path):
    body = (
        '<body pos="0 0 .3"><freejoint/><geom type="capsule" size=".05 .2" euler="60 0 0"/></body>'
    )
    robot = load(mjcf(tmp_path, body), ground=True, friction=0.5)

    def end(v):
        return hj.simulate(robot, robot.start().replace(v=v), 0.6, 0.01).final.q

    assert_slopes_match_differences(end, *np.random.default_rng(0).normal(size=(2, 8, 6)))


def test_of_two_equal_ends_at_a_joint_one_touches_first(hopper):
    contacts, lying = hopper.contacts(), hopper.start({"rooty": 1.5, "thigh_joint": -0.4})
    torso, thigh = contacts["torso"].gap(lying)[0], contacts["thigh"].gap(lying)[1]
    assert float(thigh - torso) == pytest.approx(1e-6 * 0.05, rel=1e-6)


def test_a_puck_that_lands_flat_gains_no_energy(tmp_path):
    """The lowest point of its rim goes half way round within a step."""
    puck = '<body><freejoint/><geom type="cylinder" size=".05 .02"/></body>'
    robot, rng = load(mjcf(tmp_path, puck), ground=True, friction=0.5), np.random.default_rng(0)

    @jax.jit
    def energies(turn, v):
        start = hj.State(jnp.r_[0, 0, 0.2, turn / jnp.linalg.norm(turn)], v)
        return hj.simulate(robot, start, 1.0, 0.002).energy

    for _ in range(30):
        energy = energies(rng.normal(size=4), rng.normal(size=6) * np.repeat([1, 5], 3))
        assert np.max(energy - np.minimum.accumulate(energy)) < 0.02 * energy[0]


RADIUS, HALF = 0.03, 0.02
HEADINGS = np.radians(np.arange(0, 120, 15))


@pytest.fixture(scope="module")
def can(tmp_path_factory):
    body = f'<body><freejoint/><geom type="cylinder" size="{RADIUS} {HALF}"/></body>'
    return load(mjcf(tmp_path_factory.mktemp("can"), body), ground=True)


def pushed(can, v, friction, gravity=(0.0, 0.0, -G)):
    """A run from upright, and its largest tilt."""
    robot = can.replace(friction=friction, gravity=np.array(gravity))
    run = hj.simulate(robot, can.start().replace(v=np.array(v, float)), 0.5, 0.002)
    return run, 2 * np.arcsin(np.hypot(run.q[:, 4], run.q[:, 5]).max())


@pytest.mark.parametrize("mu, most_tilt, rtol", [(1.0, 1e-9, 1e-6), (1.4, 0.01, 0.01)])
def test_an_upright_cylinder_slides_to_rest_on_any_heading(can, mu, most_tilt, rtol):
    """It would tip above mu = 1.5. From 1.3 on it may lean over a side of its hexagon."""
    for heading in HEADINGS:
        run, tilt = pushed(can, [np.cos(heading), np.sin(heading), 0, 0, 0, 0], mu)
        assert np.hypot(*run.final.q[:2]) == pytest.approx(1 / (2 * mu * G), rel=rtol)
        assert tilt < most_tilt


@pytest.mark.parametrize("share", [0.97, 1.01])
def test_a_cylinder_topples_once_its_weight_passes_the_rim(can, share):
    for heading in HEADINGS:
        down = np.array([np.cos(heading), np.sin(heading), -HALF / (share * RADIUS)])
        _, tilt = pushed(can, np.zeros(6), 3.0, G * down / np.linalg.norm(down))
        assert (tilt > 0.1) == (share > 1)


def test_a_spinning_cylinder_rubs_at_its_rim(can):
    run, _ = pushed(can, [0, 0, 0, 0, 0, 40], 0.1)
    braking = 0.1 * G * RADIUS / (RADIUS**2 / 2)
    # The step's error is of second order in the angle that it turns.
    np.testing.assert_allclose(40 - run.v[:, 5], braking * run.t, rtol=(40 * 0.002) ** 2)


def test_a_cylinders_least_gap_is_its_rims_height_unless_it_is_nearly_upright(can):
    (contact,) = can.contacts().values()
    lean = np.r_[0, np.geomspace(1e-4, np.pi / 2, 40)]
    tilt, heading = (x.ravel() for x in np.meshgrid(np.r_[lean, np.pi - lean], HEADINGS))
    sine, height = np.sin(tilt), RADIUS * np.sin(tilt) + HALF * abs(np.cos(tilt))
    turn = np.sin(tilt / 2) * [np.cos(heading), np.sin(heading), 0 * tilt]
    q = np.c_[0 * tilt, 0 * tilt, height, np.cos(tilt / 2), turn.T]
    gaps = jax.vmap(lambda q: contact.gap(can.start().replace(q=q)))(q)
    assert gaps.shape[1] == 8
    assert gaps.min() > -1e-15
    assert np.all(gaps.min(1) < np.where(sine < 0.02, 4e-4 * RADIUS, 1e-15))


def test_a_capsule_that_strikes_with_both_ends_within_a_step_stays_elastic(tmp_path):
    world = '<geom type="capsule" size=".03 .2"/>'
    world += '<body name="rod" pos=".1 0 0" euler="-4 .6 0"><freejoint/>'
    path = mjcf(tmp_path, world + '<geom type="capsule" size=".05 .12"/></body>')
    robot = load(path, friction=0.0, restitution=1.0).replace(gravity=np.zeros(3))
    for speed in np.linspace(1, 4, 7):
        run = hj.simulate(robot, robot.start().replace(v=-speed * np.eye(6)[0]), 0.05, 0.002)
        assert run.events.count("rod.impact") >= 2
        np.testing.assert_allclose(run.energy, run.energy[0], rtol=1e-6)


def test_capsules_that_tumble_in_parallel_do_not_touch_from_afar(tmp_path):
    """They part after a flat impact, at which their nearest points are ill-conditioned."""
    body = '<body pos="{}"><freejoint/><geom type="capsule" size="{}"/></body>'
    world = body.format("0 0 0", ".03 .2") + body.format(".5 -.012349 .156209", ".05 .12")
    robot = load(mjcf(tmp_path, world), friction=0.0, restitution=1.0).replace(gravity=np.zeros(3))
    run = hj.simulate(robot, robot.start().replace(v=2.45364 * np.eye(12)[0]), 0.6, 0.002)
    np.testing.assert_allclose(run.energy, run.energy[0], rtol=1e-6)


def test_parallel_capsules_of_one_tree_part_by_the_laws_of_impact(tmp_path):
    """They are tilted, or else no rounding would enter their nearest points."""
    body = """<body pos="{}"><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
    <geom type="capsule" size="{}" mass="1"/></body>"""
    links = body.format("0 0 0", ".03 .2") + body.format(".5 0 .1", ".05 .12")
    base = '<joint type="ball"/><inertial pos="0 0 0" mass="1" diaginertia="1e12 1e12 1e12"/>'
    path = mjcf(tmp_path, f'<body euler="10 20 30">{base}{links}</body>')
    robot = load(path, friction=0.0, restitution=0.5).replace(gravity=0)
    run = hj.simulate(robot, robot.start().replace(v=2 * np.eye(7)[3]), 0.6, 0.002)
    assert run.events.time("collisions.impact") == pytest.approx((0.5 - 0.08) / 2, rel=1e-9)
    np.testing.assert_allclose(run.final.v[3:], [0.5, 0, 1.5, 0], atol=1e-9)
    assert not run.closed["collisions"].any()


def test_a_capsule_comes_to_rest_in_the_groove_between_two_others(tmp_path):
    def log(half, y):
        return f'<geom type="capsule" fromto="-{half} {y} 0 {half} {y} 0" size=".05"/>'

    world = f'{log(1, 0.06)}{log(1, -0.06)}<body pos="0 0 .09"><freejoint/>{log(0.2, 0)}</body>'
    robot = load(mjcf(tmp_path, world))
    # In the second place it overhangs, so that it lands on one end of its own and two of theirs.
    for x in (0, 0.9):
        final = hj.simulate(robot, robot.start({"root.x": x}), 0.5, 0.002).final
        np.testing.assert_allclose(final.q[:3], [x, 0, np.sqrt(0.1**2 - 0.06**2)], atol=2e-7)
        np.testing.assert_allclose(final.v, 0, atol=1e-10)
