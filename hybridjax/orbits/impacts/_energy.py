"""What an impact does to the kinetic energy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import check_state, check_system
from ...mechanics._dynamics import impact_law, mass_matrix, restitution_of
from ...mechanics._jump import with_constraints
from ...mechanics._model import Model
from ...mechanics._snapshot import snapshot
from ...mechanics._space import displacement_sizes
from ...mechanics._state import Point, State
from ...mechanics._surfaces import ActiveSet, geometry_at
from ...mechanics._system import System, with_parameters
from ...numerics._complementarity import complementarity
from .._tolerance import AT_SURFACE
from .._vector import as_point, layout_for


class EnergySplit(NamedTuple):
    """The kinetic energy before an impact, in two parts.

    For a plastic impact they are the energies of the constrained and of the admissible motion.

    Attributes:
        lost: What the impact takes. It is negative if a moving surface or a reset adds energy.
        kept: What is left after it.
    """

    lost: Float[Array, ""]
    kept: Float[Array, ""]


def split_kinetic_energy(system: System, state: State, event: str) -> EnergySplit:
    """Split the kinetic energy vᵀMv/2 into what an impact at `state` would take and leave.

    The impact is frictionless, and respects the constraints and the closed contacts. Works under
    `jit`, `vmap` and `grad`.

    Args:
        system: The model.
        state: The state just before it, as from `trajectory.events.states(event)[0]`.
        event: `"<contact>.impact"`, which strikes the smallest of that contact's open gaps, or a
            transition, whose reset is applied.
    """
    check_state(state, "state")
    system = with_parameters(system)
    check_system(system)
    system = snapshot(system, state)[0]
    layout = layout_for(system, state)
    layout.event(event)
    if event not in layout.transitions and not event.endswith(".impact"):
        raise ValueError(f"{event!r} changes no velocity. Name an impact or a transition.")
    return _split(system, as_point(layout, state), event)


@insulated_jit
def _split(system: System, x: Point, event: str) -> EnergySplit:
    model = Model(system, x)
    transitions = model.layout.transitions
    after = (
        model.resets[transitions.index(event)](x) if event in transitions else _hit(model, x, event)
    )
    total, kept = (y.v @ mass_matrix(model, y) @ y.v / 2 for y in (x, after))
    return EnergySplit(total - kept, kept)


def _hit(model: Model, x: Point, event: str) -> Point:
    layout, geometry, gaps = model.layout, geometry_at(model, x), model.gaps(x)
    impacts = layout.sources()[0][len(layout.transitions) :][: layout.gaps]
    own = np.equal(impacts, layout.event(event)) & ~x.closed
    reach = jnp.abs(geometry.rows[layout.constraints :]) @ displacement_sizes(x)
    struck = own & (gaps <= jnp.min(jnp.where(own, gaps, jnp.inf)) + AT_SURFACE(gaps) * reach)
    restitution = with_constraints(model, 0, restitution_of(model, x, struck))
    impulses = complementarity(
        *lax.stop_gradient((geometry.rows, geometry.response, (1 + restitution) * geometry.speed)),
        jnp.zeros_like(geometry.speed),
        with_constraints(model, False, struck | x.closed),
        with_constraints(model, True, struck & False),
    )
    active = ActiveSet(model, impulses.basis[layout.constraints :])
    kick, _ = impact_law(
        geometry.mass, *map(active.of, (geometry.rows, geometry.speed, restitution))
    )
    return x._replace(v=x.v + kick)
