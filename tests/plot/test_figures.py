"""What the figures and animations show, read back from Matplotlib and from the GIF."""

import dataclasses
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import hybridjax as hj
from hybridjax.plot._animation import _scenes
from hybridjax.plot._timeline import timeline_of, trajectory_of
from tests.orbits.oscillators import STATIC_PERIOD, Belt, Impacting, VanDerPol

BALL = hj.models.BouncingBall(restitution=0.5)
FALL, SPEED = np.sqrt(2 / 9.81), np.sqrt(2 * 9.81)
MODELS = [model for name, model in vars(hj.models).items() if name[0].isupper()]


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def traj():
    return hj.simulate(BALL, BALL.start(), t1=2.0, dt=0.05, max_events=64)


def labelled(ax, label):
    return [artist for artist in ax.get_children() if artist.get_label() == label]


def test_matplotlib_is_loaded_only_for_plots():
    code = "import sys, hybridjax as hj; hj.models; assert 'matplotlib' not in sys.modules"
    environment = os.environ | {"PYTHONPATH": str(Path(hj.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_a_time_series_marks_events_and_shades_contact(traj):
    ax = plt.subplots()[1]
    assert hj.plot.time_series(traj, ax=ax, lw=3) is ax
    (curve,), (marks,), (shade,) = (
        labelled(ax, label) for label in ("height", "ground.impact", "ground closed")
    )
    assert np.interp(FALL, *curve.get_xydata()[:11].T) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(marks.get_xdata()[:2], [FALL, 2 * FALL])
    np.testing.assert_allclose(shade.get_paths()[0].get_extents().intervalx, [3 * FALL, 2.0])
    assert ax.get_ylim()[1] < 1.3 and ax.get_xlim()[1] < 2.2


def test_nothing_is_drawn_beyond_the_rows(traj):
    """The rows from 0.5 to 1 have the second impact among them, and no other."""
    part = dataclasses.replace(traj, valid=(traj.t > 0.49) & (traj.t < 1.01))
    ax = hj.plot.time_series(part)
    (curve,), (marks,) = (labelled(ax, label) for label in ("height", "ground.impact"))
    np.testing.assert_allclose(curve.get_xdata()[[0, -1]], [0.5, 1])
    np.testing.assert_allclose(marks.get_xdata(), [2 * FALL])


def test_slips_are_shaded_between_their_events_whatever_the_memory():
    """The block sticks until x = 1, swings about x = 0.5, and sticks again for 5 s."""
    start = hj.State([0.1], [0.2], memory=jax.random.key(0))
    run = hj.simulate(Belt(kinetic=0.5, fall=0.0), start, 10.0, dt=2.0, rtol=1e-8)
    (shade,) = labelled(hj.plot.time_series(run), "belt slips")
    (span,) = shade.get_paths()
    np.testing.assert_allclose(span.get_extents().intervalx, [4.5, STATIC_PERIOD - 0.5], 1e-6)


def test_forces_and_energy(traj):
    assert hj.plot.time_series(traj, "contact_force").lines[0].get_ydata()[-1] == pytest.approx(
        9.81
    )
    levels = hj.plot.energy(traj).lines[0].get_ydata()
    np.testing.assert_allclose(levels[[0, 12]], [9.81, 9.81 / 4])


def test_a_phase_portrait_draws_jumps_as_jumps(traj):
    ax = hj.plot.phase_portrait(traj, "height")
    flow, jumps = ax.lines[:2]
    assert np.nanmax(np.diff(flow.get_ydata())) < 1e-4 and jumps.get_linestyle() == ":"
    np.testing.assert_allclose(jumps.get_xydata()[:2], [[0, -SPEED], [0, SPEED / 2]], atol=1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("height", "height rate")


def test_names_stay_text(traj):
    ax = hj.plot.time_series(dataclasses.replace(traj, coordinates=(r"_$\nonsense$",)))
    ax.figure.canvas.draw()
    assert "nonsense" in ax.get_legend().get_texts()[0].get_text()


def test_a_plan_shows_its_inputs(traj):
    plan = SimpleNamespace(trajectory=traj, control=hj.Hold([0, 1], [[1, 2], [3, 4]]))
    values, edges, _ = labelled(hj.plot.plan(plan)[1], "u[1]")[0].get_data()
    assert list(values) == [2, 4] and list(edges) == [0, 1, 2]


def test_multipliers_lie_beside_the_unit_circle():
    ax = hj.plot.multipliers(SimpleNamespace(multipliers=np.array([-1.5, 0.3 + 0.4j])))
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[-1.5, 0], [0.3, 0.4]])
    assert ax.patches[0].radius == 1


@pytest.mark.parametrize("fold_is_stable", [False, True])
def test_a_bifurcation_diagram_changes_style_at_the_fold(fold_is_stable):
    x = np.arange(-3.0, 4.0)
    branch = SimpleNamespace(
        name="k",
        parameter=x**2,
        stable=(x > 0) | (fold_is_stable & (x == 0)),
        bifurcations=[SimpleNamespace(kind="fold", parameter=0.0, index=3)],
    )
    ax = hj.plot.bifurcation_diagram(branch, x)
    (stable,), (unstable,), (fold,) = (labelled(ax, x) for x in ("stable", "unstable", "fold"))
    assert list(stable.get_ydata()) == [0, 1, 2, 3] and stable.get_linestyle() == "-"
    assert list(unstable.get_ydata()) == [-3, -2, -1, 0] and unstable.get_linestyle() == "--"
    assert fold.get_xydata().tolist() == [[0, 0]] and stable.get_color() == unstable.get_color()


def test_a_bifurcation_between_two_rows_is_where_the_style_changes_on_every_arm():
    x = np.arange(5.0)
    flip = SimpleNamespace(kind="flip", parameter=2.25, index=2)
    branch = SimpleNamespace(name="k", parameter=x, stable=x < 2.25, bifurcations=[flip])
    ax = hj.plot.bifurcation_diagram(branch, np.column_stack([x, -x]))
    assert [line.get_xydata()[-1].tolist() for line in labelled(ax, "stable")] == [
        [2.25, 2.25],
        [2.25, -2.25],
    ]
    assert [list(line.get_xdata()) for line in labelled(ax, "unstable")] == [[2.25, 3, 4]] * 2


def test_an_orbit_diagram_samples_a_forced_motion_once_a_period():
    """The free response is known. In the last run a wall is inside the start."""
    gaps, start = np.array([1.0, 2.0, 0.05]), hj.State([0.1], [0.0])
    ax = hj.plot.orbit_diagram(Impacting(), start, "gap", gaps, 600.0, 0.05, points=5)
    x, y = ax.lines[0].get_xydata().T
    assert list(x) == [1] * 5 + [2] * 5 and list(labelled(ax, "failed")[0].get_xdata()) == [0.05]
    np.testing.assert_allclose(y, Impacting().response().real, 1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("gap", "x")
    with pytest.raises(ValueError, match="no forcing"):
        hj.plot.orbit_diagram(VanDerPol(), start, "mu", gaps, 600.0, 0.05)


def test_maps_of_sweeps_leave_out_failed_members():
    def root(a, b=0.0):
        return jnp.sqrt(a + b)

    grid = {"a": [3.0, -1.0, 0.0], "b": [0.0, 1.0]}
    ax = hj.plot.sweep(hj.sweep(root, grid, progress=False))
    cells = ax.collections[0].get_array().filled(-1)
    np.testing.assert_allclose(cells, [[-1, 0, np.sqrt(3)], [0, 1, 2]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    ax = hj.plot.sweep(hj.sweep(root, {"a": grid["a"]}, progress=False))
    assert list(labelled(ax, "failed")[0].get_xdata()) == [-1]
    dots = hj.sweep(root, points={"a": [0.0, 1.0], "b": [0.0, 0.0]}, progress=False)
    bar = hj.plot.sweep(dots, categories=["no", "yes"]).figure.axes[1]
    assert [text.get_text() for text in bar.get_yticklabels()] == ["no", "yes"]


def test_a_map_of_one_row_gives_each_category_its_own_colour():
    result = hj.sweep(lambda a, b: a * b, {"a": np.arange(14), "b": [1]}, progress=False)
    ax = hj.plot.sweep(result, categories=list("abcdefghijkl"))
    (mesh,) = ax.collections
    colors = mesh.to_rgba(mesh.get_array())[0].tolist()
    assert len(set(map(tuple, colors))) == 13 and colors[12] == colors[13] == [0, 0, 0, 1]
    assert mesh.get_coordinates()[[0, -1], [0, -1]].tolist() == [[-0.5, 0.5], [13.5, 1.5]]
    assert ax.figure.axes[1].get_yticklabels()[-1].get_text() == "other"


@pytest.mark.parametrize("model", MODELS)
def test_every_ready_model_draws_itself(model):
    figure = hj.plot.pose(model(), model().start()).figure
    figure.canvas.draw()
    assert 0.002 < np.mean(np.asarray(figure.canvas.buffer_rgba())[..., 0] < 128) < 0.3


def test_an_animation_plays_in_real_time_and_shows_the_fall(traj, tmp_path):
    film = hj.plot.animate(BALL, traj, fps=10, size=200)
    film.save(tmp_path / "ball.gif")
    gif, rows = Image.open(io.BytesIO((tmp_path / "ball.gif").read_bytes())), []
    assert gif.n_frames == 20 and gif.info["duration"] == 100 and gif.height == 200
    for frame in (0, 3, 19):
        gif.seek(frame)
        red, _, blue = np.asarray(gif.convert("RGB"), int).transpose(2, 0, 1)
        rows.append(np.mean(np.nonzero(blue - red > 50)[0]))
    assert (rows[1] - rows[0]) / (rows[2] - rows[0]) == pytest.approx((0.3 / FALL) ** 2, abs=0.01)
    assert "data:image/gif;base64,R0lGOD" in film._repr_html_() and not plt.get_fignums()


def test_a_walker_drawn_from_its_stance_foot_moves_on():
    wheel = hj.models.RimlessWheel()
    traj = hj.simulate(wheel, wheel.start(), 5.0, 0.05, until="forward", occurrences=2)
    scenes, _ = _scenes(wheel, timeline_of(trajectory_of(traj)), np.array([0, traj.final.t]))
    first, last = (shapes[-1].points.mean(axis=0) for shapes in scenes)
    downhill = np.array([np.cos(wheel.slope), -np.sin(wheel.slope)])
    np.testing.assert_allclose(last - first, 4 * np.sin(np.pi / 8) * downhill)


def test_mistakes_are_named(traj, tmp_path):
    bare = dataclasses.replace(traj, events=dataclasses.replace(traj.events, before=None))
    mistakes = {
        "coordinates are: 'height'": lambda: hj.plot.phase_portrait(traj, "x"),
        "the model has 1": lambda: hj.plot.time_series(traj, "q", 1),
        "quantity must be": lambda: hj.plot.time_series(traj, "height"),
        "Pick one": lambda: hj.plot.energy(jax.tree.map(lambda x: x[None], traj)),
        "save_every=None": lambda: hj.plot.energy(bare),
        "must define draw": lambda: hj.plot.animate(hj.System(), traj),
        "Raise speed": lambda: hj.plot.animate(BALL, traj, speed=1e-3),
        "as a GIF": lambda: hj.plot.animate(BALL, traj, speed=50).save(tmp_path / "ball.mp4"),
        "two numbers": lambda: hj.Pen().disc((1, 2, 3), 1),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, NotImplementedError), match=message):
            mistake()
