"""The robot against runs of the plain scheme computed with Numba, and two toys."""

import numpy as np
import pytest

import hybridjax as hj

TORQUES = [(0.3, 0.3), (0.3, 0.8), (0.2, 0.1), (0.7, 0.3), (-0.8, -0.8), (0.0, 0.0)]
ROBOT = hj.models.DiffDrive()


def drive(parts):
    """The reference run in so many parts of 300 steps, each continuing from the last."""
    state, hold, pieces = ROBOT.start(), hj.Hold(0.5 * np.arange(6), TORQUES), []
    for end in np.linspace(0, 3, parts + 1)[1:]:
        pieces.append(hj.simulate(ROBOT, state, end, steps=300, control=hold))
        state = pieces[-1].final
    return pieces


def test_the_reference_run():
    (trajectory,) = drive(1)
    expected = [-0.55191855, 2.96176733, -0.09268173, 22.70459439, 23.21024399]
    np.testing.assert_allclose(trajectory.final.q, expected, rtol=0, atol=1e-8)
    for wheel, static in (("left", 24.0345), ("right", 29.9205)):
        load, sticking = trajectory.contact_force[wheel], trajectory.sticking[wheel]
        force = np.linalg.norm(trajectory.friction_force[wheel], axis=1)
        assert load[0] > static and np.all(force <= 0.2 * load * (1 + 1e-9))
        np.testing.assert_allclose(force[~sticking], 0.2 * load[~sticking])
        assert np.abs(trajectory.slip[wheel][sticking]).max() < 1e-12


def test_the_static_loads():
    loads = ROBOT.normal_forces(ROBOT.start(), np.zeros(5))
    np.testing.assert_allclose(loads, [24.0345, 29.9205, 14.715])


def test_the_robot_converges_with_first_order():
    limit = np.array([-0.552317, 2.967102, -0.097967, 22.46327, 23.06742])
    coarse, fine = drive(10), drive(100)
    errors = [np.abs(pieces[-1].final.q - limit).max() for pieces in (coarse, fine)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)

    times = np.concatenate([piece.t[1:] for piece in fine])
    left, right = (np.concatenate([p.sticking[w][1:] for p in fine]) for w in ("left", "right"))
    changes = np.flatnonzero(np.diff(left) | np.diff(right)) + 1
    np.testing.assert_allclose(
        times[changes], [0.5, 0.82956, 1.08587, 1.5, 1.72848, 2.8501], atol=2e-4
    )
    assert list(left[changes]) == [1, 0, 1, 0, 0, 1] and list(right[changes]) == [0, 0, 1, 1, 0, 1]


def test_the_woodpeckers_limit_cycle():
    """Leine, Glocker and van Campen (2001) give 0.1452 s with Poisson's impact law."""
    toy = hj.models.Woodpecker()
    events = hj.simulate(toy, toy.start(), 3.0, 1e-4, save_every=1000).events
    (first, _), (last, _) = (events.states("beak.impact", k) for k in (-11, -1))
    assert (last.t - first.t) / 10 == pytest.approx(0.1452, rel=1e-2)
    # With Newton's law nothing is published. These only guard against a change.
    assert (last.t - first.t) / 10 == pytest.approx(0.146, rel=1e-3)
    assert (first.q[0] - last.q[0]) / 10 == pytest.approx(0.01945, rel=2e-3)

    for method in hj.Variational(), hj.Rattle():
        run = hj.simulate(toy, toy.start(), 3.0, 1e-4, method=method, save_every=1000)
        pecks = run.events.times("beak.impact")
        assert pecks[-1] - pecks[-11] == pytest.approx(float(last.t - first.t), rel=1e-4)


@pytest.mark.parametrize(
    ("spin", "rolls", "spin_at_one", "height"),
    [(100.0, 0.0091102, 99.9597982, 0.9949404), (180.0, 1.5704081, 142.1907019, -0.9788288)],
)
def test_the_tippe_top_turns_over_if_it_is_fast(spin, rolls, spin_at_one, height):
    """The values are those of Newton's and Euler's equations, by SciPy's DOP853."""
    top = hj.models.TippeTop()
    run = hj.simulate(top, top.start(spin=spin), 2.0, 1e-4, method=hj.Variational(), save_every=100)
    np.testing.assert_allclose(top.jellett(run), top.jellett(top.start(spin=spin)), rtol=1e-8)
    np.testing.assert_allclose(run.events.times("table.stick"), [rolls], atol=1e-6)
    np.testing.assert_allclose(hj.rotate(run.q[100, 3:], run.v[100, 3:])[2], spin_at_one, 1e-7)
    np.testing.assert_allclose(top.axis(run.final)[2], height, atol=1e-6)
