"""What a model and its control compute right now, as a system that holds no Python code.

`jax.jit` knows a function by its identity: it misses a changed global, and compiles a re-created
lambda again. So every entry point traces the user's functions at each call, and hands this
snapshot to compiled code. Snapshots that compute the same are equal but for their arrays.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..numerics._traced import Traced, staged
from ._checks import (
    check_coordinates,
    check_quaternions,
    has_friction,
    like_aux,
    naming_contacts,
    quaternions_of,
    vector,
)
from ._hold import Hold
from ._sampled import Sampled, unsampled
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
        turns: Its `quaternions`.
        label: The name of its class.
        many_contacts: Its `_has_many_contacts`.
    """

    methods: dict[str, Traced]
    named: tuple[tuple[Contact | Friction, ...], tuple[Transition, ...]]
    names: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)
    coordinate_names: tuple[str, ...] | None = eqx.field(static=True)
    turns: tuple[int, ...] = eqx.field(static=True)
    label: _Label = eqx.field(static=True)
    many_contacts: bool = eqx.field(static=True)

    def lagrangian(self, s: State) -> Float[Array, ""]:
        return self.methods["lagrangian"](s)

    def force(self, s: State) -> Float[Array, " n"]:
        return self._call("force", s)

    def actuation(self, s: State, u: Array) -> Float[Array, " n"]:
        return self._call("actuation", s, u)

    def constraints(self, s: State) -> Float[Array, " c"]:
        return self._call("constraints", s)

    def velocity_constraints(self, s: State) -> Float[Array, " c"]:
        return self._call("velocity_constraints", s)

    def aux_rates(self, s: State, u: Array) -> PyTree:
        if "unforced_aux_rates" in self.methods:
            return self.methods["unforced_aux_rates"](s)
        return self._call("aux_rates", s, u)

    def contacts(self) -> Mapping[str, Contact | Friction]:
        return dict(zip(self.names[0], self.named[0], strict=True))

    def transitions(self) -> Mapping[str, Transition]:
        return dict(zip(self.names[1], self.named[1], strict=True))

    @property
    def coordinates(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self.coordinate_names

    @property
    def quaternions(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.turns

    @property
    def _class_name(self) -> str:
        return self.label.text

    @property
    def _has_many_contacts(self) -> bool:
        return self.many_contacts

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
    check_quaternions(system, state)
    control, period = unsampled(control)
    taken = staged(_take, (system, state, control))

    def of(system: System) -> tuple[System, Any]:
        traced, feedback = taken((system, state, control))
        feedback = control if feedback is None else feedback
        return traced, feedback if period is None else Sampled(feedback, period)

    return of


def _take(given: tuple[System, State, Any]) -> tuple[System, Traced | None]:
    system, state, control = given[0], canonical(given[1]), given[2]
    system, state, control = in_precision((system, state, control), state.q.dtype)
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
    check_coordinates(system, state)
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
    of_state = "lagrangian", "force", "constraints", "velocity_constraints"
    arguments: dict[str, tuple] = dict.fromkeys(of_state, (s,))
    if u is not None:
        arguments["actuation"] = s, u
    with naming_contacts(system):
        # These come first, as they explain a missing `aux`, which the others would trip over.
        methods = _trace_aux_rates(system, s, u) | {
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
        quaternions_of(system, s.q.size),
        _Label(system._class_name),
        system._has_many_contacts,
    )


def _trace_aux_rates(system: System, s: State, u: Any) -> dict[str, Traced]:
    owner = system._class_name
    if not (size := sum(leaf.size for leaf in jax.tree.leaves(s.aux))):
        if _overrides(system, "aux_rates"):
            raise ValueError(
                f"{owner} defines aux_rates, but the state has no aux. Give State(q, v, aux=...)."
            )
        return {}

    def rates(s: State, u: Array) -> PyTree:
        value = system.aux_rates(s, u)
        return like_aux(f"{owner}.aux_rates", value, s.aux)

    if u is not None:
        traced = Traced.by_content(rates, s, u)
        if traced.degree(-1) and not _overrides(system, "actuation"):
            warnings.warn(
                f"{owner}.aux_rates reads u, and the default actuation applies u as a force too. "
                "Define actuation(self, s, u): return u if that is meant, or else zeros like s.v.",
                stacklevel=2,
            )
        return {"aux_rates": traced}
    # Without a control nothing says how many inputs there are, so the likely numbers are tried.
    errors = []
    for shape in (), (1,), s.v.shape, (size,):
        try:
            zero = np.zeros(shape, s.q.dtype)
            traced = Traced.by_content(lambda s, zero=zero: rates(s, jnp.asarray(zero)), s)
            if not traced.stray_index():
                return {"unforced_aux_rates": traced}
        except (IndexError, TypeError, ValueError) as error:
            errors.append(error)
    raise errors[0] if errors else ValueError(f"{owner}.aux_rates reads beyond an array's end.")


def _overrides(system: System, method: str) -> bool:
    if isinstance(system, Snapshot):
        return method in system.methods or f"unforced_{method}" in system.methods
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
