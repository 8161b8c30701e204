"""The linear algebra of sliding: friction follows the normal forces, and changes them in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..numerics._jacobian import with_jacobian
from ..numerics._linear import diagonal, pivots, solve
from ._dynamics import constrained_solve

_ITERATIONS = 8
"""Newton's steps for loads that are not linear in the acceleration."""


class Sliding(NamedTuple):
    """The solution of `sliding_solve`.

    Attributes:
        change: The acceleration, or the change of velocity.
        multipliers: Those of the rows.
        margin: One if friction leaves the normal forces alone. It falls to zero where it would
            raise them without bound, which is Painlevé's paradox, and is zero if none were found.
    """

    change: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    margin: Float[Array, ""]


def sliding_solve(
    mass: Float[Array, "n n"],
    rows: Float[Array, "k n"],
    force: Float[Array, " n"],
    target: Float[Array, " k"],
    drag: Float[Array, "points n"],
    normal_forces: Callable[[Array, Array], Float[Array, " points"]],
    is_linear: bool,
) -> Sliding:
    """`constrained_solve` with the further force `N @ drag`, where N = `normal_forces(a, λ)`."""
    a, multipliers = constrained_solve(mass, rows, force, target)
    respond = jax.vmap(lambda unit: constrained_solve(mass, rows, unit, jnp.zeros_like(target)))
    a_by_normal, multipliers_by_normal = respond(drag)

    def given(normal: Array) -> tuple[Array, Array]:
        return a + normal @ a_by_normal, multipliers + normal @ multipliers_by_normal

    def improve(normal: Array, _: None = None) -> tuple[Array, tuple[Array, Array]]:
        miss, slopes = with_jacobian(lambda n: n - normal_forces(*given(n)), normal)
        return normal - solve(slopes, miss), (miss, slopes)

    normal, (miss, slopes) = improve(jnp.zeros(len(drag), a.dtype))
    found = jnp.array(True)
    if not is_linear:
        normal, history = lax.scan(improve, normal, length=_ITERATIONS)
        miss, slopes = (stack[-1] for stack in history)
        found = jnp.max(jnp.abs(miss)) <= jnp.finfo(a.dtype).eps ** 0.5 * jnp.max(jnp.abs(normal))
    margin = jnp.min(jnp.minimum(pivots(slopes), lax.stop_gradient(diagonal(slopes))))
    return Sliding(*given(normal), jnp.where(found, margin, 0))
