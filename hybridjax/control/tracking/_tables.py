"""Cuts a reference into phases at its jumps, and continues each beyond them.

Near an event the state is compared with the phase that it is in, whatever the time. An early
impact then looks like a small error, not like a huge one (Saccon, van de Wouw and Nijmeijer).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ._tracker import Boundaries, PhaseTables, Repetition

_SAMPLES, _LEAST_SAMPLES, _MOST_SAMPLES = 4, 512, 8192
"""A table's samples for each value of the input, and their range."""
_POSITION_TIME = 0.5
"""In windows: the time over which an error of position counts as one of velocity."""


class Nominal(NamedTuple):
    """The reference and its gains at each knot.

    Attributes:
        t: The time.
        z: The state.
        field: Its rate.
        gains: The gains.
        masses: The diagonal of the mass matrix, for the entries of `q` and then of `v`.
        bend: The second derivative of `q`.
        discrete: The mode and the closed contacts.
        has_events: Whether events follow at once.
        ends_phase: Whether those change the state or its mode.
    """

    t: Float[Any, " knots"]
    z: Float[Any, "knots m"]
    field: Float[Any, "knots m"]
    gains: Float[Any, "knots inputs m"]
    masses: Float[Any, "knots q_and_v"]
    bend: Float[Any, "knots coordinates"]
    discrete: Int[Any, "knots 1+gaps"]
    has_events: Bool[Any, " knots"]
    ends_phase: Bool[Any, " knots"]


class Feedforward(NamedTuple):
    """Samples of the input. Within a phase it is linear between them, so steps may end anywhere."""

    t: Float[Any, " samples"]
    u: Float[Any, "samples inputs"]

    def within(self, begin: float, end: float, times: np.ndarray) -> np.ndarray:
        """The input at `times` of the phase from `begin` to `end`, held beyond its samples."""
        own = (self.t >= begin) & (self.t <= end)
        own = own if own.any() else np.arange(len(own)) == np.argmin(np.abs(self.t - begin))
        return np.stack([np.interp(times, self.t[own], u) for u in self.u[own].T], axis=-1)


def phases_of(ends_phase: np.ndarray) -> list[np.ndarray]:
    """The knots of each phase."""
    return np.split(np.arange(len(ends_phase)), np.flatnonzero(ends_phase) + 1)


def repeated(
    nominal: Nominal, inputs: Feedforward, cycle: Repetition, signs: np.ndarray
) -> tuple[Nominal, Feedforward]:
    """A cycle between the one before and the one after it, which its events reach into.

    A cycle multiplies the state by `signs`, if it takes a quaternion to its negative.
    """

    def copy(count: int) -> tuple[Nominal, Feedforward]:
        discrete = nominal.discrete + count * cycle.modes * (
            np.arange(nominal.discrete.shape[1]) == 0
        )
        t, z = nominal.t + count * cycle.period, nominal.z + count * cycle.shift
        later = inputs._replace(t=inputs.t + count * cycle.period)
        flip = signs ** abs(count)
        field, gains, bend = (
            x * flip[: x.shape[-1]] for x in (nominal.field, nominal.gains, nominal.bend)
        )
        flipped = nominal._replace(z=z * flip, field=field, gains=gains, bend=bend)
        return flipped._replace(t=t, discrete=discrete), later

    return jax.tree.map(lambda *copies: np.concatenate(copies), *map(copy, (-1, 0, 1)))


def tabulate(nominal: Nominal, inputs: Feedforward) -> tuple[PhaseTables, Boundaries]:
    """The tables of the feedback law."""
    boundaries, t = _boundaries(nominal), nominal.t
    firsts, lasts = np.append(t[0], boundaries.earliest), np.append(boundaries.latest, t[-1])
    phases = phases_of(nominal.ends_phase)
    values = max(np.sum((inputs.t >= t[own[0]]) & (inputs.t <= t[own[-1]])) for own in phases)
    count = int(np.clip(_SAMPLES * values, _LEAST_SAMPLES, _MOST_SAMPLES))

    def tables(own: np.ndarray, first: float, last: float) -> PhaseTables:
        times, spacing = np.linspace(first, last, count, retstep=True)
        states, gains = _continued(jax.tree.map(lambda x: x[own], nominal), times)
        u = inputs.within(t[own[0]], t[own[-1]], times)
        return PhaseTables(first, spacing if spacing > 0 else 1.0, states, u, gains)

    return jax.tree.map(lambda *x: np.stack(x), *map(tables, phases, firsts, lasts)), boundaries


def _boundaries(nominal: Nominal) -> Boundaries:
    """An event may come up to halfway to its neighbours."""
    knots, t = np.flatnonzero(nominal.ends_phase), nominal.t
    instants = np.concatenate([t[:1], t[nominal.has_events], t[-1:]])
    place = np.cumsum(nominal.has_events)[knots]
    earliest, latest = ((instants[place] + instants[place + side]) / 2 for side in (-1, 1))
    masses, time = nominal.masses[knots], _POSITION_TIME * (latest - earliest)[:, None]
    metric = masses / np.where(np.arange(masses.shape[1]) < nominal.bend.shape[1], time**2, 1)
    metric = np.pad(metric, ((0, 0), (0, nominal.z.shape[1] - metric.shape[1])))
    return Boundaries(
        earliest, latest, nominal.discrete[knots], nominal.discrete[knots + 1], metric
    )


def _continued(phase: Nominal, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States and gains: by Hermite's cubics within the phase, at constant acceleration beyond."""
    inside, last = np.clip(times, phase.t[0], phase.t[-1]), len(phase.t) - 1
    a = np.clip(np.searchsorted(phase.t, inside, "right") - 1, 0, max(last - 1, 0))
    b = np.minimum(a + 1, last)
    h = (phase.t[b] - phase.t[a])[:, None]
    s, chord = (inside - phase.t[a])[:, None] / np.where(h > 0, h, 1), phase.z[b] - phase.z[a]
    bulge = (1 - s) * (h * phase.field[a] - chord) - s * (h * phase.field[b] - chord)
    beyond, n = (times - inside)[:, None], phase.bend.shape[1]
    field = np.where(beyond < 0, phase.field[0], phase.field[-1])
    states = phase.z[a] + s * chord + s * (1 - s) * bulge + beyond * field
    states[:, :n] += beyond**2 / 2 * np.where(beyond < 0, phase.bend[0], phase.bend[-1])
    return states, phase.gains[a] + s[:, :, None] * (phase.gains[b] - phase.gains[a])
