"""What error control holds a step against: the same step at the next lower order.

That is solved from the step's own polynomial, so one of Newton's iterations is enough.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...mechanics._dynamics import mass_matrix
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import velocity_scale
from .._guards import Guards
from .._interface import Comparison, Span
from ._equations import Equations, Unknowns
from ._guards import read_guards
from ._heading import aligned, with_turns
from ._legendre import Scheme, Stage, tableau_of
from ._slip_guards import read_slips
from ._solve import StepSolution, solve_step
from ._state import SolverState, VariationalState
from ._tableau import Tableau, integration, interpolation

_ROUGHLY = 1e-3
"""Newton's tolerance. What it leaves is the square of a correction, and so a small part of the
difference between the orders."""


def compare(
    scheme: Scheme,
    model: Model,
    state: VariationalState,
    solver: SolverState,
    span: Span,
    solution: StepSolution,
) -> Comparison:
    """For the step from `state` with that solution. The midpoint rule is held against order 4."""
    other, x = Scheme(scheme.order - 2 or 4, _ROUGHLY), state.x
    table = tableau_of(scheme, x)
    equations = Equations(other, state.active_set(model), x, solver.p, span.h, span.dt)
    solved = solve_step(equations, _resampled(table, x, solution, tableau_of(other, x)))
    middle = _middle(table, model, state, span.h, solution.unknowns)
    guards = _guards_at(model, middle, solver, span)
    return Comparison(solved.x, min(scheme.order, other.order), guards, solved.converged)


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


def _middle(
    table: Tableau, model: Model, state: VariationalState, h: Array, z: Unknowns
) -> VariationalState:
    """The state halfway along the step's polynomial."""
    x, half = state.x, np.full(1, 0.5, table.nodes.dtype)
    path = integration(np.insert(table.nodes, 0, 0), half) @ jnp.vstack([x.v, z.velocities])
    velocity = _from_start(table.nodes, x.v, z.velocities, half)
    aux = None if z.aux is None else x.aux + _from_start(table.radau, 0, z.aux, half)[0]
    x = Stage(h * path[0], velocity[0], aux, x.t + h / 2).point(x)
    if z.turns is None:
        return state._replace(x=x)
    turns = (interpolation(table.nodes, half) @ z.turns)[0]
    mode: Any = with_turns(state.active_set(model), turns).friction
    return state._replace(x=x, friction=aligned(model, x, mode))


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
