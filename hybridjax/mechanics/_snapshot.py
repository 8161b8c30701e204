"""What a model and its control compute right now, as a system that holds no Python code.

`jax.jit` knows a function by its identity: it misses a changed global, and compiles a re-created
lambda again. So every entry point traces the user's functions at each call, and hands this
snapshot to compiled code. Snapshots that compute the same are equal but for their arrays.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics._traced import Traced, staged
from ._checks import check_coordinates, has_friction, naming_contacts, vector
from ._hold import Hold
from ._state import State, canonical, in_precision
from ._system import Contact, Friction, System, Transition

_Entry = TypeVar("_Entry", Contact, Friction, Transition)


@dataclasses.dataclass(frozen=True)
class _Label:
    """A name for messages, which no compilation depends on."""

    text: str = dataclasses.field(compare=False)


class Snapshot(System):
    """A system whose functions are traced, and whose leaves are the arrays that they use.

    Attributes:
        methods: The methods of `System` that the model overrides, by name.
        named: Its contacts and its transitions, in the order of `names`.
        names: The names of its contacts, and those of its transitions.
        coordinate_names: Its `coordinates`.
        label: The name of its class.
    """

    methods: dict[str, Traced]
    named: tuple[tuple[Contact | Friction, ...], tuple[Transition, ...]]
    names: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)
    coordinate_names: tuple[str, ...] | None = eqx.field(static=True)
    label: _Label = eqx.field(static=True)

    def lagrangian(self, s: State) -> Float[Array, ""]:
        return self.methods["lagrangian"](s)

    def force(self, s: State) -> Float[Array, " n"]:
        return self._call("force", s)

    def actuation(self, s: State, u: Array) -> Float[Array, " n"]:
        return self._call("actuation", s, u)

    def constraints(self, s: State) -> Float[Array, " c"]:
        return self._call("constraints", s)

    def contacts(self) -> Mapping[str, Contact | Friction]:
        return dict(zip(self.names[0], self.named[0], strict=True))

    def transitions(self) -> Mapping[str, Transition]:
        return dict(zip(self.names[1], self.named[1], strict=True))

    @property
    def coordinates(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self.coordinate_names

    @property
    def _class_name(self) -> str:
        return self.label.text

    def _call(self, method: str, *args: Any) -> Any:
        if method in self.methods:
            return self.methods[method](*args)
        return getattr(System, method)(self, *args)


def snapshot(system: System, state: State, control: Any = None) -> tuple[System, Any]:
    """A checked system and its control as they are now, for states shaped like `state`.

    A `Hold` stays as it is, and so do a snapshot and a control that has been through here.
    """
    if isinstance(system, Snapshot) and (control is None or isinstance(control, Hold | Traced)):
        return system, control
    return snapshots(system, state, control)(system)


def snapshots(system: System, state: State, control: Any) -> Callable[[System], tuple[System, Any]]:
    """`snapshot` as a function of the system, whose arrays may then change without a new trace."""
    state = canonical(state)
    taken = staged(_take, (system, state, control))

    def of(system: System) -> tuple[System, Any]:
        traced, feedback = taken((system, state, control))
        return traced, control if feedback is None else feedback

    return of


def _take(given: tuple[System, State, Any]) -> tuple[System, Traced | None]:
    system, state, control = in_precision(given, given[1].q.dtype)
    s, gaps = trace_gaps(system, state)
    feedback = None
    u: Any = None
    if isinstance(control, Hold):
        u = jax.ShapeDtypeStruct(control.values.shape[1:], s.q.dtype)
    elif control is not None:
        with naming_contacts(system):
            feedback = Traced.by_content(lambda s: jnp.asarray(control(s)), s)
        u = feedback.jaxpr.outvars[0].aval
    return trace_system(system, s, gaps, u), feedback


def trace_gaps(system: System, state: State) -> tuple[State, dict[str, Traced]]:
    """A state like those that the model's functions get, and the gaps as functions of it."""
    check_coordinates(system, state.q)
    contacts = system.contacts()
    gaps = {name: c.gap for name, c in contacts.items() if isinstance(c, Contact)}

    def trace(shapes: dict[str, tuple[int, ...]]) -> tuple[State, dict[str, Traced]]:
        s = state.replace(closed={name: np.zeros(shapes.get(name, ()), bool) for name in contacts})
        with naming_contacts(system):
            return s, {name: Traced.by_content(_checked(name, gaps[name]), s) for name in gaps}

    # `s.closed` is shaped like the gaps, which only a first trace can tell.
    s, traced = trace({})
    shapes = {name: gap.jaxpr.outvars[0].aval.shape for name, gap in traced.items()}  # type: ignore[attr-defined]
    return trace(shapes) if any(shapes.values()) else (s, traced)


def trace_system(system: System, s: State, gaps: dict[str, Traced], u: Any) -> Snapshot:
    """The snapshot, for inputs shaped like `u` if there are any. Call it within `staged`."""
    arguments: dict[str, tuple] = {"lagrangian": (s,), "force": (s,), "constraints": (s,)}
    if u is not None:
        arguments["actuation"] = s, u
    with naming_contacts(system):
        methods = {
            name: Traced.by_content(getattr(system, name), *example)
            for name, example in arguments.items()
            if name == "lagrangian" or _overrides(system, name)
        }
        contacts = {n: _trace_contact(c, gaps.get(n), s) for n, c in system.contacts().items()}
        transitions = {n: _trace_entry(t, s) for n, t in system.transitions().items()}
    return Snapshot(
        methods,
        (tuple(contacts.values()), tuple(transitions.values())),
        (tuple(contacts), tuple(transitions)),
        None if system.coordinates is None else tuple(system.coordinates),
        _Label(system._class_name),
    )


def _overrides(system: System, method: str) -> bool:
    return method in vars(system) or getattr(type(system), method) is not getattr(System, method)


def _checked(name: str, gap: Callable[[State], Any]) -> Callable[[State], Array]:
    return lambda s: vector(f"The gap of contact {name!r}", gap(s), s.q.dtype)


def _trace_contact(contact: Contact | Friction, gap: Traced | None, s: State) -> Contact | Friction:
    if isinstance(contact, Friction):
        return _trace_entry(contact, s, load=Traced.by_content(contact.load, s, s.v))
    if has_friction(contact):
        return _trace_entry(contact, s, gap=gap)
    # An integer, as a float would become a parameter, which may be anything.
    return _trace_entry(contact, s, gap=gap, friction=0, slip=None)


def _trace_entry(entry: _Entry, s: State, **known: Any) -> _Entry:
    """A contact or transition, with all its functions of the state traced."""
    fields = {field.name: getattr(entry, field.name) for field in dataclasses.fields(entry)}
    functions = {name: f for name, f in fields.items() if callable(f) and name not in known}
    traced = {name: Traced.by_content(function, s) for name, function in functions.items()}
    kind = next(cls for cls in (Contact, Friction, Transition) if isinstance(entry, cls))
    changed: Any = fields | traced | known
    return kind(**{field.name: changed[field.name] for field in dataclasses.fields(kind)})  # type: ignore[return-value]
