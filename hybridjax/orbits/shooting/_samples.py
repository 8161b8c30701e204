"""Samples of a cycle, and what they show: the model's values, the motion's sizes, its losses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._dynamics import energy, free_force, mass_matrix
from ...mechanics._layout import Layout
from ...mechanics._model import Model, reads
from ...mechanics._space import moved
from ...mechanics._state import Point, State
from ...mechanics._surfaces import surfaces
from ...numerics._linear import diagonal, solve
from ...numerics._traced import Traced
from ...simulation._trajectory import Trajectory
from .._friction import has_slip_events
from .._tolerance import Tolerance
from .._vector import as_point, discrete_of, entries, finite, rows_of, sizes_of, vector_of

# Multiples of the golden ratio cover a cycle evenly, and resonate with no forcing.
SPREAD = np.arange(1, 17) * (np.sqrt(5) - 1) / 2 % 1
_EVENTS = 8
"""How many of a cycle's events are sampled."""
_BALANCED = 3
"""A column of the scaled Jacobian may outweigh its row by the square of this."""
_WRITTEN = Tolerance(0.5)
"""An entry of memory or an auxiliary state that depends less on the motion is not driven by it."""
_FELT = 0.1
"""An auxiliary state that nothing drives is at least so large as to change the motion by this
part, or else 1."""
_BESIDE_DELAY = 1e-3
"""So much of a delay's effect on an auxiliary state may be left as the integrator's error."""
_NOISE = Tolerance(0.9)
"""And so much of its least size as rounding, where the terms of its rate cancel."""
_LOSSLESS = Tolerance(0.6)
"""A smaller relative change of energy is rounding, and no damping."""


class ModelValues(NamedTuple):
    """The values of all functions that decide the motion from a point.

    Attributes:
        acceleration: Without contact forces; then the rates of the auxiliary states.
        surfaces: The constraints and gaps.
        guards: The transitions' guards.
        jumps: What each reset adds to the real numbers but time, and to the integers.
        others: The transitions' conditions, the constraints on velocities, and friction's slips,
            loads and coefficients.
    """

    acceleration: Array
    surfaces: Array
    guards: Array
    jumps: Array
    others: Array


class CycleSamples(NamedTuple):
    """What is sampled of one run from the section back to it.

    Attributes:
        start: Its first point.
        end: Its last.
        probes: Points from all along it, stacked.
        events: The points just before and just after some of its events, stacked.
        touched: The constraints, and the gaps that closed at some time.
        fired: The transitions that fired.
    """

    start: Point
    end: Point
    probes: Point
    events: tuple[Point, Point]
    touched: Bool[Array, " surfaces"]
    fired: Bool[Array, " transitions"]


def model_values(model: Model, x: Point) -> ModelValues:
    """The model's values at `x`. A symmetry leaves all of them unchanged."""
    acceleration = solve(mass_matrix(model, x), free_force(model, x))
    jumps = [_numbers(reset(x)) - _numbers(x) for reset in model.resets]
    others = [model.allowed(x), model.velocity_constraints(x)]
    if model.restitution_varies:
        others.append(model.restitution(x))
    if model.layout.frictional:
        others += [model.friction.slips(x), model.friction.loads(x, acceleration)]
        others += [model.friction.coefficients(x, still) for still in (False, True)]
    flat = [jnp.asarray(value, x.q.dtype).ravel() for value in others]
    jump = jnp.concatenate([x.q[:0], *jumps])
    if x.aux is not None:
        acceleration = jnp.append(acceleration, model.aux_rates(x))
    return ModelValues(
        acceleration, surfaces(model, x), model.guards(x), jump, jnp.concatenate(flat)
    )


def reads_time(model: Model, x: Point) -> bool:
    """Whether the time enters any of the model's values."""
    return reads(Traced(lambda y: model_values(model, y), x), "t")


def _numbers(x: Point) -> Float[Array, " k"]:
    reals = vector_of(x._replace(t=jnp.zeros_like(x.t)))
    return jnp.concatenate([reals, *(n.ravel().astype(reals.dtype) for n in discrete_of(x))])


def value_weights(
    samples: CycleSamples, sizes: Float[Array, "probes k"], scale: Array
) -> Float[Array, " k"]:
    """One over the size of each of the model's values; zero for those that the cycle never used."""
    x, transitions = samples.start, len(samples.fired)
    jump = jnp.concatenate([scale, jnp.ones(len(_numbers(x)) - len(scale), scale.dtype)])
    # Accelerations and jumps may vanish but for rounding, so they have a least size.
    least = jnp.concatenate(
        [
            scale[entries(x, "v", "aux")] / scale[entries(x, "t")],
            jnp.where(samples.touched, 0, jnp.inf),
            jnp.where(samples.fired, 0, jnp.inf),
            jnp.where(samples.fired[:, None], jump, jnp.inf).reshape(transitions * len(jump)),
        ]
    )
    least = jnp.pad(least, (0, sizes.shape[1] - len(least)))
    size = lax.scan(lambda most, row: (jnp.maximum(most, finite(row)), None), least, sizes)[0]
    return (1 / jnp.where(size > 0, size, 1)).astype(scale.dtype)


def sample(layout: Layout, start: Point, end: Point, run: Trajectory) -> CycleSamples:
    """The samples of a run. The probes include the ends of its phases, which may be short."""
    run, period = lax.stop_gradient((run, end.t - start.t))
    events = run.events

    def take(states: State | None, rows: Array) -> Point:
        return jax.vmap(lambda s: as_point(layout, s))(jax.tree.map(lambda x: x[rows], states))

    along = take(rows_of(run), (SPREAD * jnp.sum(run.valid)).astype(int))
    chosen = jnp.arange(_EVENTS) * events.count() // _EVENTS
    before, after = take(events.before, chosen), take(events.after, chosen)
    probes = jax.tree.map(lambda *parts: jnp.concatenate(parts), along, before)
    # A little earlier, so that no probe sits on a discontinuity of the model.
    earlier = period * 1e-3 * (1 + np.resize(SPREAD, len(probes.t))).astype(period.dtype)
    probes = jax.vmap(moved)(probes, -earlier[:, None] * probes.v)._replace(t=probes.t - earlier)

    kinds, components = (table[:, None] for table in layout.logging(events.names).sources())
    raised = jnp.any((events.kind == kinds) & (events.component == components), axis=1)
    fired, contacts = jnp.split(raised, [len(layout.transitions)])
    touched = start.closed | jnp.any(contacts[: 3 * layout.gaps].reshape(3, layout.gaps), axis=0)
    touched = jnp.concatenate([jnp.ones(layout.constraints, bool), touched])
    return CycleSamples(start, end, probes, (before, after), touched, fired)


def typical_sizes(
    model: Model, samples: CycleSamples, jacobian: Array, dt: float
) -> tuple[Array, Array]:
    """A size for each entry of the vector, in its own units; and twice the peak kinetic energy.

    Each velocity gets the size at which it alone would hold that energy, so none is zero.
    """
    x = samples.start
    masses = jax.vmap(lambda y: mass_matrix(model, y))(samples.probes)
    energy_scale = jnp.max(
        finite(jnp.einsum("ki,kij,kj->k", samples.probes.v, masses, samples.probes.v))
    )
    speed = jnp.sqrt(jnp.where(energy_scale > 0, energy_scale, 1) / diagonal(masses[0]))
    time = jnp.maximum((samples.end.t - x.t) / 4, dt)
    speed /= _overstatement(samples, jacobian, speed, time)
    known = sizes_of(x, speed, _aux_sizes(model, samples, jacobian, speed, time), time)
    z, count = vector_of(x), len(known)
    written = jnp.linalg.norm(jacobian[count:, :count] * known, axis=1)
    first, last = z[count:], vector_of(samples.end)[count:]
    stored = jnp.maximum(jnp.abs(first), jnp.abs(last))
    memory = jnp.where(written > _WRITTEN(z) * stored, written, stored)
    sizes = finite(jnp.concatenate([known, memory]))
    return jnp.where(sizes > 0, sizes, 1), energy_scale


def _aux_sizes(
    model: Model, samples: CycleSamples, jacobian: Array, speed: Array, time: Array
) -> Float[Array, " aux"]:
    """Their peaks, or for one that vanishes on the orbit what the velocities could make of it.

    If they make nothing of it, it has a least size by what it does to the motion.
    """
    x = samples.start
    if x.aux is None:
        return speed[:0]
    v, aux, t = (np.flatnonzero(entries(x, name)) for name in ("v", "aux", "t"))
    # Whatever delays the return changes a state that is under way, and that is no driving.
    delayed = model.aux_rates(samples.end)[:, None] * jacobian[np.ix_(t, v)]
    driven, shift = (
        jnp.linalg.norm(rows * speed, axis=1)
        for rows in (jacobian[np.ix_(aux, v)] - delayed, delayed)
    )
    peaks = jnp.max(jnp.abs(samples.probes.aux), axis=0)
    # The section may fix a velocity, so the coordinates and the time of return count too.
    motion, sizes = np.flatnonzero(entries(x, "q", "v", "t")), sizes_of(x, speed, speed[:0], time)
    effect = finite(jnp.linalg.norm(jacobian[np.ix_(motion, aux)] / sizes[:, None], axis=0))
    felt = _FELT / jnp.maximum(effect, _FELT)
    is_driven = driven > _BESIDE_DELAY * shift + _WRITTEN(peaks) * peaks + _NOISE(felt) * felt
    return jnp.maximum(peaks, jnp.where(is_driven, finite(driven), felt))


def _overstatement(samples: CycleSamples, jacobian: Array, speed: Array, time: Array) -> Array:
    """By how much `speed` is too large for a light part that still decides the motion.

    A walker's nearly massless leg sets the time of the next step. In the Jacobian it shows as a
    large column and a small row, which are balanced, but never below the part's actual speed.
    """
    n, sizes = len(speed), jnp.concatenate([speed * time, speed])
    # The last three entries of a quaternion stand for its turn.
    own = np.delete(np.arange(samples.start.q.size + n), samples.start.space.quaternions)
    scaled = finite(jnp.abs(jacobian[np.ix_(own, own)])) * sizes / sizes[:, None]
    coupling = jnp.max(scaled.reshape(2, n, 2, n), axis=(0, 2)) * ~np.eye(n, dtype=bool)
    column, row = jnp.max(coupling, axis=0), jnp.max(coupling, axis=1)
    imbalance = jnp.minimum(column, jnp.sqrt(column / jnp.where(row > 0, row, 1 / (1 + column))))
    actual = jnp.max(jnp.abs(samples.probes.v), axis=0)
    return jnp.maximum(finite(jnp.minimum(imbalance / _BALANCED, speed / actual)), 1)


def is_lossless(
    model: Model, samples: CycleSamples, run: Trajectory, energy_scale: Array
) -> Bool[Array, ""]:
    """Whether no force, moving part, slip or event of the cycle changes the energy."""

    def power(x: Point) -> Array:
        driven = jax.grad(lambda t: model.lagrangian(x._replace(t=t)))(x.t)
        return model.force(x) @ x.v - driven

    powers = [jax.vmap(power)(samples.probes)]
    if has_slip_events(run):
        powers += [(run.friction_force[name] * slip).ravel() for name, slip in run.slip.items()]
    work = jnp.concatenate(powers) * (samples.end.t - samples.start.t)
    both = jax.tree.map(lambda *sides: jnp.concatenate(sides), *samples.events)
    before, after = jnp.split(jax.vmap(lambda x: energy(model, x))(both), 2)
    changes = jnp.concatenate([work, after - before])
    return jnp.all(jnp.abs(changes) <= _LOSSLESS(energy_scale) * energy_scale)
