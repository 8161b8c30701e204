"""A `System` traced once into pure functions of a flat `Point`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..numerics._roots import with_finite_slopes
from ..numerics._squares import with_abs_and_sign
from ..numerics._traced import Traced
from ._checks import has_friction, like_aux, naming_contacts, per_gap, shaped, vector, within_bounds
from ._friction import Coulomb
from ._layout import Layout
from ._sampled import Sampled, unsampled
from ._space import normalised
from ._state import Point, Space, State, in_precision, with_keys, without_keys
from ._system import Contact, Friction, System, Transition

Feedback = Callable[[State], Any]


class Model(eqx.Module):
    """What the solvers see of a system. Its leaves are the parameters that the system uses.

    Every function takes one `Point`.

    Attributes:
        lagrangian: A scalar.
        force: The non-conservative force plus the actuation of the input.
        constraints: The holonomic constraints, then a zero for each constraint on velocities.
        velocity_constraints: Those on velocities, a vector.
        aux_rates: The time derivative of `Point.aux`; `None` if the model has no such states.
        gaps: All gaps, in one vector.
        restitution: One coefficient for each gap. `restitution_of` has safer derivatives.
        friction: The slips, loads and coefficients of friction.
        guards: The transitions' guards, then the switches' margins, in one vector.
        allowed: The transitions' `when`, a vector of booleans.
        resets: For each transition, the `Point` after it.
        switches: The `Switches`, if `with_switches` has located any.
    """

    lagrangian: Traced
    force: Traced
    constraints: Traced
    velocity_constraints: Traced
    aux_rates: Any
    gaps: Traced
    restitution: Traced
    friction: Coulomb
    guards: Traced
    allowed: Traced
    resets: tuple[Traced, ...]
    switches: Any
    layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        like: Point,
        feedback: Feedback | Sampled | None = None,
        slip_events: bool = False,
    ) -> None:
        """Trace and check `system` on points shaped like `like`.

        The input is `feedback(s)` if that is given, and otherwise `Point.u` unless it is empty.
        A `Sampled` feedback is read at every point.
        With `slip_events`, sticking and slipping are events, and friction's kinks are located.
        """
        dtype = like.q.dtype
        system, control = in_precision((system, unsampled(feedback)[0]), dtype)
        aux = like.space.like_aux(like.aux)
        example = State(like.q, like.v, memory=with_keys(like.memory), aux=aux)
        layout = layout_of(system, example)
        self.layout = layout = layout.with_slip_events() if slip_events else layout
        contacts = {n: c for n, c in system.contacts().items() if isinstance(c, Contact)}
        transitions = system.transitions()
        owner = system._class_name

        def lagrangian(s: State) -> Array:
            return shaped(f"{owner}.lagrangian", system.lagrangian(s), (), dtype)

        def force(x: Point) -> Array:
            s = layout.state(x)
            total = shaped(f"{owner}.force", system.force(s), s.v.shape, dtype)
            if control is None and x.u.size == 0:
                return total
            u = applied(x)
            what = f"{owner}.actuation of a control of shape {u.shape}"
            return total + shaped(what, system.actuation(s, u), s.v.shape, dtype)

        def applied(x: Point) -> Array:
            return x.u if control is None else jnp.asarray(control(layout.state(x)))

        def aux_rates(x: Point) -> Array:
            return _join(jax.tree.leaves(system.aux_rates(layout.state(x), applied(x))), dtype)

        def constraints(s: State) -> Array:
            return _join([system.constraints(s), np.zeros(layout.velocity_constraints)], dtype)

        def restitution(s: State) -> Array:
            given = {n: c.restitution for n, c in contacts.items()}
            values = {n: e(s) if callable(e) else e for n, e in given.items()}
            return _join(
                [per_gap(n, "restitution", values[n], k) for n, k in layout.contacts], dtype
            )

        def gaps(s: State) -> Array:
            return _join([contact.gap(s) for contact in contacts.values()], dtype)

        def guards(s: State) -> Array:
            return _join([_guard(n, t, s) for n, t in transitions.items()], dtype)

        def allowed(s: State) -> Array:
            return _join([_when(n, t, s) for n, t in transitions.items()], bool)

        def of_point(function: Callable[[Point], Any]) -> Traced:
            with naming_contacts(system):
                return with_abs_and_sign(within_bounds(owner, Traced(function, like), like.q.size))

        def traced(function: Callable[[State], Any]) -> Traced:
            return of_point(lambda x: function(layout.state(x)))

        def reset(name: str) -> Traced:
            return of_point(lambda x: _reset(name, transitions[name], layout.state(x), x))

        moving, self.switches = moving_leaves(like), None
        self.lagrangian = with_finite_slopes(traced(lagrangian), like, moving, is_potential=True)
        # Forces and rates drive `v` and `aux`, which are the moving leaves but `q` and `t`.
        driven = [False, True, False, *moving[3:]]
        self.force = with_finite_slopes(of_point(force), like, moving, False, driven)
        self.constraints = traced(constraints)
        self.velocity_constraints = traced(lambda s: _join([system.velocity_constraints(s)], dtype))
        self.aux_rates = layout.space.aux and with_finite_slopes(
            of_point(aux_rates), like, moving, False, driven
        )
        self.gaps = traced(gaps)
        with naming_contacts(system):
            self.friction = Coulomb(system.contacts(), layout, like)
        self.guards = traced(guards)
        self.allowed = traced(allowed)
        self.resets = tuple(reset(name) for name in transitions)
        self.restitution = traced(restitution)
        _check_dependence(owner, self, like)

    @property
    def crossings(self) -> int:
        """The length of `guards`, and so the number of the integrator's first guard."""
        return len(self.resets) + (0 if self.switches is None else 2 * self.switches.count)

    @property
    def restitution_varies(self) -> bool:
        """Whether a restitution is a function of the state."""
        return any(self.restitution.degree(i) for i in range(len(self.restitution.jaxpr.invars)))

    def has_valid_restitution(self, x: Point) -> Bool[Array, ""] | bool:
        """Whether all lie in [0, 1]. Functions of the state are checked only at their impacts."""
        values = self.restitution(x)
        return self.restitution_varies or jnp.all((values >= 0) & (values <= 1))

    @property
    def is_quadratic(self) -> bool:
        """Whether the mass matrix is known not to depend on the velocities."""
        return self.lagrangian.degree(Point._fields.index("v")) <= 2


def reads(function: Traced, field: str) -> bool:
    """Whether a function of a `Point` depends on one of the fields before `memory`."""
    return function.degree(Point._fields.index(field)) > 0


def reads_aux(model: Model, function: Traced) -> bool:
    """Whether a function of a `Point` depends on `aux`, which is its last leaf."""
    return model.layout.space.aux is not None and function.degree(-1) > 0


def moving_leaves(x: Point) -> list[bool]:
    """For each leaf, whether it changes during a step: those of `q`, `v`, `t` and `aux` do."""
    fixed = len(jax.tree.leaves(x._replace(aux=None))) - 3
    return [True] * 3 + [False] * fixed + [True] * (x.aux is not None)


def _check_dependence(owner: str, model: Model, like: Point) -> None:
    """Raise if a function reads more of the state than the equations of motion allow."""
    for what, function in (("gaps", model.gaps), ("constraints", model.constraints)):
        if reads(function, "v"):
            raise ValueError(
                f"The {what} of {owner} depend on s.v, but they may depend only on q, t, mode and "
                "memory. Use velocity_constraints or a Transition for a condition on velocities."
            )
    for what in ("lagrangian", "gaps", "constraints", "velocity_constraints", "slips"):
        if reads_aux(model, getattr(model.friction if what == "slips" else model, what)):
            raise ValueError(
                f"s.aux appears in the {what} of {owner}. It acts only through forces, controls, "
                "coefficients, guards and resets; make anything else a coordinate."
            )

    def slopes(x: Point) -> Array:
        return jax.jacfwd(lambda v: model.velocity_constraints(x._replace(v=v)))(x.v)

    if model.velocity_constraints.degree(1) > 1 and reads(Traced(slopes, like), "v"):
        raise ValueError(
            f"The velocity_constraints of {owner} are not affine in s.v. Write each as "
            "A(q, t) @ v + b(q, t), with no norm, product or comparison of velocities."
        )


def layout_of(system: System, state: State) -> Layout:
    """The static structure of `system`, found from the shapes of its functions at such a state."""
    entries, transitions = system.contacts(), system.transitions()
    contacts = {name: c for name, c in entries.items() if isinstance(c, Contact)}
    sliders = {name: c for name, c in entries.items() if isinstance(c, Friction)}

    def loads(s: State, gaps: list[Array]) -> list[Array]:
        closed = {name: gap <= 0 for name, gap in zip(contacts, gaps, strict=True)}
        s = s.replace(closed=closed | dict.fromkeys(sliders, True))
        return [vector(f"The load of {n!r}", c.load(s, s.v), s.q.dtype) for n, c in sliders.items()]

    def sizes(s: State) -> tuple[list[Array], list[Array]]:
        s, dtype = s.replace(closed=dict.fromkeys(entries, False)), s.q.dtype
        gaps = [vector(f"The gap of contact {n!r}", c.gap(s), dtype) for n, c in contacts.items()]
        kinds = "constraints", "velocity_constraints"
        return gaps, [
            vector(f"{system._class_name}.{k}", getattr(system, k)(s), dtype) for k in kinds
        ]

    with naming_contacts(system):
        gaps, (holonomic, on_velocities) = jax.eval_shape(sizes, state)
        load_shapes = tuple(load.shape for load in jax.eval_shape(loads, state, gaps))
    names = system.coordinates
    layout = Layout(
        dimension=state.v.shape[0],
        contacts=tuple((name, gap.shape) for name, gap in zip(contacts, gaps, strict=True)),
        sliders=tuple(sliders),
        frictional=tuple(name for name, c in entries.items() if has_friction(c)),
        transitions=tuple(transitions),
        terminal=tuple(name for name, t in transitions.items() if t.terminal),
        constraints=holonomic.size + on_velocities.size,
        coordinates=None if names is None else tuple(names),
        velocity_constraints=on_velocities.size,
        space=Space.of(system.quaternions, state.aux),
        loads=load_shapes,
    )
    if clashes := {name for name in transitions if layout.events.count(name) > 1}:
        raise ValueError(f"Transition {clashes.pop()!r} has a contact event's name. Rename it.")
    return layout


def point_of(
    state: State, closed: Bool[Array, " gaps"], u: Array | None = None, quaternions: Any = ()
) -> Point:
    """`state` as a `Point` in the precision of its `q`, with the system's `quaternions` normalised.

    Without `u` there is no held input.
    """
    dtype, space = state.q.dtype, Space.of(quaternions, state.aux)
    x = Point(
        q=jnp.asarray(state.q, dtype),
        v=jnp.asarray(state.v, dtype),
        t=jnp.asarray(state.t, dtype),
        mode=jnp.asarray(state.mode, jnp.int32),
        closed=jnp.asarray(closed, bool),
        u=jnp.zeros(0, dtype) if u is None else jnp.asarray(u, dtype),
        memory=in_precision(jax.tree.map(jnp.asarray, without_keys(state.memory)), dtype),
        aux=space.aux and _join(jax.tree.leaves(state.aux), dtype),
        space=space,
    )
    return normalised(x)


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
    if x.aux is not None:
        aux = like_aux(f"The aux after {what}", after.aux, s.aux)
        x = x._replace(aux=_join(jax.tree.leaves(aux), x.aux.dtype))
    x = x._replace(
        q=like("q", after.q, x.q),
        v=like("v", after.v, x.v),
        mode=like("mode", after.mode, x.mode),
        memory=jax.tree.map(functools.partial(like, "memory"), memory, x.memory),
    )
    return normalised(x)
