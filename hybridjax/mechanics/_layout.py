"""Where each named contact and event sits in the solvers' flat vectors."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from ._state import Point, Space, State, with_keys

CONTACT_EVENTS = ("impact", "close", "release")
SLIP_EVENTS = ("stick", "slip")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static structure of a model.

    Attributes:
        dimension: The number of velocities.
        contacts: The name and gap shape of each `Contact`, in the order of the flat gap vector.
        sliders: The names of the `Friction` contacts, which have no gap and are always closed.
        frictional: The names of all contacts with friction.
        transitions: The names of the transitions, in the order of the guard vector.
        terminal: The names of those that end a run.
        constraints: The number of all constraints: the holonomic ones, then those on velocities.
        coordinates: The names of the coordinates, if the model gives them.
        velocity_constraints: How many of the constraints are on velocities.
        space: Where the quaternions are, and the form of the auxiliary states.
        loads: The shape of each `Friction` contact's load.
        slip_events: If sticking and slipping are events, each frictional contact's name and its
            number of points.
    """

    dimension: int
    contacts: tuple[tuple[str, tuple[int, ...]], ...]
    sliders: tuple[str, ...]
    frictional: tuple[str, ...]
    transitions: tuple[str, ...]
    terminal: tuple[str, ...]
    constraints: int
    coordinates: tuple[str, ...] | None
    velocity_constraints: int = 0
    space: Space = Space()
    loads: tuple[tuple[int, ...], ...] = ()
    slip_events: tuple[tuple[str, int], ...] = ()

    def refuse(self, who: str, *features: str) -> None:
        """Raise if the model has `"quaternions"`, `"velocity_constraints"` or `"aux"`, as named."""
        for feature in features:
            if getattr(self if feature == "velocity_constraints" else self.space, feature):
                raise ValueError(f"{who} does not take a model with {feature}.")

    @property
    def gaps(self) -> int:
        """The length of the flat gap vector."""
        return sum(math.prod(shape) for _, shape in self.contacts)

    @property
    def events(self) -> tuple[str, ...]:
        """All event names: three for each contact, any `slip_events`, and the transitions."""
        names = (f"{name}.{kind}" for name, _ in self.contacts for kind in CONTACT_EVENTS)
        slips = (f"{name}.{kind}" for name, _ in self.slip_events for kind in SLIP_EVENTS)
        return (*names, *slips, *self.transitions)

    def with_slip_events(self) -> "Layout":
        """The layout for a method that logs where friction sticks and slips."""
        shapes = dict(self.contacts) | dict(zip(self.sliders, self.loads, strict=True))
        points = tuple((n, math.prod(k)) for n, k in shapes.items() if n in self.frictional)
        layout = dataclasses.replace(self, slip_events=points)
        if clashes := {name for name in self.transitions if layout.events.count(name) > 1}:
            raise ValueError(f"Transition {clashes.pop()!r} has a contact event's name. Rename it.")
        return layout

    def logging(self, names: Iterable[str]) -> "Layout":
        """With `slip_events`, if one of those names of events asks for them."""
        slips = {f"{name}.{kind}" for name in self.frictional for kind in SLIP_EVENTS}
        return self.with_slip_events() if slips & set(names) - set(self.transitions) else self

    def event(self, name: str) -> int:
        """The position of an event in `events`."""
        if name not in self.events and name in self.logging([name]).events:
            raise ValueError(f"Only method=Variational() locates the event {name!r}.")
        check_known("event", [name], self.events)
        return self.events.index(name)

    def sources(self) -> tuple[Int[np.ndarray, " sources"], Int[np.ndarray, " sources"]]:
        """The event and the component within its contact, for each source of events.

        The sources are: every transition, then every gap's impact, closing and release, then
        any `slip_events`: every frictional point's sticking, and its slipping.
        """
        pairs = [(self.event(name), 0) for name in self.transitions]
        pairs += [
            (self.event(f"{name}.{kind}"), component)
            for kind in CONTACT_EVENTS
            for name, shape in self.contacts
            for component in range(math.prod(shape))
        ]
        pairs += [
            (self.event(f"{name}.{kind}"), component)
            for kind in SLIP_EVENTS
            for name, points in self.slip_events
            for component in range(points)
        ]
        events, components = np.array(pairs, np.int32).reshape(-1, 2).T
        return events, components

    def split(self, flat: Shaped[Array, "*batch gaps"]) -> dict[str, Array]:
        """A value for each gap, grouped by contact."""
        parts, start = {}, 0
        for name, shape in self.contacts:
            stop = start + math.prod(shape)
            parts[name] = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            start = stop
        return parts

    def state(self, x: Point) -> State:
        """The `State` that users see of `x`, which may have leading axes."""
        closed = self.split(x.closed) | {name: jnp.ones(x.t.shape, bool) for name in self.sliders}
        aux = self.space.like_aux(x.aux)
        return State(x.q, x.v, x.t, x.mode, closed, with_keys(x.memory), aux=aux)

    def declared(self, closed: Mapping[str, Any] | None) -> Int[Array, " gaps"]:
        """`State.closed` as a flat vector: 1 for closed, 0 for open, -1 where it is left out."""
        closed = closed or {}
        check_known("contact", closed, [*dict(self.contacts), *self.sliders])
        xp: Any = jnp if any(isinstance(flag, jnp.ndarray) for flag in closed.values()) else np
        parts = [np.zeros(0, np.int8)]
        for name, shape in self.contacts:
            flags = closed.get(name, np.int8(-1))
            if np.shape(flags) not in ((), shape):
                raise ValueError(
                    f"closed[{name!r}] has shape {np.shape(flags)}, but the gap has shape {shape}."
                )
            parts.append(xp.broadcast_to(flags, shape).astype(np.int8).ravel())
        return xp.concatenate(parts)


def check_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Raise if one of `names` is not known, listing those that are."""
    known = list(known)
    for name in names:
        if name not in known:
            listing = ", ".join(map(repr, known)) or "none"
            raise ValueError(f"Unknown {kind} {name!r}. This model's {kind}s are: {listing}.")
