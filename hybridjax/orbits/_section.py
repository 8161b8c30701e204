"""Poincaré sections that are no event of the model, as transitions that are added to it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..mechanics._checks import shaped
from ..mechanics._layout import Layout
from ..mechanics._snapshot import trace_gaps
from ..mechanics._state import State
from ..mechanics._system import System, Transition
from ..numerics._traced import Traced

Section = str | Callable[[State], ArrayLike] | None


class PhaseSection(eqx.Module):
    """The guard of the section that is used if none is given.

    With a forcing `period` it falls through zero at `t` and once every period. If that is zero,
    it does so on crossing the plane through `place` = (q, v) in the direction of `normal`.
    """

    t: Float[Array, ""]
    period: Float[Array, ""]
    place: Float[Array, " 2n"]
    normal: Float[Array, " 2n"]

    def __call__(self, s: State) -> Float[Array, ""]:
        forced = self.period > 0
        phase = 2 * jnp.pi * (s.t - self.t) / jnp.where(forced, self.period, 1)
        height = self.normal @ (jnp.concatenate([s.q, s.v]) - self.place)
        return -jnp.where(forced, jnp.sin(phase), height)


def with_event(snapshot: Any, name: str, guard: Callable[[State], ArrayLike]) -> System:
    """The snapshot of a system, with a last transition that changes nothing."""
    (contacts, transitions), (contact_names, names) = snapshot.named, snapshot.names
    return dataclasses.replace(
        snapshot,
        named=(contacts, (*transitions, Transition(guard))),
        names=(contact_names, (*names, name)),
    )


def unused_name(layout: Layout, name: str) -> str:
    """`name`, with underscores added while the model has such an event."""
    return unused_name(layout, f"{name}_") if name in layout.events else name


def event_of(layout: Layout, section: Section) -> str:
    """The name under which the crossings of a section are logged. Raises for a wrong section."""
    if isinstance(section, str):
        layout.logging([section]).event(section)
        return section
    if section is not None and not callable(section):
        raise TypeError(
            "section must be the name of one event, a function of the state, or None, "
            f"got {section!r}."
        )
    return unused_name(layout, "section")


def traced_section(system: System, state: State, section: Section) -> Section:
    """A section's function as it computes now, with what it captures as leaves."""
    if not callable(section) or isinstance(section, Traced):
        return section

    def guard(s: State) -> Array:
        value = section(s)
        if value is not None and jnp.asarray(value).dtype == bool:
            raise TypeError("The section is a boolean. Return a number that falls through zero.")
        return shaped("The section", value, (), s.q.dtype)

    return Traced.by_content(guard, trace_gaps(system, state)[0])
