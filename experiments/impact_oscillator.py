"""The map of a forced impact oscillator in two parameters, after Shaw and Holmes (1983).

It draws the curves of folds, flips and grazing over the largest Lyapunov exponent, and along one
line of that map the orbit diagram with the branches and the exponent.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hybridjax as hj

OUTPUT = Path(__file__).parents[1] / "output"
FREQUENCIES, GAPS = (1.2, 3.6), (-0.2, 3.0)
SEARCH = {"section": "wall.impact", "dt": 0.02, "max_period": 12.0}


class Oscillator(hj.System):
    """x″ + damping x′ + x = cos(frequency t), with a wall at x = gap."""

    frequency: float = 2.0
    gap: float = 0.0
    damping: float = 0.1
    restitution: float = 0.8

    coordinates = ("x",)

    def lagrangian(self, s):
        return (s.v @ s.v - s.q @ s.q) / 2

    def force(self, s):
        return jnp.cos(self.frequency * s.t) - self.damping * s.v

    def contacts(self):
        return {"wall": hj.Contact(lambda s: self.gap - s.q[0], self.restitution)}


def start():
    return hj.State([-0.5], [0.0])


def settled_orbit(system):
    run = hj.simulate(system, start(), 200.0, SEARCH["dt"], save_every=1000)
    return hj.find_orbit(system, run.events.states("wall.impact", -1)[1], **SEARCH)


def first(branch, kind):
    return next(point for point in branch.bifurcations if point.kind == kind)


def largest_exponent(frequency, gap=0.0):
    return hj.lyapunov_exponents(Oscillator(frequency, gap), start(), 400.0, 0.05)[0]


def draw_map(flip, ax):
    """The orbit of one impact a period folds at large gaps, and comes back to end by grazing."""
    grid = {"frequency": np.linspace(*FREQUENCIES, 72), "gap": np.linspace(*GAPS, 48)}
    exponents = hj.sweep(largest_exponent, grid)
    hj.plot.sweep(exponents, ax=ax, cmap="RdBu_r", vmin=-0.15, vmax=0.15)
    ax.figure.axes[-1].set_ylabel("largest exponent")

    system = Oscillator(frequency=1.5)
    across = hj.continue_orbit(system, settled_orbit(system), "gap", GAPS)
    print(across)
    points = [
        (Oscillator(), flip),
        *((system, first(across, kind)) for kind in ("fold", "grazing")),
    ]
    for (model, point), dashes in zip(points, ("-", "--", ":"), strict=True):
        curve = hj.continue_bifurcation(model, point, ("frequency", "gap"), (FREQUENCIES, GAPS))
        ax.plot(*curve.parameters.T, dashes, color="k", label=curve.kind)
        print(curve)
    frequency, gap = curve.parameters.T
    error = np.max(np.abs(gap - 1 / np.abs(1 - frequency**2 + 0.1j * frequency)))
    print(f"The grazing curve is within {error:.1e} of the free oscillator's amplitude.")
    ax.axhline(0, color="0.4", linewidth=0.6)
    ax.legend(loc="upper right")


def draw_line(branches, upper, lower):
    """Along gap = 0. Where the mass chatters to rest on the wall, the exponent is -inf."""
    frequencies = np.linspace(2.4, 3.4, 400)
    options = {"section": "wall.impact", "quantity": "v", "ax": upper, "color": "0.35"}
    options["max_events"] = 2**15
    hj.plot.orbit_diagram(Oscillator(), start(), "frequency", frequencies, 800.0, 0.05, **options)
    for branch, color in zip(branches, ("C0", "C2"), strict=True):
        hj.plot.bifurcation_diagram(branch, branch.section_states.v[..., 0], ax=upper, color=color)
    upper.set(
        xlim=frequencies[[0, -1]], ylim=(-0.75, 0.03), xlabel="", ylabel="velocity after impact"
    )
    hj.plot.sweep(hj.sweep(largest_exponent, {"frequency": frequencies}), ax=lower, marker="")
    lower.axhline(0, color="0.6", linewidth=0.6)
    lower.set_ylabel("largest exponent")
    lower.sharex(upper)


def main():
    hj.configure()
    system = Oscillator()
    single = hj.continue_orbit(system, settled_orbit(system), "frequency", (2.0, 3.4))
    flip = first(single, "flip")
    doubled = hj.continue_orbit(system, flip, "frequency", (2.0, 3.4))
    print(single, doubled, sep="\n")

    figure = plt.figure(figsize=(13, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("MD;ML", height_ratios=(2, 1))
    draw_map(flip, axes["M"])
    draw_line((single, doubled), axes["D"], axes["L"])
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "impact_oscillator.png", dpi=110)


if __name__ == "__main__":
    main()
