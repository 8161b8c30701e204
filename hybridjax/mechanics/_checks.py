"""Checks of a model that run before anything is compiled."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics._traced import Traced
from ._space import NEARLY_UNIT
from ._state import State, real_arrays
from ._system import Contact, Friction, System, Transition

_MISSPELLINGS = {
    "contact": "contacts",
    "transition": "transitions",
    "constraint": "constraints",
    "forces": "force",
    "velocity_constraint": "velocity_constraints",
    "aux_rate": "aux_rates",
}


def is_concrete(*values: Any) -> bool:
    """Whether the values are known now, rather than traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def has_friction(contact: Contact | Friction) -> bool:
    """Whether a contact is frictional by its structure, whatever its parameters' values."""
    if isinstance(contact, Friction):
        return True
    literal_zero = isinstance(contact.friction, int | float) and contact.friction == 0
    return contact.slip is not None and not (literal_zero and contact.static_friction is None)


def kinetic_friction(contact: Contact | Friction) -> Any:
    """A contact's coefficient while it slides, as it was given."""
    return contact.coefficient if isinstance(contact, Friction) else contact.friction


def check_state(state: State, role: str = "start") -> None:
    """Raise unless `state` is a single, consistent `State`."""
    if not isinstance(state, State):
        raise TypeError(f"The {role} must be a State(q, v), got {type(state).__name__}.")
    if jnp.ndim(state.q) != jnp.ndim(state.v):
        raise ValueError(
            f"The {role}'s q has shape {jnp.shape(state.q)} but its v has shape "
            f"{jnp.shape(state.v)}. Give one velocity for each coordinate."
        )
    if jnp.ndim(state.q) != 1 or state.q.size == 0 or np.ndim(state.t) or np.ndim(state.mode):
        raise ValueError(
            f"The {role} needs vectors q and v and scalars t and mode, but q has shape "
            f"{jnp.shape(state.q)} and t has shape {np.shape(state.t)}. Use jax.vmap for a batch."
        )


def check_system(system: System) -> None:
    """Raise if the contacts or transitions are malformed, or a known coefficient out of range."""
    if not isinstance(system, System):
        hint = " Call the class to make one." if isinstance(system, type) else ""
        raise TypeError(f"The system must be an instance of System, got {system!r}.{hint}")
    _warn_of_misspellings(type(system))
    contacts = _named("contacts", system, (Contact, Friction))
    _named("transitions", system, (Transition,))
    for name, contact in contacts.items():
        if isinstance(contact, Contact) and not callable(contact.restitution):
            _check_range(name, "restitution", contact.restitution, 1)
        _check_friction(name, contact)


def _check_friction(name: str, contact: Contact | Friction) -> None:
    kinetic, static = kinetic_friction(contact), contact.static_friction
    what = "friction coefficient" if isinstance(contact, Friction) else "friction"
    _check_range(name, what, kinetic, np.inf)
    if static is not None:
        _check_range(name, "static_friction", static, np.inf)
        are_numbers = _is_number(static) and _is_number(kinetic)
        if are_numbers and np.asarray(static).min() < np.asarray(kinetic).min():
            raise ValueError(
                f"The static_friction of contact {name!r} is {static}, below its {what} {kinetic}. "
                "It must be at least that."
            )
    is_smooth = static is None and _is_number(kinetic) and not np.asarray(kinetic).any()
    if contact.slip is None and not is_smooth:
        raise ValueError(
            f"Contact {name!r} has friction but no slip. "
            "Pass slip=lambda s: ..., its tangential velocity."
        )


def _is_number(value: Any) -> bool:
    return not callable(value) and is_concrete(value)


def quaternions_of(system: System, coordinates: int) -> tuple[int, ...]:
    """Where the system's quaternions are, among so many coordinates."""
    starts: Any = system.quaternions
    what = f"{system._class_name}.quaternions"
    if not isinstance(starts, tuple | list) or not all(isinstance(i, Integral) for i in starts):
        raise TypeError(f"{what} must be a tuple of positions in q, such as (3,). Got {starts!r}.")
    starts = sorted(map(int, starts))
    if starts and (starts[0] < 0 or np.any(np.diff([*starts, coordinates]) < 4)):
        raise ValueError(
            f"{what} is {tuple(starts)}, but each takes four entries of its own, and q has "
            f"{coordinates}."
        )
    return tuple(starts)


def check_quaternions(system: System, state: State) -> None:
    """Raise if a quaternion of the state is known to be far from unit length."""
    for i in quaternions_of(system, state.q.size) if is_concrete(state.q) else ():
        quaternion = np.asarray(state.q)[i : i + 4]
        if abs((length := np.linalg.norm(quaternion)) - 1) > NEARLY_UNIT:
            raise ValueError(
                f"The quaternion q[{i}:{i + 4}] = {quaternion} has length {length:.6g}, not 1. "
                "Normalise it. No turn at all is (1, 0, 0, 0)."
            )


def check_coordinates(system: System, state: State) -> None:
    """Raise if the state has more or fewer coordinates or velocities than the system."""
    q, names = state.q, system.coordinates
    turns = len(quaternions_of(system, q.size))
    if state.v.size != q.size - turns:
        remedy = (
            f"Each of {system._class_name}'s quaternions has three velocities, so v needs "
            f"{q.size - turns}."
            if turns
            else "Give one velocity for each coordinate, or declare the system's `quaternions`."
        )
        raise ValueError(
            f"The state's q has shape {q.shape} but its v has shape {state.v.shape}. {remedy}"
        )
    if names is not None and len(names) != len(q):
        raise ValueError(
            f"{system._class_name} has the {len(names)} coordinates {tuple(names)}, "
            f"but q has {len(q)}."
        )


@contextlib.contextmanager
def naming_contacts(system: System) -> Iterator[None]:
    """Explain a failed look-up in a model's code, which is most often in `s.closed`."""
    try:
        yield
    except KeyError as error:
        known = ", ".join(map(repr, system.contacts())) or "none"
        raise ValueError(
            f"{system._class_name} or its control looked up the unknown name {error}. "
            f"The contacts in s.closed are: {known}."
        ) from error


def shaped(what: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """`value` as an array of that shape. A scalar and a vector of one stand for each other."""
    if value is None:
        raise TypeError(f"{what} returned None. Is a return statement missing?")
    array = jnp.asarray(value)
    if array.shape != shape and not (array.size == 1 == np.prod(shape) and array.ndim <= 1):
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise ValueError(f"{what} must {wanted}, but it has shape {array.shape}.")
    return array.reshape(shape).astype(dtype)


def like_aux(what: str, value: PyTree, aux: PyTree) -> PyTree:
    """`value` in the structure and the shapes of `aux`."""
    structure: Any
    old, structure = jax.tree.flatten(aux)
    if value is None:
        raise TypeError(f"{what} returned None. Is a return statement missing?")
    if eqx.is_array(aux) and isinstance(value, list | tuple):
        # Its entries may be scalars and vectors of one alike.
        value = jnp.hstack(value) if jnp.ndim(aux) == 1 else jnp.asarray(value)
    try:
        new = structure.flatten_up_to(real_arrays(what, value, old[0].dtype))
    except ValueError:
        raise ValueError(
            f"{what} is {jax.tree.structure(value)}, but s.aux is {structure}. They must be alike."
        ) from None
    pairs = zip(new, old, strict=True)
    return structure.unflatten([shaped(what, a, b.shape, b.dtype) for a, b in pairs])


def within_bounds(owner: str, function: Traced, coordinates: int) -> Traced:
    """`function`, unless it reads beyond the end of an array."""
    if stray := function.stray_index():
        raise ValueError(
            f"{owner} or its control reads index {stray[0]} of an array of length {stray[1]}. "
            f"Should the start have more than {coordinates} coordinates?"
        )
    return function


def vector(what: str, value: Any, dtype: Any) -> Array:
    """`value` as a scalar or a vector."""
    shape = () if value is None else jnp.asarray(value).shape
    if len(shape) > 1:
        raise ValueError(f"{what} must be a scalar or a vector, not of shape {shape}. Ravel it.")
    return shaped(what, value, shape, dtype)


def per_gap(name: str, what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A contact's coefficient, repeated for each of its gaps."""
    value = jnp.asarray(value)
    value = value.reshape(()) if value.shape == (1,) and not shape else value
    if value.shape not in ((), shape):
        raise ValueError(
            f"The {what} of contact {name!r} has shape {value.shape}, but its gap has shape "
            f"{shape}. Give one value, or one for each gap; use jax.vmap for a batch."
        )
    return jnp.broadcast_to(value, shape)


@functools.cache
def _warn_of_misspellings(cls: type) -> None:
    for wrong, right in _MISSPELLINGS.items():
        if inspect.isfunction(getattr(cls, wrong, None)) and (
            getattr(cls, right) is getattr(System, right)
        ):
            message = f"{cls.__name__}.{wrong} is never called by hybridjax. Did you mean {right}?"
            warnings.warn(message, stacklevel=4)


def check_control(control: Any) -> None:
    """Raise unless `control` is `None` or can be called with one state."""
    if hasattr(control, "period") and not callable(control):
        raise TypeError("This does not take a Sampled control. Pass its `control` instead.")
    if control is not None and not callable(control):
        raise TypeError(f"control must be a function of the state or a Hold, got {control!r}.")
    if inspect.isfunction(control):
        try:
            inspect.signature(control, follow_wrapped=False).bind(None)
        except TypeError:
            raise TypeError(
                "control must take one State: control(s), with s.t, s.q, s.v."
            ) from None


def _named(method: str, system: System, types: tuple[type, ...]) -> Mapping[str, Any]:
    # Equinox would first wrap the method in a module, which takes longer than the call.
    entries = object.__getattribute__(system, method)()
    wanted = " or ".join(kind.__name__ for kind in types)
    if not isinstance(entries, Mapping):
        raise TypeError(f"{method}() must return a dict from names to {wanted}, got {entries!r}.")
    for name, entry in entries.items():
        if not isinstance(name, str) or not isinstance(entry, types):
            raise TypeError(f"{method}() must map names to {wanted}, got {name!r}: {entry!r}.")
    return entries


def _check_range(name: str, what: str, value: Any, highest: float) -> None:
    if _is_number(value) and not np.all((np.asarray(value) >= 0) & (np.asarray(value) <= highest)):
        raise ValueError(f"The {what} of contact {name!r} must lie in [0, {highest}], got {value}.")
