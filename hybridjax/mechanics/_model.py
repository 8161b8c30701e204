"""A `System` traced once into pure functions of a flat `Point`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..numerics._roots import with_finite_slopes
from ..numerics._traced import Traced
from ._checks import has_friction, naming_contacts, per_gap, shaped, vector, within_bounds
from ._friction import Coulomb
from ._layout import Layout
from ._state import Point, State, in_precision, with_keys, without_keys
from ._system import Contact, Friction, System, Transition

Feedback = Callable[[State], Any]


class Model(eqx.Module):
    """What the solvers see of a system. Its leaves are the parameters that the system uses.

    Every function takes one `Point`.

    Attributes:
        lagrangian: A scalar.
        force: The non-conservative force plus the actuation of the input.
        constraints: The holonomic constraints, a vector.
        gaps: All gaps, in one vector.
        restitution: One coefficient for each gap.
        friction: The slips, loads and coefficients of friction.
        guards: The transitions' guards, then the switches' margins, in one vector.
        allowed: The transitions' `when`, a vector of booleans.
        resets: For each transition, the `Point` after it.
        switches: The `Switches`, if `with_switches` has located any.
    """

    lagrangian: Traced
    force: Traced
    constraints: Traced
    gaps: Traced
    restitution: Float[Array, " gaps"]
    friction: Coulomb
    guards: Traced
    allowed: Traced
    resets: tuple[Traced, ...]
    switches: Any
    layout: Layout = eqx.field(static=True)

    def __init__(self, system: System, like: Point, feedback: Feedback | None = None) -> None:
        """Trace and check `system` on points shaped like `like`.

        The input is `feedback(s)` if that is given, and otherwise `Point.u` unless it is empty.
        """
        dtype = like.q.dtype
        system, feedback = in_precision((system, feedback), dtype)
        self.layout = layout = layout_of(system, like.q, like.memory)
        contacts = {n: c for n, c in system.contacts().items() if isinstance(c, Contact)}
        transitions = system.transitions()
        owner = system._class_name

        def lagrangian(s: State) -> Array:
            return shaped(f"{owner}.lagrangian", system.lagrangian(s), (), dtype)

        def force(x: Point) -> Array:
            s = layout.state(x)
            total = shaped(f"{owner}.force", system.force(s), s.q.shape, dtype)
            if feedback is None and x.u.size == 0:
                return total
            u = x.u if feedback is None else jnp.asarray(feedback(s))
            what = f"{owner}.actuation of a control of shape {u.shape}"
            return total + shaped(what, system.actuation(s, u), s.q.shape, dtype)

        def gaps(s: State) -> Array:
            return _join([contact.gap(s) for contact in contacts.values()], dtype)

        def guards(s: State) -> Array:
            return _join([_guard(n, t, s) for n, t in transitions.items()], dtype)

        def allowed(s: State) -> Array:
            return _join([_when(n, t, s) for n, t in transitions.items()], bool)

        def of_point(function: Callable[[Point], Any]) -> Traced:
            with naming_contacts(system):
                return within_bounds(owner, Traced(function, like), like.q.size)

        def traced(function: Callable[[State], Any]) -> Traced:
            return of_point(lambda x: function(layout.state(x)))

        def reset(name: str) -> Traced:
            return of_point(lambda x: _reset(name, transitions[name], layout.state(x), x))

        moving, self.switches = moving_leaves(like), None
        self.lagrangian = with_finite_slopes(traced(lagrangian), like, moving, is_potential=True)
        self.force = with_finite_slopes(of_point(force), like, moving, is_potential=False)
        self.constraints = traced(lambda s: _join([system.constraints(s)], dtype))
        self.gaps = traced(gaps)
        with naming_contacts(system):
            self.friction = Coulomb(system.contacts(), layout, like)
        self.guards = traced(guards)
        self.allowed = traced(allowed)
        self.resets = tuple(reset(name) for name in transitions)
        self.restitution = _join(
            [per_gap(n, "restitution", contacts[n].restitution, s) for n, s in layout.contacts],
            dtype,
        )
        for what, function in (("gaps", self.gaps), ("constraints", self.constraints)):
            if reads(function, "v"):
                raise ValueError(
                    f"The {what} of {owner} depend on s.v, but they may depend only on q, t, "
                    "mode and memory. Use a Transition for a condition on velocities."
                )

    @property
    def crossings(self) -> int:
        """The length of `guards`, and so the number of the integrator's first guard."""
        return len(self.resets) + (0 if self.switches is None else 2 * self.switches.count)

    @property
    def is_quadratic(self) -> bool:
        """Whether the mass matrix is known not to depend on the velocities."""
        return self.lagrangian.degree(Point._fields.index("v")) <= 2


def reads(function: Traced, field: str) -> bool:
    """Whether a function of a `Point` depends on a field (any but `memory`)."""
    return function.degree(Point._fields.index(field)) > 0


def moving_leaves(x: Point) -> list[bool]:
    """For each leaf, whether it changes during a step: those of `q`, `v` and `t` do."""
    return [i < 3 for i in range(len(jax.tree.leaves(x)))]


def layout_of(system: System, q: Float[Array, " n"], memory: PyTree) -> Layout:
    """The static structure of `system`, found from the shapes of its functions."""
    entries, transitions = system.contacts(), system.transitions()
    contacts = {name: c for name, c in entries.items() if isinstance(c, Contact)}

    def sizes(q: Array, memory: PyTree) -> tuple[list[Array], Array]:
        zero = jnp.zeros((), q.dtype)
        s = State(q, q, zero, zero.astype(int), dict.fromkeys(entries, zero > 0), with_keys(memory))
        gaps = [vector(f"The gap of contact {n!r}", c.gap(s), q.dtype) for n, c in contacts.items()]
        return gaps, vector(f"{system._class_name}.constraints", system.constraints(s), q.dtype)

    with naming_contacts(system):
        gaps, constraints = jax.eval_shape(sizes, q, memory)
    names = system.coordinates
    layout = Layout(
        dimension=q.shape[0],
        contacts=tuple((name, gap.shape) for name, gap in zip(contacts, gaps, strict=True)),
        sliders=tuple(name for name, c in entries.items() if isinstance(c, Friction)),
        frictional=tuple(name for name, c in entries.items() if has_friction(c)),
        transitions=tuple(transitions),
        terminal=tuple(name for name, t in transitions.items() if t.terminal),
        constraints=constraints.size,
        coordinates=None if names is None else tuple(names),
    )
    if clashes := {name for name in transitions if layout.events.count(name) > 1}:
        raise ValueError(f"Transition {clashes.pop()!r} has a contact event's name. Rename it.")
    return layout


def point_of(state: State, closed: Bool[Array, " gaps"], u: Array | None = None) -> Point:
    """`state` as a `Point` in the precision of its `q`. Without `u` there is no held input."""
    dtype = state.q.dtype
    return Point(
        q=jnp.asarray(state.q, dtype),
        v=jnp.asarray(state.v, dtype),
        t=jnp.asarray(state.t, dtype),
        mode=jnp.asarray(state.mode, jnp.int32),
        closed=jnp.asarray(closed, bool),
        u=jnp.zeros(0, dtype) if u is None else jnp.asarray(u, dtype),
        memory=in_precision(jax.tree.map(jnp.asarray, without_keys(state.memory)), dtype),
    )


def _join(parts: list[Any], dtype: Any) -> Array:
    flat = [jnp.asarray(part).astype(dtype).ravel() for part in parts]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype)


def _guard(name: str, transition: Transition, s: State) -> Array:
    value = transition.guard(s)
    if value is not None and jnp.asarray(value).dtype == bool:
        raise TypeError(
            f"The guard of transition {name!r} is a boolean. "
            "Return a number that falls through zero, and put conditions in `when`."
        )
    return shaped(f"The guard of transition {name!r}", value, (), s.q.dtype)


def _when(name: str, transition: Transition, s: State) -> Array:
    value = True if transition.when is None else transition.when(s)
    if value is not None and eqx.is_inexact_array(jnp.asarray(value)):
        raise TypeError(
            f"The `when` of transition {name!r} is a number. Return a comparison, such as x > 0."
        )
    return shaped(f"The `when` of transition {name!r}", value, (), bool)


def _reset(name: str, transition: Transition, s: State, x: Point) -> Point:
    if transition.reset is None:
        return x
    after = transition.reset(s)
    what = f"the reset of transition {name!r}"
    if not isinstance(after, State):
        raise TypeError(f"The result of {what} must be a State, such as s.replace(v=...).")
    new, old = map(jax.tree.structure, (after.memory, s.memory))
    if new != old:  # type: ignore[operator]
        raise ValueError(
            f"The memory after {what} is {new}, but the start's "
            f"is {old}. Give the start the same structure, and write "
            "the reset as s.replace(...)."
        )

    def like(field: str, new: Any, old: Array) -> Array:
        if eqx.is_inexact_array(jnp.asarray(new)) and not eqx.is_inexact_array(old):
            raise TypeError(
                f"The {field} after {what} is real where the start's is {old.dtype}. "
                "Start it as a float, such as 0.0."
            )
        return shaped(f"The {field} after {what}", new, old.shape, old.dtype)

    memory = without_keys(after.memory)
    return x._replace(
        q=like("q", after.q, x.q),
        v=like("v", after.v, x.v),
        mode=like("mode", after.mode, x.mode),
        memory=jax.tree.map(functools.partial(like, "memory"), memory, x.memory),
    )
