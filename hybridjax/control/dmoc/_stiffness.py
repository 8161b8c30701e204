"""Notices a plan whose intervals are too long for a damper or an auxiliary state.

`simulate` subdivides such steps, but a plan's grid is fixed. Its velocities then ring about those
that its input causes, and the optimiser exploits the ringing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler._kernel import kernel
from ...mechanics._dynamics import free_force, mass_matrix
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...numerics._linear import diagonal, solve
from .._motion import AT_REST
from .._problem import aux_of
from ._coulomb import ClosedSet
from ._interval import Interval
from ._nodes import NodeGrid, PhaseState, take
from ._program import DMOCProgram
from ._readout import stairs

_STIFF = 1.5
"""An interval of fewer time constants follows a decay about as well as any other motion."""
GROSS = 0.05
"""The error that counts, against the largest velocity or the largest value of that aux."""


def decay_errors(program: DMOCProgram, z: Array) -> tuple[Array, Array]:
    """Whether a phase's last interval has a gross error, and the steps to resolve all that do."""
    grid = program.grid
    if not reads(grid.problem.model.force, "v") and grid.problem.start.aux is None:
        return jnp.asarray(False), jnp.zeros(())
    phase, k = np.divmod(np.arange(grid.phases * grid.steps), grid.steps)
    errors, decays = _errors(program, z)
    gross = (decays > _STIFF) & (jnp.abs(errors) > GROSS * state_sizes(program, z))
    gross &= (phase < program.schedule.live_phases)[:, None]
    needed = jnp.round(grid.steps * jnp.max(jnp.where(gross, decays, 0)))
    return jnp.any(gross[k == grid.steps - 1]), needed


def state_sizes(program: DMOCProgram, z: Array) -> Float[Array, " w"]:
    """For each entry of v the plan's largest velocity, and for each of aux its largest value."""
    nodes = program.grid.unflatten(z)
    is_live = (jnp.arange(len(z)) <= program.last)[:, None]
    v, aux = (jnp.max(jnp.abs(x) * is_live, axis=0) for x in (nodes.v, nodes.aux))
    return jnp.maximum(jnp.append(jnp.full_like(v, jnp.max(v)), aux), AT_REST)


@kernel
def _errors(program: DMOCProgram, z: Array) -> tuple[Array, Array]:
    """`_interval_error` of every interval."""
    return program.over_intervals(_interval_error, z)


def _interval_error(
    grid: NodeGrid, phase: PhaseState, left: Array, right: Array
) -> tuple[Array, Array]:
    """For each entry w of v and aux: its error at the interval's end, and hλ of its decay.

    The error is against the exact solution of w' = -λ w + g, with a g that is linear in time.
    """
    step, model = Interval(grid, phase, left, right), grid.problem.model
    closed, forces = ClosedSet(model, phase.active), grid.forces(step.a)

    def rates(x: Point, k: int) -> Array:
        force = free_force(model, x) + closed.generalised(x, take(forces, k))
        own = x.v[:0] if x.aux is None else model.aux_rates(x)
        return jnp.append(solve(mass_matrix(model, x), force), own)

    x0, x1, h = step.x0, step.x1, step.h
    change = jnp.append(x1.v - x0.v, aux_of(x1) - aux_of(x0))
    decay = h * jnp.maximum(_decay_rates(model, x0), _decay_rates(model, x1))
    z, first = jnp.maximum(decay, _STIFF), h * rates(x0, 0)
    drift, settled = h * rates(x1, -1) - first + z * change, -jnp.expm1(-z) / z
    followed = 1 - settled
    if grid.order == 4:
        # What makes g drift fast is the input's ramp, and `plan.control` holds that in stairs.
        fractions, levels = stairs(grid.order)
        followed = jnp.diff(jnp.exp(z[:, None] * (np.append(fractions, 1) - 1))) @ levels
    return settled * first + followed / z * drift - change, decay


def _decay_rates(model: Model, x: Point) -> Float[Array, " w"]:
    """How fast each entry of v and aux decays by its own value."""
    slopes = diagonal(jax.jacfwd(lambda v: model.force(x._replace(v=v)))(x.v))
    rates = -diagonal(solve(mass_matrix(model, x), jnp.diag(slopes)))
    if x.aux is None:
        return rates
    own = jax.jacfwd(lambda aux: model.aux_rates(x._replace(aux=aux)))(x.aux)
    return jnp.append(rates, -diagonal(own))
