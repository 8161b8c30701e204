"""The operations that are smooth only in pieces: comparisons, `abs`, `max`, `floor`, `interp`...

Each is described by an argument, whose axis is cut into numbered pieces. The formula of a piece
goes on smoothly beyond its ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int

from ._interpreter import contains, evaluate, is_real, name_of
from ._pairwise import IN_PAIRS


class Pieces(NamedTuple):
    """One such operation, entry by entry.

    Attributes:
        argument: What decides the piece.
        current: The number of the piece that it is in. Numbers grow with the argument.
        bounds: The lower and upper ends of a piece, which may be infinite.
        formula: The operation's result in a piece.
        is_constant: Whether that is the same throughout a piece.
        is_unbounded: Whether the numbers of the pieces can overflow.
        is_kink: Whether the result is known not to jump between pieces.
    """

    argument: Float[Array, "..."]
    current: Int[Array, "..."]
    bounds: Callable[[Array], tuple[Any, Any]]
    formula: Callable[[Array], Array]
    is_constant: bool = False
    is_unbounded: bool = False
    is_kink: bool = False


def pieces_of(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Pieces | None:
    """The pieces of an operation, or `None` if it is not of this kind."""
    describe = _RULES.get(name_of(equation))
    if describe is None:
        return None
    return describe(equation, [jnp.asarray(x) for x in operands], moves)


def _two_sides(argument: Array, above: Array, formula: Callable, is_constant: bool) -> Pieces:
    def bounds(k: Array) -> tuple[Array, Array]:
        return jnp.where(k > 0, 0.0, -jnp.inf), jnp.where(k > 0, jnp.inf, 0.0)

    return Pieces(argument, above.astype(jnp.int32), bounds, lambda k: formula(k > 0), is_constant)


def _comparison(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces:
    (a, b), (holds,) = operands, evaluate(equation, operands)
    return _two_sides(
        a - b if name_of(equation) in ("gt", "ge") else b - a, holds, lambda k: k, True
    )


def _extreme(equation: JaxprEqn, operands: list[Array], moves: list[bool]) -> Pieces:
    # A tie goes to what moves, so that `clip(x, -play, play)` has both its bounds at zero play.
    operands = operands if moves[0] else operands[::-1]
    name, a = name_of(equation), operands[0]
    b = -a if name == "abs" else jnp.zeros_like(a) if name == "relu" else operands[1]
    excess = b - a if name == "min" else a - b

    def formula(first: Array) -> Array:
        return jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, jnp.where(first, a, b))

    return _two_sides(excess, excess >= 0, formula, False)._replace(is_kink=True)


def _sign(_: JaxprEqn, operands: list[Array], __: Any) -> Pieces:
    """Zero is a piece of its own, as a motion may rest there."""
    (x,) = operands

    def bounds(k: Array) -> tuple[Array, Array]:
        return jnp.where(k < 0, -jnp.inf, 0.0), jnp.where(k > 0, jnp.inf, 0.0)

    return Pieces(x, jnp.sign(x).astype(jnp.int32), bounds, lambda k: k.astype(x.dtype), True)


def _sign_bit(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces:
    """`copysign` is written with it."""
    (x,), (is_negative,) = operands, evaluate(equation, operands)
    return _two_sides(x, ~is_negative, jnp.logical_not, True)


def _rounding(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces:
    (x,), (rounded,) = operands, evaluate(equation, operands)
    low = {"floor": 0.0, "ceil": -1.0, "round": -0.5}[name_of(equation)]

    def formula(k: Array) -> Array:
        return k.astype(x.dtype)

    def bounds(k: Array) -> tuple[Array, Array]:
        return formula(k) + low, formula(k) + (low + 1)

    return Pieces(x, rounded.astype(jnp.int32), bounds, formula, True, True)


def _truncation(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces | None:
    (x,), dtype = operands, equation.params["new_dtype"]
    if not jnp.issubdtype(dtype, jnp.signedinteger):
        return None

    return _towards_zero(x, lambda k: k.astype(dtype), True)


def _truncated_remainder(_: JaxprEqn, operands: list[Array], __: Any) -> Pieces:
    """`fmod` is written with it."""
    a, b = operands
    return _towards_zero(a / b, lambda k: a - k.astype(a.dtype) * b, False)


def _towards_zero(x: Array, formula: Callable, is_constant: bool) -> Pieces:
    def bounds(k: Array) -> tuple[Array, Array]:
        return (k - (k <= 0)).astype(x.dtype), (k + (k >= 0)).astype(x.dtype)

    return Pieces(x, x.astype(jnp.int32), bounds, formula, is_constant, True)


def _angle(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces:
    """The half-planes of `arctan2` overlap by ±76°, so that a swing about zero leaves neither."""
    (y, x), (angle,) = operands, evaluate(equation, operands)
    overlap = 4 * jnp.maximum(x, 0)

    def bounds(k: Array) -> tuple[Array, Array]:
        return jnp.where(k > 0, -overlap, -jnp.inf), jnp.where(k > 0, jnp.inf, overlap)

    def formula(k: Array) -> Array:
        side = (2 * k - 1).astype(angle.dtype)
        return jnp.where(side * angle < -0.7 * jnp.pi, angle + 2 * jnp.pi * side, angle)

    return Pieces(y, (~jnp.signbit(y)).astype(jnp.int32), bounds, formula)


def _division(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces:
    (a, b), is_whole = operands, name_of(equation) == "floor_divide"
    dtype = jnp.result_type(a, b)

    def formula(k: Array) -> Array:
        return k.astype(dtype) if is_whole else a - k.astype(dtype) * b

    def bounds(k: Array) -> tuple[Array, Array]:
        return k.astype(dtype), k.astype(dtype) + 1

    return Pieces(a / b, jnp.floor_divide(a, b).astype(jnp.int32), bounds, formula, is_whole, True)


def _between(knots: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Piece k lies between knots k - 1 and k."""

    def bounds(k: Array) -> tuple[Array, Array]:
        low, high = knots[jnp.maximum(k - 1, 0)], knots[jnp.minimum(k, len(knots) - 1)]
        return jnp.where(k > 0, low, -jnp.inf), jnp.where(k < len(knots), high, jnp.inf)

    return bounds


def _search(equation: JaxprEqn, operands: list[Array], _: Any) -> Pieces | None:
    if len(operands) != 2 or not is_real(operands[1]):
        return None
    (knots, x), (found,) = operands, evaluate(equation, operands)
    bounds = _between(knots.astype(x.dtype))
    return Pieces(x, found.astype(jnp.int32), bounds, lambda k: k.astype(found.dtype), True)


def _interpolation(equation: JaxprEqn, operands: list[Array], moves: list[bool]) -> Pieces | None:
    # Only a table with a period, which is the last operand, sorts its knots.
    is_periodic = contains(equation.params["jaxpr"].jaxpr, ("sort",))
    # With moving knots, the operations inside are taken one by one.
    if moves[1] or not moves[0] or (is_periodic and moves[-1]):
        return None
    x, knots = operands[0], operands[1].astype(operands[0].dtype)
    if is_periodic:
        current, bounds = _repeating(x, knots, jnp.abs(operands[-1]).astype(x.dtype))
    else:
        current, bounds = jnp.searchsorted(knots, x, side="right"), _between(knots)
    width = knots[-1] - knots[0] + (len(knots) == 1)

    def formula(k: Array) -> Array:
        """The tangent at the middle of the piece, which knows the ends' settings too."""
        low, high = bounds(k)
        inside = jnp.where(k == 0, high - width, jnp.where(k == len(knots), low + width, low))
        inside = lax.stop_gradient(jnp.where(jnp.isinf(high - low), inside, (low + high) / 2))
        line = jax.jvp(
            lambda x: evaluate(equation, [x, *operands[1:]])[0], (inside,), (x - inside,)
        )
        return line[0] + line[1]

    return Pieces(x, current.astype(jnp.int32), bounds, formula, is_unbounded=is_periodic)


def _repeating(x: Array, knots: Array, period: Array) -> tuple[Array, Callable]:
    """The piece of `x`, and the bounds of pieces, among knots that repeat along the whole axis."""
    knots, count = jnp.sort(knots % period), len(knots)

    def knot(k: Array) -> Array:
        return knots[k % count] + (k // count).astype(x.dtype) * period

    # Counted in reals, whose conversion saturates where integers would wrap around.
    cycles, rest = jnp.divmod(x, period)
    current = cycles * count + jnp.searchsorted(knots, rest, side="right").astype(x.dtype)
    return current, lambda k: (knot(k - 1), knot(k))


_RULES: dict[str, Any] = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), _comparison),
    **dict.fromkeys(("max", "min", "abs", "relu"), _extreme),
    **dict.fromkeys(("floor", "ceil", "round"), _rounding),
    **dict.fromkeys(("remainder", "floor_divide"), _division),
    "rem": _truncated_remainder,
    "atan2": _angle,
    "sign": _sign,
    "signbit": _sign_bit,
    "convert_element_type": _truncation,
    "searchsorted": _search,
    "_interp": _interpolation,
}
PIECEWISE = (*_RULES, *IN_PAIRS)
"""The names of the operations that `pieces_of` or `in_pairs` knows."""
