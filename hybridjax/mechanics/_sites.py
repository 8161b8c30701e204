"""Where impulses act in a model with friction, and Newton's impact law with Coulomb's.

The *sites* are the constraints, the gaps, and the points of `Friction` contacts. Each
has a normal entry and up to two tangential ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..numerics._complementarity import independent_rows
from ..numerics._cones import Cones, Sites, Terms, responses, site_inertia
from ..numerics._linear import diagonal, solve
from ._dynamics import free_force, mass_matrix, rate, restitution_of
from ._model import Model
from ._state import Point
from ._surfaces import surface_speeds

Scalar = Float[Array, ""]


class SiteDynamics(NamedTuple):
    """The dynamics at one point. A site's speeds have the rate `rows @ acceleration + bias`."""

    mass: Float[Array, "n n"]
    force: Float[Array, " n"]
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


def site_slips(model: Model, x: Point) -> Float[Array, "sites k"]:
    """The slip of every site."""
    return jnp.pad(model.friction.slips(x), ((model.layout.constraints, 0), (0, 0)))


def site_speeds(model: Model, x: Point) -> Sites:
    """The normal speed and the slip of every site."""
    normal, slips = surface_speeds(model, x), site_slips(model, x)
    return jnp.concatenate([jnp.pad(normal, (0, len(slips) - len(normal)))[:, None], slips], axis=1)


@jax.jit
def site_rows(model: Model, x: Point) -> Float[Array, "sites width n"]:
    """The gradients of `site_speeds` in the velocity, which are the directions of the impulses."""
    return jax.jacfwd(lambda v: site_speeds(model, x._replace(v=v)))(x.v)


@jax.jit
def site_dynamics(model: Model, x: Point) -> SiteDynamics:
    """The `SiteDynamics` at `x`, with the acceleration that it has without contact forces."""
    mass, force = mass_matrix(model, x), free_force(model, x)
    speeds, bias = site_speeds(model, x), rate(lambda y: site_speeds(model, y), x)
    rows = site_rows(model, x)
    return SiteDynamics(mass, force, solve(mass, force), rows, responses(mass, rows), speeds, bias)


def independent_sites(
    model: Model, sites: SiteDynamics, gaps: Float[Array, " gaps"], slips: Array
) -> tuple[Bool[Array, " gaps"], Bool[Array, "points width"]]:
    """Independent gaps and components of slips, by those priorities as in `independent_rows`.

    The constraints have the priority 7.
    """
    first, dtype = model.layout.constraints, sites.mass.dtype
    normal = jnp.where(
        np.arange(len(sites.rows)) < first, 7, on_sites(model, gaps.astype(dtype), 0)
    )
    priority = jnp.column_stack([normal, jnp.pad(slips.astype(dtype), ((first, 0), (0, 0)))])
    rows, response = (stack.reshape(priority.size, -1) for stack in (sites.rows, sites.response))
    chosen = independent_rows(rows, response.T, priority.ravel()).reshape(priority.shape)
    return on_gaps(model, chosen[:, 0]), chosen[first:, 1:] & model.friction.in_use


def impact_cones(model: Model, x: Point, involved: Array, struck: Array, dt: Scalar) -> Cones:
    """Newton's law with Coulomb's on the slip after the impact. Only `struck` gaps rebound."""
    speeds = site_speeds(model, x)
    offset = (
        speeds + on_normals(speeds, on_sites(model, restitution_of(model, x, struck), 0)) * speeds
    )
    # An impact is the limit of short steps, in which only the loads' inertial part remains.
    instant = jnp.finfo(dt.dtype).eps ** 2 * dt
    return linear_problem(
        model, x, instant, jnp.zeros_like(x.v), offset, involved, False, jnp.abs(x.v)
    )


def on_normals(like: Sites, values: Float[Array, " sites"]) -> Sites:
    """Those normal entries, with zero tangential ones."""
    return jnp.pad(values[:, None], ((0, 0), (0, like.shape[1] - 1)))


def is_spatial(model: Model) -> Bool[np.ndarray, "sites width"]:
    """The entries that belong to a slip with two components."""
    counts = np.array(components(model), int)[:, None]
    return (counts == 2) & (np.arange(1 + counts.max(initial=0)) > 0)


def linear_problem(
    model: Model,
    x: Point,
    h: Scalar,
    applied: Float[Array, " n"],
    offset: Sites,
    gaps: Array,
    still: Bool[Array, " sites"] | bool,
    v_scale: Float[Array, " n"] | float = 0.0,
) -> Cones:
    """The impulses at `x` over the time `h`, besides the `applied` one.

    The speeds are `offset` if the velocity does not change. It has the rounding of `v_scale`.
    """
    mass, rows = mass_matrix(model, x), site_rows(model, x)
    terms = eqx.Partial(_linear_terms, model, x, h, still, mass, applied, rows, offset)
    v_scale = v_scale + jnp.abs(applied) / diagonal(mass)
    return contact_problem(model, mass, rows, terms, v_scale, gaps)


def contact_problem(
    model: Model,
    mass: Float[Array, "n n"],
    rows: Float[Array, "sites width n"],
    terms: Callable[[Array], Terms],
    v_scale: Float[Array, " n"],
    gaps: Bool[Array, " gaps"],
    inertia: Sites | None = None,
) -> Cones:
    """For impulses on the constraints, those `gaps` and all `Friction`."""
    active = on_sites(model, gaps, True)
    inertia = site_inertia(mass, rows, active) if inertia is None else inertia
    scales = inertia, lax.stop_gradient(v_scale), jnp.zeros(len(rows), rows.dtype)
    return Cones(terms, mass, rows, *scales, active, model.layout.constraints, _loaded(model))


def with_friction(
    model: Model, x: Point, h: Scalar, still: Any, change: Array, momentum: Array, speeds: Sites
) -> Terms:
    """The `Terms` of a change of velocity in the time `h`, with the loads and coefficients at `x`.

    The sites that are `still`, without slip at the start, have their static coefficient.
    """
    first = model.layout.constraints
    coefficients = model.friction.coefficients(x, jnp.broadcast_to(still, len(speeds))[first:])
    if loaded := _loaded(model):
        normal = jnp.append(speeds[:-loaded, 0], h * model.friction.loads(x, change * (1 / h)))
        speeds = jnp.concatenate([normal[:, None], speeds[:, 1:]], axis=1)
    return Terms(momentum, speeds, jnp.pad(coefficients, (first, 0)))


def _linear_terms(model: Model, x: Point, h: Scalar, still: Any, *arrays: Array) -> Terms:
    mass, applied, rows, offset, change = arrays
    return with_friction(
        model, x, h, still, change, mass @ change - applied, offset + rows @ change
    )


def _loaded(model: Model) -> int:
    return len(model.friction.components) - model.layout.gaps
