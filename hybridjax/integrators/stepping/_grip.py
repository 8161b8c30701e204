"""Static friction: which sites it holds, and the guards that fall through zero as they break loose.

The force jumps there, so the step must end there too, or its derivative would miss the jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...mechanics._model import Model
from ...mechanics._sites import Scalar, is_spatial
from ...mechanics._state import Point
from ...numerics._cone_solver import ConeSolution
from ...numerics._cones import Sites
from .._interface import Span
from ._forces import Support, friction_margins
from ._guards import BAND, Stops


class Grip(NamedTuple):
    """The problem for the forces at a step's end, and its solution."""

    support: Support
    solution: ConeSolution


def gripped(
    model: Model,
    x: Point,
    dt: Scalar,
    held: Bool[Array, " sites"],
    stops: Stops,
    support: Support,
    guess: Sites | Grip | None,
    lands: Bool[Array, ""] | bool = False,
) -> tuple[Bool[Array, " sites"], Stops, Grip | None]:
    """The sites that static friction holds at a step's end `x`, and the guards with theirs.

    It has `held` some at the start. The `support` says which have no slip at the end. Given the
    `Grip` in place of a guess of the forces, the guards have derivatives. None is watched if a
    gap `lands` within the step.
    """
    if model.friction.static is None:
        return held, stops, None
    still = support.still
    # A site that has slid off within the step is taken to hold on, so that its guard is smooth.
    support, start = (
        guess if isinstance(guess, Grip) else (support._replace(still=still | held), guess)
    )
    assert start is not None
    margin, tolerance, ending, solution = friction_margins(model, x, dt, support, start)
    watched = held & jnp.pad(model.friction.static(x) > 0, (model.layout.constraints, 0))
    # Where a slip ends the forces jump. What breaks loose there does so at the time of that stop.
    watched &= ~(lands | jnp.any(stops.arriving(dt) & ending))
    guards = Stops(margin, margin + BAND * tolerance, tolerance, watched, jnp.zeros_like(margin))
    stops = Stops(*(jnp.where(watched, new, old) for new, old in zip(guards, stops, strict=True)))
    return still & _holds(margin, tolerance), stops, Grip(support, solution)


def held_after_jump(model: Model, x: Point, dt: Scalar, support: Support) -> Bool[Array, " sites"]:
    """The sites without slip that static friction can hold at `x`."""
    if model.friction.static is None:
        return support.still
    guess = jnp.zeros(is_spatial(model).shape, x.q.dtype)
    return support.still & _holds(*friction_margins(model, x, dt, support, guess)[:2])


def grip_changes(model: Model, before: Array, after: Array, span: Span) -> Bool[Array, ""] | bool:
    """Whether a new input may break sites loose, or a step of length zero has found that it did."""
    if model.friction.static is None:
        return False
    return span.new_input | ((span.h == 0) & jnp.any(before & ~after))


def _holds(margin: Array, tolerance: Array) -> Bool[Array, " sites"]:
    """False well before the guard fires, so that sites which give way together all do."""
    return margin > -BAND / 8 * tolerance
