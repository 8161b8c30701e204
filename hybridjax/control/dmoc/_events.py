"""The events that a sequence can name, and the flags that stand for those of one instant."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ...mechanics._layout import CONTACT_EVENTS, SLIP_EVENTS, Layout, check_known

SequenceEntry = str | tuple[str, ...]


class EventFlags(NamedTuple):
    """The events of one instant: flags for each gap, each transition and each contact point.

    A model without friction has no flags for its points.
    """

    impact: Any
    close: Any
    release: Any
    fired: Any
    stick: Any
    slip: Any

    @property
    def struck(self) -> Any:
        """The gaps that arrive at zero."""
        return self.impact | self.close

    @property
    def jumps(self) -> Any:
        """Whether there is an impact or a reset, so that the velocity may jump."""
        return self.struck.any(axis=-1) | self.fired.any(axis=-1)

    def logged(self) -> Any:
        """A flag for each of `Vocabulary.sources`. A contact that closes is struck too."""
        xp: Any = np if isinstance(self.impact, np.ndarray) else jnp
        flags = [self.fired, self.struck, self.close, self.release, self.stick, self.slip]
        return xp.concatenate(flags, axis=-1)


class Vocabulary(NamedTuple):
    """What a model's events are called."""

    layout: Layout

    @property
    def gaps(self) -> list[str]:
        """The name of each gap: its contact's, with an index if that has several."""
        return [name for contact in self.layout.contacts for name in _indexed(*contact)]

    @property
    def points(self) -> list[str | None]:
        """That of each contact point, or `None` for a smooth one. Empty without friction."""
        rough = self.layout.frictional
        return [n if c in rough else None for c, shape in self._patches for n in _indexed(c, shape)]

    @property
    def logged(self) -> tuple[str, ...]:
        """The names in a plan's log."""
        return self.layout.with_slip_events().events

    def sources(self, names: Sequence[str]) -> tuple[Int[np.ndarray, " sources"], ...]:
        """For each of `EventFlags.logged`: its place among `names` or -1, and its component."""
        shapes: list[Any] = [(name, ()) for name in self.layout.transitions]
        for kinds, owners in ((CONTACT_EVENTS, self.layout.contacts), (SLIP_EVENTS, self._patches)):
            shapes += [(f"{name}.{kind}", shape) for kind in kinds for name, shape in owners]
        places = {name: place for place, name in enumerate(names)}
        pairs = [(places.get(name, -1), i) for name, k in shapes for i in range(math.prod(k))]
        return tuple(np.array(pairs, np.int32).reshape(-1, 2).T)

    @property
    def _patches(self) -> list[tuple[str, tuple[int, ...]]]:
        layout = self.layout
        sliders = zip(layout.sliders, layout.loads, strict=True)
        return [*layout.contacts, *sliders] if layout.frictional else []

    def instant(self, names: Sequence[str]) -> EventFlags:
        """The flags of events that happen at once."""
        known: list[list[Any]] = [[f"{gap}.{kind}" for gap in self.gaps] for kind in CONTACT_EVENTS]
        known.append([*self.layout.transitions])
        known += [[p and f"{p}.{kind}" for p in self.points] for kind in SLIP_EVENTS]
        for name in names:
            if not any(name in kind for kind in known):
                check_known("event", [name], self.logged)
                example = re.sub(r"\.(\w+)$", r"[0].\1", name)
                raise ValueError(f"{name!r} has several gaps. Say which, as in {example!r}.")
        now = EventFlags(*(np.array([name in names for name in kind], bool) for kind in known))
        if now.fired.sum() > 1 or (now.fired.any() and now.struck.any()):
            raise ValueError(
                "A transition can share its instant only with releases, sticking and slipping, "
                f"got {names}."
            )
        return now

    def read(self, sequence: Sequence[SequenceEntry]) -> list[EventFlags]:
        """The instants of a sequence. An impact and the closing right after it are one instant."""
        instants: list[EventFlags] = []
        for entry in sequence:
            now = self.instant((entry,) if isinstance(entry, str) else entry)
            only_closes = now.close.any() and not (now.impact | now.release).any() | now.fired.any()
            if instants and only_closes and np.all(instants[-1].impact[now.close]):
                instants[-1] = EventFlags(*map(np.logical_or, instants[-1], now))
            else:
                instants.append(now)
        return instants


def _indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    count = math.prod(shape)
    return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]
