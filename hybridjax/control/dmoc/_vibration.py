"""Notices a plan whose intervals are too long for its vibration.

The discrete motion vibrates too slowly, so an input that is timed for it drives the true one out of
phase. That error is small in each interval, and adds up over a phase.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._kernel import kernel
from ...mechanics._dynamics import free_force, mass_matrix
from ...mechanics._space import displacement, moved
from .._motion import AT_REST
from ._coulomb import ClosedSet
from ._interval import Interval
from ._nodes import NodeGrid, PhaseState
from ._program import DMOCProgram
from ._response import response

NOTABLE, _WRONG = 0.1, 0.5
"""The errors, against the largest velocity, that earn a warning and that fail a plan."""
_AMPLIFIED = 2
"""A motion is unstable if its error grows to this many times the sum of its intervals' errors."""
_CYCLE = 4
"""How far a velocity travels up and down in one cycle, in amplitudes."""
_ERROR_CONSTANT = {2: 1 / 12, 4: 1 / 720}
"""An interval loses this times (hω)^(order + 1) of a vibration's phase."""
_GAUSS_POLYNOMIAL = {2: (-1 / 2, 1), 4: (1 / 6, -1, 1)}
"""The coefficients, lowest first, of the π(τ) whose roots are the Gauss points."""
_SQUARINGS = 14
"""Enough for an exponential to follow a hundred cycles in one interval."""


def vibrates(program: DMOCProgram, z: Array) -> Bool[Array, ""]:
    """Whether a velocity varies, in one phase, by more than a cycle of the largest would."""
    v = _velocities(program, z)
    return jnp.max(jnp.sum(jnp.abs(jnp.diff(v, axis=1)), axis=1)) > _CYCLE * _size(v)


def vibration_errors(program: DMOCProgram, z: Array) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether a phase ends wrongly, and the steps needed if any error is notable, or else zero."""
    grid, size = program.grid, _size(_velocities(program, z))
    flows, local, leading = _linearised(program, z)

    def speed(errors: Array) -> Float[Array, "phases steps"]:
        live = np.arange(grid.phases)[:, None] < program.schedule.live_phases
        return jnp.where(live, jnp.max(jnp.abs(jnp.split(errors, 2, -1)[1]), -1) / size, 0)

    # An unstable motion amplifies any error, which is no fault of the grid. So count no more than
    # the intervals' own errors add up to, where |sin| averages 2/π of an amplitude.
    bound = np.pi / 2 * jnp.cumsum(speed(local), axis=1)
    carried = speed(jax.vmap(_accumulated)(flows, local))
    errors = jnp.fmin(carried, bound)
    # Such a plan needs feedback on any grid, which may well absorb its error. It only warns.
    stable = jnp.all(carried <= _AMPLIFIED * bound[:, -1:], axis=1, keepdims=True)
    # A velocity's error passes through zero twice a cycle, so the last row alone may hide it.
    wrong = jnp.any(stable & (errors[:, 3 * grid.steps // 4 :] > _WRONG))
    excess = np.pi / 2 * jnp.max(jnp.sum(speed(leading), axis=1)) / (NOTABLE / 2)
    needed = jnp.ceil(grid.steps * jnp.maximum(excess, 2) ** (1 / grid.order))
    return wrong, jnp.where(jnp.any(errors > NOTABLE), needed, 0)


def _velocities(program: DMOCProgram, z: Array) -> Float[Array, "phases samples n"]:
    """Those at each node and stage in turn, and zero in a phase that only pads the schedule."""
    grid = program.grid
    nodes = grid.unflatten(program.by_phase(z)[:, :-1])
    v = jnp.append(nodes.v, nodes.velocities, -1).reshape(grid.phases, -1, nodes.v.shape[-1])
    return jnp.where(np.arange(grid.phases)[:, None, None] < program.schedule.live_phases, v, 0)


def _size(v: Array) -> Float[Array, ""]:
    return jnp.maximum(jnp.max(jnp.abs(v)), AT_REST)


def _accumulated(flows: Array, local: Array) -> Float[Array, "steps state"]:
    """The error after each interval of a phase."""

    def advance(error: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        error = step[0] @ error + step[1]
        return error, error

    return lax.scan(advance, jnp.zeros_like(local[0]), (flows, local))[1]


@kernel
def _linearised(program: DMOCProgram, z: Array) -> tuple[Array, Array, Array]:
    """`_interval_error` of every interval, by phase."""
    grid, found = program.grid, program.over_intervals(_interval_error, z)
    return jax.tree.map(lambda x: x.reshape(grid.phases, grid.steps, *x.shape[1:]), found)


def _interval_error(
    grid: NodeGrid, phase: PhaseState, left: Array, right: Array
) -> tuple[Array, Array, Array]:
    """For y = (q, v): the flow of an error, the interval's own error, and its leading term in h.

    In the fraction τ of the interval, the plan is a polynomial that obeys y' = A y + g at the Gauss
    points. If its highest coefficient is c, its error obeys e' = A e + A c π(τ).
    """
    step, pi = Interval(grid, phase, left, right), jnp.array(_GAUSS_POLYNOMIAL[grid.order])
    x0, x1, matrix = step.x0, step.x1, step.h * _jacobian(step, phase)
    slope = highest = jnp.append(displacement(x0, x1.q), x1.v - x0.v)
    if grid.order == 4:
        first, second = step.velocities
        of_q = step.h * np.sqrt(3) / 2 * (second - first)
        highest = jnp.append(of_q, 3 * (x0.v + x1.v - first - second))
        slope -= highest
    # The powers of τ join the state, which makes the equation autonomous.
    n, powers = len(matrix), jnp.diag(jnp.arange(1.0, len(pi)), -1)
    forcing = jnp.outer(matrix @ highest, pi)
    flow = _exponential(jnp.block([[matrix, forcing], [jnp.zeros((len(pi), n)), powers]]))
    leading = jnp.linalg.matrix_power(matrix, grid.order) @ (slope + forcing[:, 0])
    return flow[:n, :n], flow[:n, n], _ERROR_CONSTANT[grid.order] * leading


def _jacobian(step: Interval, phase: PhaseState) -> Float[Array, "state state"]:
    """That of (q̇, v̇) in (q, v) at the interval's middle, along the surfaces that hold."""
    model, closed, n = step.model, ClosedSet(step.model, phase.active), step.x0.v.size
    x = moved(step.x0, step.offsets[-1] / 2)._replace(v=jnp.mean(step.velocities, axis=0))
    forces = jax.tree.map(lambda f: jnp.mean(f, axis=0), step.grid.forces(step.a))
    acceleration = (step.x1.v - step.x0.v) / jnp.where(step.h > 0, step.h, 1)

    def imbalance(change: Array) -> Array:
        y = moved(x, change[:n])._replace(v=x.v + change[n:])
        force = free_force(model, y) + closed.generalised(y, forces)
        return force - mass_matrix(model, y) @ acceleration

    slopes = response(model, phase, x, jax.jacfwd(imbalance)(jnp.zeros(2 * n)))
    return jnp.concatenate([jnp.eye(n, 2 * n, n), slopes])


def _exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By scaling and squaring, which compiles far sooner than `expm`."""
    small, identity = matrix / 2**_SQUARINGS, jnp.eye(len(matrix))
    taylor = identity + small @ (identity + small @ (identity + small / 3) / 2)
    return lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, taylor)
