"""Where impulses act in a model with friction, and Newton's impact law with Coulomb's.

The *sites* are the constraints, the gaps, and the points of `Friction` contacts. Each
has a normal entry and up to two tangential ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics._cones import Cones, Sites
from ..numerics._linear import solve
from ._dynamics import free_force, mass_matrix, rate, restitution_of
from ._model import Model
from ._state import Point
from ._surfaces import surface_speeds

Scalar = Float[Array, ""]


class SiteDynamics(NamedTuple):
    """The dynamics at one point. A site's speeds have the rate `rows @ acceleration + bias`."""

    mass: Float[Array, "n n"]
    acceleration: Float[Array, " n"]
    rows: Float[Array, "sites width n"]
    response: Float[Array, "sites width n"]
    speeds: Sites
    bias: Sites


def components(model: Model) -> tuple[int, ...]:
    """The number of tangential entries of each site."""
    return (0,) * model.layout.constraints + model.friction.components


def on_sites(model: Model, gaps: Array, others: bool | int) -> Array:
    """A value for each site, from one for each gap and one for all other sites."""
    before = model.layout.constraints
    after = len(components(model)) - before - len(gaps)
    return jnp.concatenate(
        [jnp.full(before, others, gaps.dtype), gaps, jnp.full(after, others, gaps.dtype)]
    )


def on_gaps(model: Model, sites: Array) -> Array:
    """The gaps' part of a value for each site."""
    return sites[model.layout.constraints :][: model.layout.gaps]


def site_speeds(model: Model, x: Point) -> Sites:
    """The normal speed and the slip of every site."""
    normal = surface_speeds(model, x)
    slips = jnp.pad(model.friction.slips(x), ((model.layout.constraints, 0), (0, 0)))
    return jnp.concatenate([jnp.pad(normal, (0, len(slips) - len(normal)))[:, None], slips], axis=1)


@jax.jit
def site_dynamics(model: Model, x: Point) -> SiteDynamics:
    """The `SiteDynamics` at `x`, with the acceleration that it has without contact forces."""
    mass, rows = (
        mass_matrix(model, x),
        jax.jacfwd(lambda v: site_speeds(model, x._replace(v=v)))(x.v),
    )
    response = solve(mass, rows.reshape(-1, x.v.size).T).T.reshape(rows.shape)
    speeds, bias = site_speeds(model, x), rate(lambda y: site_speeds(model, y), x)
    return SiteDynamics(mass, solve(mass, free_force(model, x)), rows, response, speeds, bias)


def impact_cones(model: Model, x: Point, involved: Array, struck: Array, dt: Scalar) -> Cones:
    """Newton's law with Coulomb's on the slip after the impact. Only `struck` gaps rebound."""
    sites = site_dynamics(model, x)
    rebound = on_sites(model, restitution_of(model, x, struck), 0)
    normal = np.arange(sites.speeds.shape[1]) == 0
    offset = sites.speeds * (1 + rebound[:, None] * normal)
    return contact_problem(model, x, sites, jnp.zeros_like(dt), offset, involved, dt, False)


def is_spatial(model: Model) -> Bool[np.ndarray, "sites width"]:
    """The entries that belong to a slip with two components."""
    counts = np.array(components(model), int)[:, None]
    return (counts == 2) & (np.arange(1 + counts.max(initial=0)) > 0)


def contact_problem(
    model: Model,
    x: Point,
    sites: SiteDynamics,
    h: Scalar,
    offset: Sites,
    gaps: Array,
    dt: Scalar,
    still: Bool[Array, " sites"] | bool,
) -> Cones:
    """The impulses over the time `h`, on the constraints, those `gaps` and all `Friction`.

    The sites that are `still`, without slip at the start, have their static coefficient.
    """
    layout = model.layout
    still = jnp.broadcast_to(still, len(offset))[layout.constraints :]
    return Cones(
        mass=sites.mass,
        rows=sites.rows,
        response=sites.response,
        free=h * sites.acceleration,
        offset=offset,
        noise=jnp.abs(sites.rows) @ jnp.abs(x.v),
        coefficients=jnp.pad(model.friction.coefficients(x, still), (layout.constraints, 0)),
        active=on_sites(model, gaps, True),
        # An impact is the limit of short steps, in which only the loads' inertial part remains.
        loads=eqx.Partial(_load_impulses, model, x, h + jnp.finfo(dt.dtype).eps ** 2 * dt),
        bilateral=layout.constraints,
        components=components(model),
    )


def _load_impulses(model: Model, x: Point, h: Scalar, change: Array) -> Array:
    return h * model.friction.loads(x, change * (1 / h))
