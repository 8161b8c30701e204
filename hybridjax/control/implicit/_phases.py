"""Reads phases off a relaxed motion, and names the events between them. All on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..dmoc._events import SequenceEntry, Vocabulary
from ._homotopy import RelaxedMotion

_IMPACT_STEPS = 2
"""The number of steps that the scheme spreads an impact over."""


class Phase(NamedTuple):
    """A stretch of time in which every contact keeps its mode.

    Attributes:
        begin: When it begins.
        closed: Which gaps are closed.
        slip: For each contact point, 0 if it sticks or is open, or else the sign of its slip. That
            of a spatial slip only shows reversals. A gap that is struck has its slip just after.
        struck: The gaps that have an impact as it begins.
    """

    begin: float
    closed: Bool[np.ndarray, " gaps"]
    slip: Int[np.ndarray, " points"]
    struck: Bool[np.ndarray, " gaps"]

    def slip_where(self, touching: np.ndarray) -> Int[np.ndarray, " points"]:
        """`slip`, with zeros for the gaps that are not `touching`."""
        return self.slip * np.append(touching, np.ones(len(self.slip), bool))[: len(self.slip)]


def read_phases(
    relaxed: RelaxedMotion, start: Bool[np.ndarray, " gaps"] | None, zero: float
) -> list[Phase]:
    """A phase for the start, and one for each change. Factors below `zero` count as none.

    `start` has the gaps that are closed at first, or is `None` for a cycle.
    """
    now, t = relaxed.factors, relaxed.motion.t
    closed = _latched(
        now.force > zero, now.gap > zero, now.gap[0] <= zero if start is None else start
    )
    signs = _signs(np.concatenate([relaxed.first_slip[None], now.slip]), zero)
    moving = np.linalg.norm(now.slip, axis=2) > zero
    held = now.bound - np.linalg.norm(now.friction, axis=2) > zero
    slipped = np.any(relaxed.first_slip != 0, axis=1) if start is not None else moving[0]
    slip = signs * np.vstack([slipped, _latched(moving, held, slipped)])
    closed = np.vstack([closed[0] if start is None else start, closed])
    struck = closed & ~np.vstack([closed[0], closed[:-1]])
    for k in np.flatnonzero(struck.any(axis=1)):
        if struck[k].any():
            _gather_impact(int(k), closed, slip, struck)
    times = np.append(t[0], (t[1:] + t[:-1]) / 2)
    return _merged([Phase(*row) for row in zip(times, closed, slip, struck, strict=True)])


def without(phases: list[Phase], dropped: Bool[np.ndarray, " phases"]) -> list[Phase]:
    """The phases with the events on either side of each dropped one made one instant.

    The first stays, as its modes are those of the start.
    """
    kept, pending = phases[:1], None
    for phase, drop in zip(phases[1:], dropped[1:], strict=True):
        if pending is not None:
            phase = phase._replace(begin=pending.begin, struck=phase.struck | pending.struck)
        pending = phase if drop else None
        kept += [phase] * (not drop)
    return _merged(kept)


def sequence_of(words: Vocabulary, phases: list[Phase], plastic: np.ndarray) -> list[SequenceEntry]:
    """The events between the phases, as `DMOC` takes them."""
    sequence: list[SequenceEntry] = []
    for before, after in zip(phases, phases[1:], strict=False):
        names = _contact_events(words, before, after, plastic) + _slip_events(words, before, after)
        is_landing = len(names) == 2 and names[1] == names[0].removesuffix("impact") + "close"
        sequence += names if len(names) < 2 or is_landing else [tuple(names)]
    return sequence


def _contact_events(words: Vocabulary, before: Phase, after: Phase, plastic: Any) -> list[str]:
    kinds = {
        "impact": after.struck,
        "close": after.struck & after.closed,
        "release": (before.closed | after.struck & plastic) & ~after.closed,
    }
    return [f"{gap}.{k}" for i, gap in enumerate(words.gaps) for k in kinds if kinds[k][i]]


def _slip_events(words: Vocabulary, before: Phase, after: Phase) -> list[str]:
    old, new = before.slip_where(before.closed), after.slip
    stays = after._replace(slip=np.ones_like(new)).slip_where(after.closed & ~after.struck) > 0
    # An impact may turn a slip round without an event of its own.
    reverses = (old * new < 0) & ~after.struck.any()
    kinds = {"slip": (new != 0) & (old == 0) | reverses, "stick": stays & (old != 0) & (new == 0)}
    return [f"{p}.{k}" for i, p in enumerate(words.points) for k in kinds if p and kinds[k][i]]


def _gather_impact(k: int, closed: np.ndarray, slip: np.ndarray, struck: np.ndarray) -> None:
    """Move all that happens during the impact that begins in step `k` to that step, in place."""
    last = min(k + _IMPACT_STEPS - 1, len(closed) - 1)
    struck[k], struck[k + 1 : last + 1] = struck[k : last + 1].any(axis=0), False
    stays = closed[last] & (~struck[k] | closed[min(last + 1, len(closed) - 1)])
    closed[k : last + 1], slip[k : last + 1] = stays, slip[last]


def _merged(phases: list[Phase]) -> list[Phase]:
    """Without the phases that begin with no event."""
    kept = [phases[0]._replace(slip=phases[0].slip_where(phases[0].closed))]
    for phase in phases[1:]:
        last = kept[-1]
        struck = (phase.struck | phase.closed) & ~last.closed
        phase = phase._replace(struck=struck, slip=phase.slip_where(phase.closed | struck))
        lasting = last.slip_where(last.closed & phase.closed)
        if struck.any() or np.any(phase.closed != last.closed) or np.any(phase.slip != lasting):
            kept.append(phase)
    return kept


def _latched(on: Any, off: Any, first: Any) -> np.ndarray:
    """Flags that keep their value through the steps that are neither clearly `on` nor `off`."""
    flags = [first]
    for is_on, is_off in zip(on, off, strict=True):
        flags.append(np.where(is_on == is_off, flags[-1], is_on))
    return np.array(flags[1:])


def _signs(slips: Float[np.ndarray, "steps points directions"], zero: float) -> np.ndarray:
    """±1 for each slip, which changes where the slip turns round."""
    signs, heading = [np.ones(slips.shape[1], int)], np.eye(1, slips.shape[2])
    for slip in slips:
        moving = np.linalg.norm(slip, axis=1) > zero
        signs.append(np.where(moving & (np.sum(slip * heading, axis=1) < 0), -1, 1) * signs[-1])
        heading = np.where(moving[:, None], slip, heading)
    return np.array(signs[1:])
