"""Finds the switches of a model: its `where`, `abs`, `clip`, `floor`, `interp` and the like.

Each switch is held in one of its smooth pieces, whose number is in `Point.pieces`. The two ends of
that piece are guards, so a step ends there as at any event, and a jump moves on to the next piece.
"""

import copy
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int

from ..numerics._interpreter import contains, interpret
from ..numerics._pieces import PIECEWISE, in_pairs, pieces_of
from ..numerics._traced import Traced
from ._model import Model, moving_leaves
from ._state import FREE, Point

LARGEST_ARRAY = 16
"""The most entries of an operation that is located. A network's layer would have too many kinks."""
MOST_SWITCHES = 64
"""The most switches of one function that are located."""

_OPAQUE = ("hybridjax_unlocated", "hypot", "sinc", "logaddexp", "softplus", "logsumexp", "isinf")
"""The functions that opt out, and smooth ones whose switches only guard against overflow."""
_LIMITED_DOMAIN = ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh")
_HIGHEST_PIECE = 2**30


class Switches(eqx.Module):
    """The switches of a model's Lagrangian, force and gaps, as functions of a `Point`.

    Attributes:
        margins: How far each argument is above its piece's lower end; then, below the upper end.
        pieces: `Point.pieces`, with each `FREE` entry replaced by the piece that it is in.
        count: How many switches there are.
        in_lagrangian: Whether the Lagrangian has any.
    """

    margins: Traced
    pieces: Traced
    count: int = eqx.field(static=True)
    in_lagrangian: bool = eqx.field(static=True)


class _Held(NamedTuple):
    """A function's value with its switches held, and their pieces and margins."""

    value: Array
    pieces: Int[Array, " switches"]
    above: Float[Array, " switches"]
    below: Float[Array, " switches"]


def with_switches(model: Model, x: Point) -> tuple[Model, Point]:
    """The model with its switches located, and `x` with the pieces that they are in."""
    counts = {name: _count(getattr(model, name), x) for name in ("lagrangian", "force", "gaps")}
    if not (total := sum(counts.values())):
        return model, x
    like = x._replace(pieces=jnp.full(total, FREE, jnp.int32))

    def own(name: str, y: Point) -> Array:
        first = sum(list(counts.values())[: list(counts).index(name)])
        return y.pieces[first : first + counts[name]]

    def survey(y: Point) -> _Held:
        parts = [
            _hold(getattr(model, name), y, own(name, y))[1:] for name in counts if counts[name]
        ]
        return _Held(y.t, *map(jnp.concatenate, zip(*parts, strict=True)))

    def unchanged(function: Traced) -> Traced:
        def call(y: Point, *others: Array) -> Any:
            result = function(y._replace(pieces=None), *others)
            return result._replace(pieces=y.pieces) if isinstance(result, Point) else result

        return Traced(call, like, *[x.v] * (function is model.friction.loads))

    def held(name: str) -> Traced:
        return Traced(lambda y: _continued(getattr(model, name), y, own(name, y)), like)

    margins = Traced(lambda y: jnp.concatenate(survey(y)[2:]), like)
    switches = Switches(
        margins, Traced(lambda y: survey(y).pieces, like), total, counts["lagrangian"] > 0
    )
    located = copy.copy(
        jax.tree.map(lambda f: unchanged(f) if _is_traced(f) else f, model, is_leaf=_is_traced)
    )
    changes: dict[str, Any] = {name: held(name) for name in counts if counts[name]}
    guards = Traced(lambda y: jnp.append(located.guards(y), margins(y)), like)
    for name, value in (changes | {"guards": guards, "switches": switches}).items():
        object.__setattr__(located, name, value)
    return located, x._replace(pieces=switches.pieces(like))


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _count(function: Traced, x: Point) -> int:
    if not contains(function.jaxpr, PIECEWISE):
        return 0
    return jax.eval_shape(lambda: _hold(function, x, None)).pieces.size


def _continued(function: Traced, x: Point, pieces: Array) -> Array:
    """The function in those pieces, or as written where they cannot be continued, like √d."""
    if contains(function.jaxpr, _LIMITED_DOMAIN):
        trial = lax.stop_gradient(_hold(function, x, pieces).value)
        pieces = jnp.where(jnp.all(jnp.isfinite(trial)), pieces, FREE)
    return _hold(function, x, pieces).value


def _hold(function: Traced, x: Point, held: Array | None) -> _Held:
    """Evaluate a function with its switches in the `held` pieces; `None` leaves all free."""
    x, found = x._replace(pieces=None), [(jnp.zeros(0, jnp.int32), x.q[:0], x.q[:0])]

    def rule(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
        first, sizes = sum(part[0].size for part in found), [y.aval.size for y in equation.outvars]  # type: ignore[attr-defined]
        if len(sizes) != 1 or sizes[0] > min(LARGEST_ARRAY, MOST_SWITCHES - first):
            return None
        if (pairwise := in_pairs(equation, operands)) and operands[0].size <= LARGEST_ARRAY:
            return interpret(Traced(pairwise, *operands), operands, moves, rule), True
        if (switch := pieces_of(equation, operands, moves)) is None:
            return None
        shape = switch.current.shape
        given = FREE if held is None else held[first : first + sizes[0]].reshape(shape)
        k = jnp.where(given == FREE, switch.current, given)
        low, high = switch.bounds(k)
        watched = (given != FREE) & (jnp.abs(k) < _HIGHEST_PIECE)
        margins = switch.argument - low, high - switch.argument
        margins = (jnp.where(watched & jnp.isfinite(y), y, 1).astype(x.q.dtype) for y in margins)  # type: ignore[assignment]
        found.append((k.ravel(), *map(jnp.ravel, margins)))  # type: ignore[arg-type]
        return switch.formula(k).astype(equation.outvars[0].aval.dtype), not switch.is_constant  # type: ignore[attr-defined]

    value = interpret(function, x, moving_leaves(x), rule, _OPAQUE)
    return _Held(value, *map(jnp.concatenate, zip(*found, strict=True)))
