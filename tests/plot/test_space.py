"""Pictures, films and pages of solids, and the curves of models with quaternions."""

import io
import shutil
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import hybridjax as hj
from hybridjax.plot._camera import Camera, axes_from
from hybridjax.plot._rays import rendered
from hybridjax.plot._timeline import timeline_of, trajectory_of


class Thrown(hj.System):
    """A red ball that drifts along x and spins about z. Its aux is the time."""

    coordinates = ("x", "qw", "qx", "qy", "qz", "<b>$z")
    quaternions = (1,)

    def lagrangian(self, s):
        return s.v @ s.v / 2

    def aux_rates(self, s, u):
        return {"clock": 1.0}

    def draw(self, s, pen):
        pen.plane()
        pen.sphere((s.q[0], 0, s.q[5]), 0.2, color="red")


@pytest.fixture(scope="module")
def run():
    start = hj.State([0, 1, 0, 0, 0, 0.5], [1, 0, 0, 2, 0], aux={"clock": 0.0})
    return hj.simulate(Thrown(), start, 1.0, 0.02)


def red(image):
    r, g, _ = np.asarray(image.convert("RGB"), int).transpose(2, 0, 1)
    return (r > 90) & (g < r / 2)


QUARTER = (np.sqrt(0.5), 0, 0, np.sqrt(0.5))


@pytest.mark.parametrize(
    ("shape", "arguments", "area"),
    [
        ("sphere", ((0.1, 5, 0), 0.5), np.pi / 4),
        ("ellipsoid", ((0, 0, 0), (0.2, 0.8, 0.5), QUARTER), np.pi * 0.4),
        ("cuboid", ((0, 0, 0), (0.3, 1.2, 0.5), QUARTER), 0.6),
        ("cylinder", ((0, 0, 0), (0, 1, 0), 0.5), np.pi / 4),
        ("capsule", ((-0.3, 0, -0.4), (0.3, 0, 0.4), 0.2), 0.4 + np.pi * 0.04),
        ("cone", ((0, 0, -0.5), (0, 0, 0.5), 0.6), 0.6),
    ],
)
def test_a_solid_covers_the_area_of_its_outline(shape, arguments, area):
    getattr(pen := hj.Pen(), shape)(*arguments, color="red")
    camera = Camera(axes_from(-90, 0), np.array([[-1, -1], [1, 1.0]]), 0.0)
    green = np.asarray(rendered(pen.solids, camera, 200))[..., 1]
    assert 4 * np.mean(1 - green / 255) == pytest.approx(area, rel=0.01)


def test_a_floor_that_is_seen_from_the_side_shows_at_its_height():
    (pen := hj.Pen()).plane((0, 0, -0.5))
    camera = Camera(axes_from(-90, 0), np.array([[-1, -1], [1, 1.0]]), 0.0)
    grey = np.asarray(rendered(pen.solids, camera, 200))[..., 0]
    assert (grey[:150] == 255).all() and (grey[150] < 255).all() and (grey[160:] == 255).all()
    # Tiles of 0.5 change their colour three times.
    assert np.count_nonzero(np.diff(grey[151])) == 3


def test_a_gif_shows_the_motion_without_the_extra(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "viser", None)
    film = hj.plot.animate(Thrown(), run, fps=5, size=160, view=(-90, 20))
    film.save(tmp_path / "ball.gif")
    gif, columns = Image.open(io.BytesIO((tmp_path / "ball.gif").read_bytes())), []
    for frame in range(gif.n_frames):
        gif.seek(frame)
        columns.append(np.nonzero(red(gif))[1])
    # The ball moves by its radius in each frame.
    np.testing.assert_allclose(np.diff([x.mean() for x in columns]), np.ptp(columns[0]) / 2, atol=1)
    assert len(columns) == 5 and "data:image/gif" in film._repr_html_()
    with pytest.raises(ImportError, match="extra `robots`"):
        film.save(tmp_path / "ball.html")


def test_the_page_plays_offline_in_a_browser(run, tmp_path, capfd):
    pytest.importorskip("viser")
    film = hj.plot.animate(Thrown(), run)
    film.save(tmp_path / "a ball.html")
    assert film._repr_html_().startswith("<iframe") and capfd.readouterr() == ("", "")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(offline=True, viewport={"width": 400, "height": 500})
        requests, places = [], set()
        page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
        page.goto((tmp_path / "a ball.html").as_uri())
        for _ in range(60):
            # The top is left out, where the player warns of rendering in software.
            ball = red(Image.open(io.BytesIO(page.screenshot(timeout=120_000))))[200:]
            places |= {np.nonzero(ball)[1].mean() // 10} if ball.sum() > 300 else set()
            if len(places) > 1:
                break
            page.wait_for_timeout(500)
    assert len(places) > 1 and set(requests) <= {"file", "data", "blob"}


def test_curves_with_quaternions_and_auxiliary_states(run):
    plt.switch_backend("agg")

    def curves(ax):
        return {x.get_label(): x.get_ydata()[-1] for x in ax.lines if x.get_label()[0] != "_"}

    spins = {"qx spin": 0, "qy spin": 0, "qz spin": 2}
    expected = {"x rate": 1, **spins, r"<b>\$z rate": 0}
    assert curves(hj.plot.time_series(run, "v")) == pytest.approx(expected)
    assert curves(hj.plot.time_series(run, "v", "qz")) == pytest.approx({"qz spin": 2})
    assert curves(hj.plot.time_series(run, "aux")) == pytest.approx({"clock": 1})
    assert hj.plot.phase_portrait(run, 5).get_ylabel() == r"<b>\$z rate"
    with pytest.raises(ValueError, match="w of a quaternion"):
        hj.plot.phase_portrait(run, "qw")
    between = timeline_of(trajectory_of(run)).at(0.51)
    np.testing.assert_allclose(between.q[1:5], [np.cos(0.51), 0, 0, np.sin(0.51)], atol=1e-8)
    assert between.aux["clock"] == pytest.approx(0.51)
    plt.close("all")


def test_the_plane_and_space_do_not_mix(run):
    class Mixed(Thrown):
        def draw(self, s, pen):
            pen.ground()
            pen.sphere((0, 0, 0), 1)

    with pytest.raises(ValueError, match="both in the plane and in space"):
        hj.plot.animate(Mixed(), run)
    with pytest.raises(ValueError, match="three numbers"):
        hj.Pen().sphere((0, 0), 1)
