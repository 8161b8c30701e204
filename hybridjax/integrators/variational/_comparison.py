"""What error control holds a step against: the same step at the next lower order.

That is solved from the step's own polynomial, so one of Newton's iterations is enough: it leaves
the square of its correction, which is a small part of the difference between the orders.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...mechanics._dynamics import lagrangian_gradients, mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import contact_forces, force_magnitude, velocity_scale
from ...numerics._interpreter import contains
from ...numerics._linear import diagonal
from ...numerics._pieces import PIECEWISE
from ...numerics._rounding import magnitude
from .._error_norm import Sizes, may_peak_at_events
from .._guards import Guards
from .._interface import MOST_GAIN, Comparison, Span
from ._equations import Equations, Unknowns
from ._guards import read_guards
from ._heading import aligned, with_turns
from ._legendre import Scheme, Stage, tableau_of
from ._slip_guards import read_slips
from ._solve import StepSolution, solve_step
from ._state import SolverState, VariationalState
from ._tableau import Tableau, integration, interpolation


def compare(
    scheme: Scheme,
    model: Model,
    state: VariationalState,
    solver: SolverState,
    span: Span,
    step: tuple[VariationalState, StepSolution],
) -> Comparison:
    """For the step from `state` to that end and solution. Order 2 is held against order 4."""
    other, x, (end, solution) = Scheme(scheme.order - 2 or 4), state.x, step
    table, z = tableau_of(scheme, x), solution.unknowns
    equations = Equations(other, state.active_set(model), x, solver.p, span.h, span.dt)
    solved = solve_step(equations, _resampled(table, x, solution, tableau_of(other, x)), once=True)
    # The higher order gains nothing for a vibration that a step barely resolves, nor at a kink.
    weight = jnp.maximum(MOST_GAIN * solved.stiffness, 1)
    misses = jax.tree.map(lambda miss: weight * miss, Sizes.between(end.x, solved.x))
    middle = _middle(table, model, state, span.h, z)
    has_kinks = any(contains(f.jaxpr, PIECEWISE) for f in (model.lagrangian, model.force))
    if has_kinks or may_peak_at_events(model):
        force = functools.partial(_applied_force, model)
        impulse = _missed(table, x, span.h, z, force, force_magnitude(model, end.x))
        if model.friction.varies_with_speed:
            impulse += _missed_friction(table, model, x, span.h, z, middle)
        misses = misses._replace(v=misses.v + MOST_GAIN * impulse / diagonal(mass_matrix(model, x)))
    guards = _guards_at(model, middle, solver, span)
    return Comparison(misses, min(scheme.order, other.order), guards)


def _resampled(table: Tableau, x: Point, solution: StepSolution, other: Tableau) -> Unknowns:
    """The unknowns of the same path, at the points of another tableau."""
    z = solution.unknowns
    # An impulse is a force times its point's weight.
    weights = other.lobatto_weights[:-1, None] / table.lobatto_weights
    shares = weights * interpolation(table.lobatto, other.lobatto[:-1])
    return Unknowns(
        velocities=_from_start(table.nodes, x.v, z.velocities, other.nodes),
        impulses=shares @ jnp.vstack([z.impulses, solution.impulse]),
        aux=None if z.aux is None else _from_start(table.radau, 0, z.aux, other.radau),
        turns=None if z.turns is None else interpolation(table.nodes, other.nodes) @ z.turns,
    )


def _missed(
    table: Tableau, x: Point, h: Array, z: Unknowns, rate: Callable[[Point], Array], scale: Array
) -> Array:
    """How far Gauss's rule for the integral of a `rate` is from Lobatto's, beyond its rounding.

    A kink that is not located, or a peak at an event, may lie beyond the last Gauss point of both
    orders. Lobatto's points include the step's ends.
    """
    path = _path(table, x, h, z, np.append(table.nodes, table.lobatto))
    rates = jax.vmap(lambda stage: rate(stage.point(x)))(path)
    difference = np.append(table.weights, -table.lobatto_weights) @ rates
    # The polynomial may end a little outside the model's domain.
    difference = jnp.nan_to_num(jnp.abs(difference), nan=0, posinf=0)
    return h * jnp.maximum(difference - 2 * jnp.finfo(h.dtype).eps * scale, 0)


def _applied_force(model: Model, x: Point) -> Float[Array, " n"]:
    return lagrangian_gradients(model, x)[0] + model.force(x)


def _missed_friction(
    table: Tableau, model: Model, x: Point, h: Array, z: Unknowns, middle: VariationalState
) -> Float[Array, " n"]:
    """`_missed` for the impulse of sliding friction, with the contact forces of the `middle`."""
    friction, mode = model.friction, middle.friction
    assert mode is not None
    forces = contact_forces(middle.active_set(model), middle.x)

    def drag(y: Point) -> Array:
        loads = friction.loads(y, forces.acceleration)
        return friction.kinetic(y) * jnp.append(forces.normal[: model.layout.gaps], loads)

    missed = jnp.where(mode.sliding, _missed(table, x, h, z, drag, magnitude(drag, middle.x)), 0)
    return missed @ jnp.abs(jnp.sum(mode.heading[:, :, None] * friction.rows(middle.x), axis=1))


def _middle(
    table: Tableau, model: Model, state: VariationalState, h: Array, z: Unknowns
) -> VariationalState:
    """The state halfway along a step."""
    half = np.full(1, 0.5, table.nodes.dtype)
    x = jax.tree.map(lambda y: y[0], _path(table, state.x, h, z, half)).point(state.x)
    if z.turns is None:
        return state._replace(x=x)
    turns = (interpolation(table.nodes, half) @ z.turns)[0]
    mode: Any = with_turns(state.active_set(model), turns).friction
    return state._replace(x=x, friction=aligned(model, x, mode))


def _path(table: Tableau, x: Point, h: Array, z: Unknowns, fractions: np.ndarray) -> Stage:
    """The step's polynomial at those fractions of its length, stacked."""
    weights = integration(np.insert(table.nodes, 0, 0), fractions)
    return Stage(
        offset=h * (weights @ jnp.vstack([x.v, z.velocities])),
        velocity=_from_start(table.nodes, x.v, z.velocities, fractions),
        aux=None if z.aux is None else x.aux + _from_start(table.radau, 0, z.aux, fractions),
        t=x.t + h * fractions,
    )


def _from_start(nodes: np.ndarray, first: Any, values: Array, points: np.ndarray) -> Array:
    """At the points, the polynomial that is `first` at zero and has those values at the nodes."""
    return first + interpolation(np.insert(nodes, 0, 0), points)[:, 1:] @ (values - first)


def _guards_at(model: Model, state: VariationalState, solver: SolverState, span: Span) -> Guards:
    v_scale = velocity_scale(mass_matrix(model, state.x), state.x.v)
    guards = read_guards(model, state, solver, v_scale, span)
    if (watch := solver.watch) is None:
        return guards
    slips = read_slips(model, state, watch, watch.peak, v_scale, span.dt)
    return Guards.joined(guards, slips.guards)
