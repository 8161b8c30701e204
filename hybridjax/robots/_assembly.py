"""Finds a pose in which a robot's loops are closed and its joints within their limits.

A pose that is known is worked on by NumPy, which compiles nothing, and a traced one by JAX.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..compiler.formulas._formula import Formula, magnitudes, record, tangent
from ..compiler.formulas._primitive import call, evaluate
from ..compiler.formulas._terms import Scalar
from ..mechanics._checks import is_concrete
from ..mechanics._scales import INSIDE_OBSTACLE, OFF_CONSTRAINT
from ._constraints import LONGEST_TURN, constraints_of, followed, jacobian
from ._description import Description
from ._kinematics import Terms
from ._rank import independent_rows

_STRIDE = 0.05
"""Given coordinates are led from the file's pose in turns of so many radians, so that a loop keeps
its branch. They wait while closing it takes more than that."""
_MOST_STEPS, _PATIENCE = 800, 60
"""The steps of Newton's method in all, and in a row without a stride."""


class _Lead(NamedTuple):
    """A pose on its way.

    Attributes:
        stopped: The limits that it is kept on.
        share: How far the given coordinates have come.
        patience: The steps that are left before the next stride is due; zero at the end.
    """

    q: Any
    stopped: Any
    share: Any
    patience: Any


@dataclasses.dataclass(frozen=True)
class Assembly:
    """What a robot's `q` must satisfy.

    Attributes:
        constraints: Of `q`: the independent rows of the loops and couplings.
        scales: Of `q`: those of their Jacobian, for `independent_rows`.
        limits: Of `q`: the gaps of the joints' limits.
        coupled: Of `q`: the same with coupled joints where their leaders put them.
        drawn: The file's pose.
        home: That with each joint moved into its limits, and coupled ones in place.
        kinds: For each entry of `q`, the kind of its joint.
        leaders: For each, the entry that it follows in the end, which may be itself.
    """

    constraints: Formula
    scales: Formula
    limits: Formula
    coupled: Formula
    drawn: tuple[float, ...]
    home: tuple[float, ...]
    kinds: tuple[str, ...]
    leaders: tuple[int, ...]

    def pose(self, given: dict[int, Any]) -> Any:
        """With those entries of `q`. The others leave `home` only if that makes the pose valid.

        Of two coupled entries that are both given, the leader counts.
        """
        xp: Any = np if is_concrete(given) else jnp
        named = xp.asarray([given.get(k, x) for k, x in enumerate(np.array(self.home))]) * 1.0
        held = np.isin(np.arange(len(named)), list(given))
        wanted = xp.where(held & ~held[list(self.leaders)], named, _value(self.coupled, named))
        if not self.constraints.outputs:
            return wanted
        origin = xp.where(self.is_valid(wanted), wanted, _value(self.coupled, np.array(self.drawn)))
        q = self._solved(origin.astype(wanted.dtype), wanted, held)
        return xp.where(self.is_valid(q), q, wanted)

    def is_valid(self, q: Any) -> Any:
        """Whether it is as near to the constraints and limits as a simulation asks of its start."""

        def slack(rows: Formula, power: float) -> Any:
            sizes = _value(magnitudes(rows), q, abs(q))
            # At zero a coordinate has no size by which to measure its rounding.
            return float(np.finfo(q.dtype).eps) ** power * sizes + _noise(q)

        is_closed = abs(_value(self.constraints, q)) <= slack(self.constraints, OFF_CONSTRAINT)
        is_inside = _value(self.limits, q) >= -slack(self.limits, INSIDE_OBSTACLE)
        return is_closed.all() & is_inside.all()

    def fault(self, q: np.ndarray) -> str | None:
        """Why the constraints keep a simulation from starting there, if they do."""
        if not (count := len(self.constraints.outputs)):
            return None
        if not self.is_valid(q):
            return (
                "No start was found that closes the loops and couplings within the joints' limits. "
                "Give start() fewer coordinates or other values, turn a crank off its dead centre, "
                "or check the file's equalities."
            )
        if len(independent_rows(jacobian(self.constraints, q), _value(self.scales, q))) < count:
            return (
                "A loop is singular at this start, like a parallelogram that lies flat, and no "
                "step is short enough to leave it. Turn a joint, as in start({name: 0.1})."
            )
        return None

    def _solved(self, origin: Any, wanted: Any, held: np.ndarray) -> Any:
        """Newton's method with the least change of the entries that are not `held`."""
        xp: Any = np if is_concrete(origin) else jnp
        kinds, unit = np.array(self.kinds), np.eye(len(held), dtype=origin.dtype)
        balls = np.flatnonzero(kinds == "ball").reshape(-1, 4)
        same_ball = unit[balls].sum(1).T @ unit[balls].sum(1)

        # A geared joint may turn many times as fast as the loop that it is geared to.
        turns = (kinds != "slide") & (np.array(self.leaders) == np.arange(len(held)))
        way = xp.where(held, wanted - origin, 0)

        def step(now: _Lead) -> _Lead:
            q, gaps = now.q, _value(self.limits, now.q)
            # A joint that has crossed a limit is kept on it, until the others pull it inside.
            stopped = gaps < xp.where(now.stopped, _noise(q), -_noise(q))
            misses = xp.concatenate([_value(self.constraints, q), xp.where(stopped, gaps, 0)])
            closing, stopping = (
                _value(tangent(x, (True,)), q, unit) for x in (self.constraints, self.limits)
            )
            slopes = xp.concatenate([closing, xp.where(stopped, stopping, 0)], 1)
            inverse = xp.linalg.pinv(xp.where(held[:, None], 0, slopes))
            change, heading = -misses @ inverse, way - way @ slopes @ inverse
            turn, pace = (abs(xp.where(turns, x, 0)).max() for x in (change, heading))
            share = xp.minimum(now.share + (turn < _STRIDE) * _STRIDE / (pace + _noise(q)), 1)
            q = q + change / xp.maximum(1, turn / LONGEST_TURN) + (share - now.share) * heading
            q = xp.where(held, wanted - (1 - share) * way, q)
            squares = xp.where(kinds == "ball", same_ball @ q**2, 1)
            is_done = (now.share == 1) & (abs(change).max() <= _noise(q) * (1 + abs(q).max()))
            patience = xp.where(share > now.share, _PATIENCE, now.patience - 1) * ~is_done
            return _Lead(q / xp.sqrt(xp.where(squares > 0, squares, 1)), stopped, share, patience)

        none, zero = np.zeros(len(self.limits.outputs), bool), np.zeros((), origin.dtype)
        now = _Lead(origin, none, zero, np.int32(_PATIENCE))
        if xp is jnp:
            # Unlike a while loop, this has a transpose.
            return lax.fori_loop(
                0, _MOST_STEPS, lambda _, now: lax.cond(now.patience > 0, step, _same, now), now
            ).q
        for _ in range(_MOST_STEPS):
            now = step(now) if now.patience else now
        return now.q


def assembly_of(robot: Description) -> Assembly:
    """Work out the formulas."""
    parts = [x.home if x.kind == "ball" else np.clip(x.home, *x.limits) for x in robot.joints]
    return Assembly(
        *constraints_of(robot),
        limits=record(lambda q: [_limit_gaps(robot, q)], robot.home.shape),
        coupled=record(lambda q: [_coupled(robot, q)], robot.home.shape),
        drawn=tuple(robot.home.tolist()),
        home=tuple(_coupled(robot, np.concatenate(parts)).tolist()),
        kinds=tuple(joint.kind for joint in robot.joints for _ in joint.home),
        leaders=_leaders(robot),
    )


def _leaders(robot: Description) -> tuple[int, ...]:
    entries = robot.split(np.arange(len(robot.home)))
    for coupling in robot.couplings * len(robot.couplings):
        if coupling.leader is not None:
            entries[coupling.follower] = entries[coupling.leader]
    return tuple(np.concatenate(entries).tolist())


def _same(now: _Lead) -> _Lead:
    return now


def _value(formula: Formula, *args: Any) -> Any:
    return (evaluate if is_concrete(args) else call)(formula, *args)[0]


def _noise(q: Any) -> float:
    return 64 * float(np.finfo(q.dtype).eps)


def _coupled(robot: Description, q: Terms) -> Terms:
    parts = robot.split(q.copy())
    # A leader may itself follow a joint that comes later.
    for coupling in robot.couplings * min(len(robot.couplings), 4):
        parts[coupling.follower][0] = followed(robot, coupling, parts)
    return np.concatenate(parts)


def _limit_gaps(robot: Description, coordinates: Terms) -> list[Scalar]:
    """For each limited joint, the distance from its lower limit and then from its upper."""
    gaps = []
    for joint, q in zip(robot.joints, robot.split(coordinates), strict=True):
        low, high = joint.limits
        if joint.kind != "ball":
            gaps += [q[0] - low] * (low > -np.inf) + [high - q[0]] * (high < np.inf)
        elif high < np.pi:
            # Unlike the angle, this is smooth at zero. Near the limit it is in radians.
            gaps.append((np.sin(high / 2) ** 2 - q[1:] @ q[1:]) * (2 / np.sin(high)))
    return gaps
