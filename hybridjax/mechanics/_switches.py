"""Finds the switches of a model: its `where`, `abs`, `clip`, `floor`, `interp` and the like.

Each switch is held in one of its smooth pieces, whose number is in `Point.pieces`. The two ends of
that piece are guards, so a step ends there as at any event, and a jump moves on to the next piece.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..numerics._interpreter import contains
from ..numerics._pieces import PIECEWISE
from ..numerics._roots import CUSP
from ..numerics._traced import Traced
from ._holding import Held, Holding
from ._model import Model, moving_leaves, reads
from ._state import FREE, Point

MOST_SWITCHES = 64
"""The most switches of one function that are located."""

_LOCATED = ("lagrangian", "force", "gaps", "constraints", "velocity_constraints", "aux_rates")
_OF_FRICTION = ("slips", "kinetic", "loads", "static")
_LIMITED_DOMAIN = ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh")
"""The operations that may give NaN when a piece is continued."""


class Switches(eqx.Module):
    """The switches of a model's Lagrangian, force, gaps and the like, as functions of a `Point`.

    Attributes:
        margins: How far each argument is above its piece's lower end; then, below the upper end.
        pieces: `Point.pieces`, with each `FREE` entry replaced by the piece that it is in.
        within: For each switch, the name of its function.
        cusps: For each, whether it may lie under a root in the rate of a velocity or of `aux`.
        constraints_jump: Whether a constraint may, as it has a switch that is not just a kink.
    """

    margins: Traced
    pieces: Traced
    within: tuple[str, ...] = eqx.field(static=True)
    cusps: tuple[bool, ...] = eqx.field(static=True)
    constraints_jump: bool = eqx.field(static=True)

    @property
    def count(self) -> int:
        """How many switches there are."""
        return len(self.within)

    @property
    def may_jolt(self) -> bool:
        """Whether the velocities may jump at one, without any contact."""
        return not {"lagrangian", "constraints", "velocity_constraints"}.isdisjoint(self.within)


def with_switches(model: Model, x: Point) -> tuple[Model, Point]:
    """The model with its switches located, and `x` with the pieces that they are in."""
    functions = {name: getattr(model, name) for name in (*_LOCATED, "guards")}
    functions |= {name: getattr(model.friction, name) for name in _OF_FRICTION}
    kinks = {name: _kinks_matter(model, name) for name in functions}

    def others(name: str) -> list[Array]:
        """A load also takes an acceleration, which has no part in its switches."""
        return [jnp.zeros_like(x.v)] if name == "loads" else []

    counts = {
        name: count_switches(f, x, kinks[name], *others(name)) for name, f in functions.items()
    }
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
    within = tuple(name for name in own for _ in range(counts[name]))
    constraints_jump = "constraints" in own and count_switches(model.constraints, x, False) > 0
    rooted = {name for name in own if contains(functions[name].jaxpr, (CUSP,))}
    cusps = tuple(name in rooted for name in within)
    pieces = Traced(lambda y: survey(y)[0], like)
    switches = Switches(margins, pieces, within, cusps, constraints_jump)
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


def count_switches(function: Traced | None, x: Point, kinks: bool, *others: Array) -> int:
    """How many of a function's jumps can be located, and of its `kinks` if they count."""
    if function is None or not contains(function.jaxpr, PIECEWISE):
        return 0
    return jax.eval_shape(lambda: _hold(function, x, None, kinks, *others)).pieces.size


def _continued(function: Traced, x: Point, pieces: Array, kinks: bool, *others: Array) -> Array:
    """The function in those pieces, or as written where they cannot be continued, like √d."""
    if contains(function.jaxpr, _LIMITED_DOMAIN):
        trial = lax.stop_gradient(_hold(function, x, pieces, kinks, *others).value)
        pieces = jnp.where(jnp.all(jnp.isfinite(trial)), pieces, FREE)
    return _hold(function, x, pieces, kinks, *others).value


def _hold(function: Traced, x: Point, held: Array | None, kinks: bool, *others: Array) -> Held:
    """Evaluate a function with its switches in the `held` pieces; `None` leaves all free.

    Nothing that depends on its `others` arguments is a switch, as a guard cannot watch those.
    """
    x = x._replace(pieces=None)
    moving = [*moving_leaves(x), *(None for _ in others)]
    return Holding(held, kinks, MOST_SWITCHES, x.q.dtype).evaluate(function, (x, others), moving)
