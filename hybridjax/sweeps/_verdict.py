"""Whether a member of a sweep succeeded."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ..simulation._enumerations import codes_of
from ..simulation._status import Status


class SweepStatus(Status):
    """How a member ended: as its simulation did, or in one of four further ways."""

    not_ok = "The member's result is not ok. Return its status from the function to see the cause."
    non_finite_result = (
        "The member's result is NaN or infinite. If that is expected, return a dict with an entry "
        "'ok', which then decides."
    )
    raised = (
        "The member raised an error, which is among the sweep's errors, and has no result. Call "
        "the function with its values, or pass throw=False to simulate."
    )
    missing = "The member has not been computed yet. Call sweep again with the same folder."


def verdict(result: PyTree, deferred: list[Status]) -> Int[Array, ""]:
    """The code of the first failure: of a run that would have raised, or else in the result."""
    code = jnp.int32(0)
    for later in [*map(_first, deferred), *_codes(result)]:
        code = jnp.where(code == 0, later, code)
    return code.astype(jnp.int32)


def _first(status: Any) -> Array:
    codes = jnp.ravel(codes_of(SweepStatus.promote(status)))
    return codes[jnp.argmax(codes != 0)]


def _judges_itself(node: Any) -> bool:
    return "ok" in node if isinstance(node, Mapping) else hasattr(node, "ok")


def _codes(result: PyTree) -> Iterator[Array]:
    def unless(fine: Any, status: Any) -> Array:
        return jnp.where(jnp.all(fine), 0, codes_of(status))

    parts = jax.tree.leaves(result, is_leaf=lambda x: _judges_itself(x) or isinstance(x, Status))
    for part in parts:
        get = part.get if isinstance(part, Mapping) else lambda key, x=part: getattr(x, key, None)
        status = part if isinstance(part, Status) else get("status")
        if isinstance(status, Status):
            yield _first(status)
        if _judges_itself(part):
            yield unless(get("ok"), SweepStatus.not_ok)
    for part in filter(eqx.is_inexact_array, parts):
        yield unless(jnp.isfinite(part), SweepStatus.non_finite_result)
