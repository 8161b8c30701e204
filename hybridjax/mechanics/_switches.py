"""Finds the switches of a model: its `where`, `abs`, `clip`, `floor`, `interp` and the like.

Each switch is held in one of its smooth pieces, whose number is in `Point.pieces`. The two ends of
that piece are guards, so a step ends there as at any event, and a jump moves on to the next piece.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..numerics._interpreter import contains, evaluate, interpret
from ..numerics._pieces import PIECEWISE, in_pairs, pieces_of
from ..numerics._traced import Traced
from ._model import Model, moving_leaves, reads
from ._state import FREE, Point

LARGEST_ARRAY = 16
"""The most entries of an operation that is located. A network's layer would have too many kinks."""
MOST_SWITCHES = 64
"""The most switches of one function that are located."""

_LOCATED = ("lagrangian", "force", "gaps", "constraints", "velocity_constraints", "aux_rates")
_OF_FRICTION = ("slips", "kinetic", "loads", "static")
_OPAQUE = ("hybridjax_unlocated", "hypot")
"""The functions that opt out, and a smooth one whose switches only guard against overflow."""
_LIMITED_DOMAIN = ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh")
"""The operations that may give NaN when a piece is continued."""
_HIGHEST_PIECE = 2**30
"""Pieces are counted in 32 bits. A `floor` of more is not located."""


class Switches(eqx.Module):
    """The switches of a model's Lagrangian, force, gaps and the like, as functions of a `Point`.

    Attributes:
        margins: How far each argument is above its piece's lower end; then, below the upper end.
        pieces: `Point.pieces`, with each `FREE` entry replaced by the piece that it is in.
        count: How many switches there are.
        within: The names of the functions that have any.
    """

    margins: Traced
    pieces: Traced
    count: int = eqx.field(static=True)
    within: tuple[str, ...] = eqx.field(static=True)

    @property
    def may_jolt(self) -> bool:
        """Whether the velocities may jump at one, without any contact."""
        return not {"lagrangian", "constraints", "velocity_constraints"}.isdisjoint(self.within)


class _Held(NamedTuple):
    """A function's value with its switches held, and their pieces and margins."""

    value: Array
    pieces: Int[Array, " switches"]
    above: Float[Array, " switches"]
    below: Float[Array, " switches"]


def with_switches(model: Model, x: Point) -> tuple[Model, Point]:
    """The model with its switches located, and `x` with the pieces that they are in."""
    functions = {name: getattr(model, name) for name in (*_LOCATED, "guards")}
    functions |= {name: getattr(model.friction, name) for name in _OF_FRICTION}
    kinks = {name: _kinks_matter(model, name) for name in functions}

    def others(name: str) -> list[Array]:
        """A load also takes an acceleration, which has no part in its switches."""
        return [jnp.zeros_like(x.v)] if name == "loads" else []

    counts = {name: _count(f, x, kinks[name], *others(name)) for name, f in functions.items()}
    if not (total := sum(counts.values())):
        return model, x
    like = x._replace(pieces=jnp.full(total, FREE, jnp.int32))

    ends = dict(zip(counts, itertools.accumulate(counts.values()), strict=True))
    own = {name: slice(end - counts[name], end) for name, end in ends.items() if counts[name]}

    def survey(y: Point) -> list[Array]:
        parts = [
            _hold(functions[name], y, y.pieces[own[name]], kinks[name], *others(name))[1:]
            for name in own
        ]
        return list(map(jnp.concatenate, zip(*parts, strict=True)))

    def held(name: str) -> Traced:
        def call(y: Point, *rest: Array) -> Array:
            return _continued(functions[name], y, y.pieces[own[name]], kinks[name], *rest)

        return Traced(call, like, *others(name))

    margins = Traced(lambda y: jnp.concatenate(survey(y)[1:]), like)
    switches = Switches(margins, Traced(lambda y: survey(y)[0], like), total, tuple(own))
    located = _taking_pieces(model, like)
    changes: dict[str, Any] = {name: held(name) for name in own} | {"switches": switches}
    transitions = changes.get("guards", located.guards)
    changes["guards"] = Traced(lambda y: jnp.append(transitions(y), margins(y)), like)
    for name, value in changes.items():
        object.__setattr__(located if hasattr(located, name) else located.friction, name, value)
    in_slip = any(reads(functions[name], "v") for name in ("kinetic", "loads") if name in own)
    if in_slip and located.friction.static is None and not model.layout.slip_events:
        # A law's jump in the slip follows closely on breaking loose, which time-stepping locates
        # only for static friction.
        object.__setattr__(located.friction, "static", located.friction.kinetic)
    return located, x._replace(pieces=switches.pieces(like))


def _kinks_matter(model: Model, name: str) -> bool:
    """Whether a function's kinks are located, besides its jumps.

    In friction they cost time-stepping neither order nor derivative, and that of |slip| lies where
    a step ends anyway. The static coefficient and the guards are only thresholds.
    """
    return name in _LOCATED or (bool(model.layout.slip_events) and name not in ("static", "guards"))


def _taking_pieces(model: Model, like: Point) -> Model:
    """A copy whose functions take a point with pieces, and ignore them."""

    def widened(function: Traced) -> Traced:
        def call(x: Point, *others: Array) -> Any:
            result = function(x._replace(pieces=None), *others)
            return result._replace(pieces=x.pieces) if isinstance(result, Point) else result

        return Traced(call, like, *([like.v] if function is model.friction.loads else []))

    return jax.tree.map(lambda f: widened(f) if _is_traced(f) else f, model, is_leaf=_is_traced)


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _count(function: Traced | None, x: Point, kinks: bool, *others: Array) -> int:
    if function is None or not contains(function.jaxpr, PIECEWISE):
        return 0
    return jax.eval_shape(lambda: _hold(function, x, None, kinks, *others)).pieces.size


def _continued(function: Traced, x: Point, pieces: Array, kinks: bool, *others: Array) -> Array:
    """The function in those pieces, or as written where they cannot be continued, like √d."""
    if contains(function.jaxpr, _LIMITED_DOMAIN):
        trial = lax.stop_gradient(_hold(function, x, pieces, kinks, *others).value)
        pieces = jnp.where(jnp.all(jnp.isfinite(trial)), pieces, FREE)
    return _hold(function, x, pieces, kinks, *others).value


def _hold(function: Traced, x: Point, held: Array | None, kinks: bool, *others: Array) -> _Held:
    """Evaluate a function with its switches in the `held` pieces; `None` leaves all free.

    Without `kinks`, only its jumps are switches. Nor is anything that depends on its `others`
    arguments, as a guard cannot watch those.
    """
    x, found = x._replace(pieces=None), [(jnp.zeros(0, jnp.int32), x.q[:0], x.q[:0])]

    def rule(equation: Any, operands: list[Any], moves: list[bool]) -> Any:
        first, types = sum(part[0].size for part in found), [y.aval for y in equation.outvars]
        if len(types) != 1 or types[0].size > min(LARGEST_ARRAY, MOST_SWITCHES - first):
            return None
        if (pairwise := in_pairs(equation, operands)) and operands[0].size <= LARGEST_ARRAY:
            return interpret(Traced(pairwise, *operands), operands, moves, rule), True
        switch = pieces_of(equation, operands, moves)
        if switch is None or (switch.is_kink and not kinks):
            return None
        given = FREE if held is None else held[first:][: types[0].size].reshape(types[0].shape)
        k = jnp.where(given == FREE, switch.current, given)
        countable = (k > -_HIGHEST_PIECE) & (k < _HIGHEST_PIECE)
        (low, high), watched = switch.bounds(k), (given != FREE) & countable

        def margin(value: Array) -> Array:
            return jnp.where(watched & jnp.isfinite(value), value, 1).astype(x.q.dtype).ravel()

        found.append((k.ravel(), margin(switch.argument - low), margin(high - switch.argument)))
        result = switch.formula(k).astype(types[0].dtype)
        if switch.is_unbounded:
            result = jnp.where(countable, result, evaluate(equation, operands)[0])
        return result, not switch.is_constant

    value = interpret(
        function, (x, others), [*moving_leaves(x), *(None for _ in others)], rule, _OPAQUE
    )
    return _Held(value, *map(jnp.concatenate, zip(*found, strict=True)))
