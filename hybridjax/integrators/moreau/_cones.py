"""Moreau's midpoint rule for measure differential inclusions.

With everything evaluated at q + h v / 2 and the old velocity, a step solves

    M (v⁺ - v) = h f + Wᵀ P,    -γ(v⁺) ∈ N_C(P),    q⁺ = q + h (v + v⁺) / 2

for the impulses P in their friction cones C.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, is_spatial, linear_problem, on_sites, site_dynamics
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution
from ...numerics._cones import Cones, Sites, length
from ..stepping._auxiliary import with_aux_after
from ..stepping._state import is_short
from ._state import MoreauState


def midpoint(model: Model, x: Point, h: Scalar) -> Point:
    """Half a step on, with the old velocity."""
    return moved(with_aux_after(model, x, h / 2), h / 2 * x.v)._replace(t=x.t + h / 2)


def step_cones(
    model: Model,
    start: MoreauState,
    middle: Point,
    h: Scalar,
    dt: Scalar,
    is_instant: Bool[Array, ""],
    known: ConeSolution | None,
) -> Cones:
    """The contact problem of a step of length `h`, at most `dt`.

    The laws hold for the speeds at the step's end, which `bias` reaches from the midpoint. Only
    spatial slips are taken `dt / 2` earlier, which in a whole step is Moreau's own choice.

    A sticking site has a little slip left by the last step, which a very short one has no time to
    remove. In the derivative of its `known` solution, such a site only gains no more. So it does
    in a step that `is_instant`, which is solved only for its forces.
    """
    sites = site_dynamics(model, middle)
    offset = sites.speeds + (h - jnp.where(is_spatial(model), dt, 0)) / 2 * sites.bias
    is_slip = np.arange(offset.shape[1]) > 0
    kept = is_instant & jnp.where(
        is_slip, start.still[:, None], on_sites(model, middle.closed, True)[:, None]
    )
    if known is not None:
        slips = known.modes.stuck & _keeps_slip(offset, sites.rows @ known.change)
        # The closed gaps are projected anyway, and beside a stuck slip would amplify rounding.
        normals = on_sites(model, middle.closed, False) & jnp.any(slips)
        kept |= is_short(h, dt) & jnp.where(is_slip, slips[:, None], normals[:, None])
    offset = jnp.where(kept, h * sites.bias, offset)
    time = h + jnp.finfo(dt.dtype).eps ** 2 * dt  # Loads divide by it.
    v_scale = jnp.where(is_instant, 0, jnp.abs(middle.v))
    return linear_problem(
        model, middle, time, h * sites.force, offset, start.touching, start.held, v_scale
    )


def _keeps_slip(speeds: Sites, change: Sites) -> Bool[Array, " sites"]:
    """The sites whose slip is mostly still there after that change of their speeds."""
    return 2 * length((speeds + change)[:, 1:]) > length(speeds[:, 1:])


def step_end(model: Model, middle: Point, h: Scalar, change: Float[Array, " n"]) -> Point:
    """The end of a step that changes the velocity by `change`."""
    v = middle.v + change
    return with_aux_after(model, moved(middle, h / 2 * v)._replace(v=v, t=middle.t + h / 2), h / 2)
