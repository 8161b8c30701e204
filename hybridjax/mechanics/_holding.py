"""Evaluates a function with each of its switches held in one piece."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int, PyTree

from ..numerics._interpreter import branches_with, contains, evaluate, interpret, is_real
from ..numerics._pairwise import in_pairs
from ..numerics._pieces import PIECEWISE, Pieces, pieces_of
from ..numerics._traced import Traced
from ..numerics._unrolling import Loop
from ._state import FREE

LARGEST_ARRAY = 16
"""The most entries of an operation, or iterations of a loop, that are located. A network's layer
would have too many kinks."""

_OPAQUE = ("hybridjax_unlocated", "hypot")
"""The functions that opt out, and a smooth one whose switches only guard against overflow."""
_HIGHEST_PIECE = 2**30
"""Pieces are counted in 32 bits. A `floor` of more is not located."""


class Held(NamedTuple):
    """A function's value with its switches held, and their pieces and margins."""

    value: PyTree
    pieces: Int[Array, " switches"]
    above: Float[Array, " switches"]
    below: Float[Array, " switches"]


class Holding(NamedTuple):
    """How to hold the switches that are still to come.

    Attributes:
        pieces: Those to hold them in; `None` leaves all free.
        kinks: Whether kinks are switches, besides jumps.
        room: How many may be located.
        dtype: That of the margins.
    """

    pieces: Int[Array, " switches"] | None
    kinks: bool
    room: int
    dtype: Any

    def evaluate(self, function: Traced, arg: PyTree, moving: Sequence[bool | None]) -> Held:
        """`function(arg)`, of whose leaves those that are `moving` may cross a switch."""
        found = [self._idle(0)]

        def rule(equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Any:
            types: list[Any] = [result.aval for result in equation.outvars]
            if equation.primitive.name == "cond":
                if (held := self._after(found)._branches(equation, operands, moves)) is None:
                    return None
                found.append(held)
                return [(value, is_real(value)) for value in held.value]
            room = self.room - _count(found)
            if equation.primitive.name == "scan":
                simpler = self._replace(pieces=None, room=room)._unrolled(Loop(equation), moves)
            else:
                simpler = in_pairs(equation, operands, min(LARGEST_ARRAY, room))
            if simpler is not None:
                values = interpret(Traced(simpler, *operands), operands, moves, rule)
                return [(value, is_real(value)) for value in jax.tree.leaves(values)]
            if len(types) != 1 or types[0].size > min(LARGEST_ARRAY, room):
                return None
            switch = pieces_of(equation, operands, moves)
            if switch is None or (switch.is_kink and not self.kinks):
                return None
            found.append(self._after(found)._switch(switch, equation, operands))
            return [(found[-1].value, not switch.is_constant)]

        return _joined(interpret(function, arg, moving, rule, _OPAQUE), found)

    def _switch(self, switch: Pieces, equation: JaxprEqn, operands: list[Any]) -> Held:
        like: Any = equation.outvars[0].aval
        given = FREE if self.pieces is None else self.pieces[: like.size].reshape(like.shape)
        k = jnp.where(given == FREE, switch.current, given)
        countable = (k > -_HIGHEST_PIECE) & (k < _HIGHEST_PIECE)
        (low, high), watched = switch.bounds(k), (given != FREE) & countable

        def margin(value: Array) -> Array:
            return jnp.where(watched & jnp.isfinite(value), value, 1).astype(self.dtype).ravel()

        value = switch.formula(k).astype(like.dtype)
        if switch.is_unbounded:
            value = jnp.where(countable, value, evaluate(equation, operands)[0])
        return Held(value, k.ravel(), margin(switch.argument - low), margin(high - switch.argument))

    def _branches(self, equation: JaxprEqn, operands: list[Any], moves: list[bool]) -> Held | None:
        """Each branch of a `lax.switch` has its own switches, which idle while another is taken."""
        index, *args = operands
        calls: list[Callable[[], Held]] = []
        idle: list[Held] = []
        for function in branches_with(equation, args, PIECEWISE):
            calls.append(functools.partial(self._after(idle).evaluate, function, args, moves[1:]))
            idle.append(self._idle(jax.eval_shape(calls[-1]).pieces.size))
        if not _count(idle):
            return None

        def taken(k: int) -> Held:
            own = calls[k]()
            return _joined(own.value, [*idle[:k], own, *idle[k + 1 :]])

        return lax.switch(index, [functools.partial(taken, k) for k in range(len(calls))])

    def _unrolled(self, loop: Loop, moves: list[bool]) -> Callable[..., Any] | None:
        """A short loop written out, if it has switches and there is room for all of them."""
        if not 0 < loop.length <= LARGEST_ARRAY or not contains(loop.body.jaxpr, PIECEWISE):
            return None
        body, moving = Traced(loop.iteration, *loop.body.in_avals), loop.moving(moves)
        roomy = self._replace(room=self.room + LARGEST_ARRAY)
        once = jax.eval_shape(lambda args: roomy.evaluate(body, args, moving), loop.body.in_avals)
        return loop.unrolled if 0 < loop.length * once.pieces.size <= self.room else None

    def _after(self, parts: list[Held]) -> "Holding":
        count = _count(parts)
        pieces = None if self.pieces is None else self.pieces[count:]
        return self._replace(pieces=pieces, room=self.room - count)

    def _idle(self, count: int) -> Held:
        margins = jnp.ones(count, self.dtype)
        return Held(None, jnp.zeros(count, jnp.int32), margins, margins)


def _count(parts: list[Held]) -> int:
    return sum(part.pieces.size for part in parts)


def _joined(value: PyTree, parts: list[Held]) -> Held:
    return Held(value, *map(jnp.concatenate, zip(*(part[1:] for part in parts), strict=True)))
