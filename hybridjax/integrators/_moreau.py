"""Moreau's midpoint rule for measure differential inclusions.

With everything evaluated at q + h v / 2 and the old velocity, a step solves

    M (v⁺ - v) = h f + Wᵀ P,    -γ(v⁺) ∈ N_C(P),    q⁺ = q + h (v + v⁺) / 2

for the impulses P in their friction cones C. The *sites* of P are the holonomic constraints, the
gaps, and the points of `Friction` contacts; each has a normal and up to two tangential entries.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..mechanics._dynamics import free_force, mass_matrix, rate
from ..mechanics._model import Model
from ..mechanics._state import Point
from ..mechanics._surfaces import surfaces
from ..numerics._cones import Cones, Sites
from ..numerics._linear import solve

Scalar = Float[Array, ""]


class Moreau(eqx.Module):
    """Moreau's time-stepping, of first order, for Coulomb friction in the true round cone.

    Contacts stick exactly, may be redundant, and may jam as in Painlevé's paradox. A step ends
    early at an impact, a release, a transition, a jump of a `Hold`, and where a slip passes
    straight through zero. That makes derivatives converge to those of the true motion.

    Forces are explicit, so the step must resolve the fastest vibration (ω dt < 2) and damping.
    """


class SiteDynamics(NamedTuple):
    """The dynamics at one point. A site's speeds have the rate `rows @ acceleration + bend`."""

    mass: Float[Array, "n n"]
    acceleration: Float[Array, " n"]
    rows: Float[Array, "sites width n"]
    response: Float[Array, "sites width n"]
    speeds: Sites
    bend: Sites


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
    normal = rate(lambda y: surfaces(model, y), x)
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
    speeds, bend = site_speeds(model, x), rate(lambda y: site_speeds(model, y), x)
    return SiteDynamics(mass, solve(mass, free_force(model, x)), rows, response, speeds, bend)


def step_cones(model: Model, x: Point, h: Scalar, touching: Array, dt: Scalar) -> Cones:
    """The contact problem of a step of length `h`, at most `dt`, in which some gaps are `touching`.

    The laws hold for the speeds at the step's end, which `bend` reaches from the midpoint. Only
    spatial slips are taken `dt / 2` earlier, which in a whole step is Moreau's own choice.
    """
    middle = x._replace(q=x.q + h / 2 * x.v, t=x.t + h / 2)
    sites = site_dynamics(model, middle)
    offset = sites.speeds + (h - jnp.where(is_spatial(model), dt, 0)) / 2 * sites.bend
    return _cones(model, middle, sites, h, offset, touching, dt)


def step_end(x: Point, h: Scalar, change: Float[Array, " n"]) -> Point:
    """The end of a step that changes the velocity by `change`."""
    return x._replace(q=x.q + h * (x.v + change / 2), v=x.v + change, t=x.t + h)


def impact_cones(model: Model, x: Point, involved: Array, struck: Array, dt: Scalar) -> Cones:
    """Newton's law with Coulomb's on the slip after the impact. Only `struck` gaps rebound."""
    sites = site_dynamics(model, x)
    rebound = on_sites(model, jnp.where(struck, model.restitution, 0), 0)
    normal = np.arange(sites.speeds.shape[1]) == 0
    offset = sites.speeds * (1 + rebound[:, None] * normal)
    return _cones(model, x, sites, jnp.zeros_like(dt), offset, involved, dt)


def force_cones(model: Model, x: Point, h: Scalar, touching: Array, still: Array) -> Cones:
    """The problem whose impulses are the forces at `x` itself, times a short time `h`.

    The `touching` gaps have no normal speed, and the sites that are `still` no slip.
    """
    sites = site_dynamics(model, x)
    slipping = ~still[:, None] & (np.arange(sites.speeds.shape[1]) > 0)
    offset = jnp.where(slipping, sites.speeds, 0) + h * sites.bend
    cones = _cones(model, x, sites, h, offset, touching, h)
    return eqx.tree_at(lambda c: c.noise, cones, h * jnp.abs(sites.bend))


def is_spatial(model: Model) -> Bool[np.ndarray, "sites width"]:
    """The entries that belong to a slip with two components."""
    counts = np.array(components(model), int)[:, None]
    return (counts == 2) & (np.arange(1 + counts.max(initial=0)) > 0)


def _cones(
    model: Model, x: Point, sites: SiteDynamics, h: Scalar, offset: Sites, gaps: Array, dt: Scalar
) -> Cones:
    layout = model.layout
    return Cones(
        mass=sites.mass,
        rows=sites.rows,
        response=sites.response,
        free=h * sites.acceleration,
        offset=offset,
        noise=jnp.abs(sites.rows) @ jnp.abs(x.v),
        coefficients=jnp.pad(model.friction.coefficients, (layout.constraints, 0)),
        active=on_sites(model, gaps, True),
        # An impact is the limit of short steps, in which only the loads' inertial part remains.
        loads=eqx.Partial(_load_impulses, model, x, h + jnp.finfo(dt.dtype).eps ** 2 * dt),
        bilateral=layout.constraints,
        components=components(model),
    )


def _load_impulses(model: Model, x: Point, h: Scalar, change: Array) -> Array:
    return h * model.friction.loads(x, change * (1 / h))
