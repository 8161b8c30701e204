"""Elementary functions as arithmetic in the graph.

A call of the C library spills every register and serves one lane. As arithmetic, a sine and a
cosine share their work, and the processor overlaps that of different angles.
"""

import math
from collections.abc import Sequence

from ._nodes import DOUBLE, INDEX, Node

LARGEST_ANGLE = 2.0**24
"""The operation "wrap" leaves an angle up to this size alone, and reduces the others exactly."""

# π/2 in three parts. The first two have 29 bits, so their multiples are exact up to that angle.
_QUARTER_TURN = (1.570796325802803, 9.920935808982456e-10, -1.2177051777973966e-18)
# log 2 in two parts, of which the first has 32 bits.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)


def sine_and_cosine(angle: Node) -> tuple[Node, Node]:
    """Both of a float64, to within a few roundings."""
    rest = angle = angle.apply("wrap")
    quarters = (angle * (2 / math.pi)).apply("roundeven")
    for part in _QUARTER_TURN:
        rest = rest - quarters * part
    # Taylor's series, with enough terms up to π/4.
    square = rest * rest
    terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(18)]
    sine = rest + rest * square * _polynomial(terms[3::2], square)
    cosine = 1 + square * _polynomial(terms[2::2], square)

    # The sine and cosine of the whole quarter turns are 0 or ±1.
    turn = quarters - 4 * (quarters * 0.25).apply("roundeven")
    along = 1 - abs(turn)
    across = turn * (1 + along)
    turned = sine * along + cosine * across
    return angle.equals(0).select(angle, turned), cosine * along - sine * across


def exponential(x: Node) -> Node:
    """Of a float64."""
    doublings, excess = _split_exponential(x.maximum(-750).minimum(750))
    # In two halves, as the whole power of two may be out of range where the result is not.
    half = (doublings * 0.5).apply("floor")
    return (1 + excess) * _power_of_two(half) * _power_of_two(doublings - half)


def hyperbolic_tangent(x: Node) -> Node:
    """Of a float64, as u / (u + 2) with u = exp(2|x|) - 1. It is 1 beyond |x| = 20."""
    doublings, excess = _split_exponential(2 * abs(x).minimum(20))
    scale = _power_of_two(doublings)
    u = scale * excess + (scale - 1)
    return (u / (u + 2)).apply("copysign", x)


def _split_exponential(x: Node) -> tuple[Node, Node]:
    """A whole number k and a small e for which exp(x) = 2ᵏ (1 + e)."""
    doublings = (x * (1 / math.log(2))).apply("roundeven")
    rest = x - doublings * _LOG_TWO[0] - doublings * _LOG_TWO[1]
    terms = [1 / math.factorial(power) for power in range(2, 14)]
    return doublings, rest + rest * rest * _polynomial(terms, rest)


def _power_of_two(exponent: Node) -> Node:
    """Adding 2⁵² leaves the biased exponent in the lowest bits, from where it is shifted up."""
    bits = (exponent + (2.0**52 + 1023)).astype(INDEX, "bitcast")
    return bits.shifted_left(52).astype(DOUBLE, "bitcast")


def _polynomial(coefficients: Sequence[float], x: Node) -> Node:
    """By Estrin's scheme, whose products need not wait for each other as Horner's do."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
