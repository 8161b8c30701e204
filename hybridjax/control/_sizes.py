"""How far a problem asks the motion to go, and what input that takes, in any units.

Lengths are in the kinetic metric, where each coordinate counts with the root of its mass.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..mechanics._dynamics import free_force, mass_matrix
from ..mechanics._model import Model
from ..mechanics._space import moved
from ..mechanics._state import Point
from ._problem import TracedProblem

_TRIAL = 1e-3
"""The share of a Newton step over which its slope must hold."""


def root_masses(problem: TracedProblem) -> Float[Array, " n"]:
    """The weight of each velocity in the kinetic metric, at the start."""
    return positive_or(jnp.sqrt(jnp.diagonal(mass_matrix(problem.model, problem.start))), 1)


def cost_length(problem: TracedProblem, time: Array) -> Float[Array, ""]:
    """Newton's step down the cost of a move in that time, as far as the input bounds allow.

    It is zero if the cost draws the start nowhere, or without end.
    """
    x, root = problem.start, root_masses(problem)
    push = _push(problem, x, time) * time**2

    def cost(change: Float[Array, "2 n"], u: Array) -> Float[Array, ""]:
        end = _changed(x, change / root, time)
        return problem.final_cost(end) + time * problem.running_cost(end._replace(u=u))

    def along(length: Array) -> Float[Array, ""]:
        return cost(length * direction, x.u + length * positive_or(1 / push, 0))

    gradient = jax.grad(cost)(jnp.zeros((2, len(root)), root.dtype), x.u)
    slope = jnp.linalg.norm(gradient)
    direction = gradient / positive_or(slope, 1)
    curvature = jnp.abs(_derivative(_derivative(along))(0 * slope))
    reach = jnp.max(jnp.where(push > 0, push * (problem.upper - problem.lower), 0), initial=0)
    length = positive_or(jnp.minimum(slope / curvature, reach), 0)
    gain = along(0 * length) - along(-_TRIAL * length)
    return jnp.where(_as_predicted(gain, slope * length), length, 0)


def needed_inputs(problem: TracedProblem, time: Array) -> Float[Array, "2 inputs"]:
    """The size of each input for what is asked in that time; zero if nothing shows it.

    The first row counts inertia alone, and the second all that may resist the move.
    """
    model, x, root = problem.model, problem.start, root_masses(problem)
    asked = jnp.maximum(_goal_length(problem, time), cost_length(problem, time))
    length = jnp.maximum(asked, time * jnp.max(root * jnp.abs(x.v)))

    def at(move: Float[Array, " n"]) -> tuple[Array, Array]:
        y = _changed(x, jnp.stack([move, move]) / root, time)
        resistance = jnp.max(positive_or(jnp.abs(free_force(model, y)) / root, 0))
        return resistance, positive_or(_push(problem, y, time), 0)

    # Each coordinate moves by itself, as a common move would stretch no spring between two.
    # An input that starts at a dead centre has its lever there too.
    resistances, pushes = jax.vmap(at)(length * jnp.eye(len(root) + 1, len(root), dtype=root.dtype))
    most = jnp.maximum(length / time**2, jnp.max(resistances))
    if model.layout.sliders:
        most = jnp.maximum(most, braking(model, x, root))
    return positive_or(jnp.stack([asked / time**2, most])[:, None] / jnp.max(pushes, axis=0), 0)


def _goal_length(problem: TracedProblem, time: Array) -> Float[Array, ""]:
    """The longest of Newton's steps to the rows of the goal."""
    root = root_masses(problem)

    def goal(change: Float[Array, "2 n"]) -> Array:
        return problem.goal(_changed(problem.start, change / root, time))

    still = jnp.zeros((2, len(root)), root.dtype)
    misses, gradients = goal(still), jax.jacfwd(goal)(still)
    slopes = jnp.linalg.norm(gradients, axis=(1, 2))
    steps = -gradients * (misses / slopes**2)[:, None, None]
    gains = misses - jnp.diagonal(jax.vmap(goal)(_TRIAL * steps))
    lengths = jnp.where(_as_predicted(gains, misses), jnp.abs(misses) / slopes, 0)
    return jnp.max(positive_or(lengths, 0), initial=0)


def _as_predicted(change: Array, whole: Array) -> Array:
    """Whether a trial makes its share of the `whole` change. From a crest, the step is absurd."""
    return jnp.abs(change - _TRIAL * whole) < jnp.abs(_TRIAL * whole) / 2


def _changed(x: Point, change: Float[Array, "2 n"], time: Array) -> Point:
    """`x` that much later, moved by the first row, and faster by the second in that time."""
    return moved(x, change[0])._replace(v=x.v + change[1] / time, t=x.t + time)


def _push(problem: TracedProblem, x: Point, time: Array) -> Float[Array, " inputs"]:
    """The acceleration that a unit of each input causes."""
    forces = input_response(problem.model, x, time)[0]
    return jnp.linalg.norm(forces.T / root_masses(problem), axis=1)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def input_response(model: Model, x: Point, time: Array) -> tuple[Array, Float[Array, "aux inputs"]]:
    """The force of a unit of each input that acts for that time, and the change of `aux`."""
    direct = jax.jacfwd(lambda u: model.force(x._replace(u=u)))(x.u)
    if x.aux is None:
        return direct, direct[:0]
    by_aux, by_input = jax.jacfwd(lambda a, u: model.aux_rates(x._replace(aux=a, u=u)), (0, 1))(
        x.aux, x.u
    )
    response = by_input * (time / (1 + time * jnp.abs(jnp.diagonal(by_aux))))[:, None]
    return direct + jax.jacfwd(lambda a: model.force(x._replace(aux=a)))(x.aux) @ response, response


def braking(model: Model, x: Point, root: Array) -> Float[Array, ""]:
    """The most acceleration, in the kinetic metric, that a `Friction` contact can cause."""
    rows = jax.jacfwd(lambda v: model.friction.slips(x._replace(v=v)))(x.v)
    mobility = jnp.max(jnp.linalg.norm(rows / root, axis=2), axis=1, initial=0)
    limits = (mobility * model.friction.coefficients(x, True))[model.layout.gaps :]
    return jnp.max(limits * model.friction.loads(x, jnp.zeros_like(x.v)))


def positive_or(value: Array, fallback: Array | float) -> Array:
    """`value` where it is positive and finite, and `fallback` elsewhere."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)
