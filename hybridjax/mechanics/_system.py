"""The classes that a model is written with."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._pen import Pen
from ._state import State


class Contact(eqx.Module):
    """A unilateral contact, or many of one kind.

    It raises the events `"<name>.impact"`, `"<name>.close"` and `"<name>.release"`.

    Attributes:
        gap: `gap(s) >= 0`, a scalar or a vector. It may depend on `q`, `t`, `mode` and `memory`.
        restitution: Newton's coefficient, in [0, 1]; one value, or one for each gap. Or a function
            `restitution(s)` that gives them, which is read just before an impact.
        friction: Coulomb's coefficient: one value, one for each gap, or a function `friction(s)`
            that returns either.
        slip: `slip(s)`, the tangential velocity, with one or two components for each gap.
            Needed when there is friction.
        static_friction: The coefficient while the contact sticks, if that is above `friction`;
            given in the same ways. An impact uses `friction`, read just before it.
    """

    gap: Callable[[State], ArrayLike]
    restitution: Any = 0.0
    friction: Any = 0.0
    slip: Callable[[State], ArrayLike] | None = None
    static_friction: Any = eqx.field(default=None, kw_only=True)


class Friction(eqx.Module):
    """A frictional contact that never opens, such as a wheel on the ground.

    Attributes:
        slip: `slip(s)`, the tangential velocity, with one or two components.
        coefficient: Coulomb's coefficient, or a function `coefficient(s)`.
        load: `load(s, acceleration)`, the normal force. It is clipped at zero.
        static_friction: The coefficient while the contact sticks, if that is above `coefficient`;
            a number or a function.
    """

    slip: Callable[[State], ArrayLike]
    coefficient: Any
    load: Callable[[State, Array], ArrayLike]
    static_friction: Any = eqx.field(default=None, kw_only=True)


class Transition(eqx.Module):
    """An event of the model's own. It is logged under its name.

    Attributes:
        guard: The transition fires when the scalar `guard(s)` falls through zero. A guard that
            starts at zero, or that a reset carries across zero, does not fire.
        reset: `reset(s) -> State`. It may change `q`, `v`, `mode` and `memory`, keeping shapes.
        when: `when(s)`, a boolean that must also hold at that instant.
        terminal: Whether the run ends, successfully, after the reset.
    """

    guard: Callable[[State], ArrayLike]
    reset: Callable[[State], State] | None = None
    when: Callable[[State], ArrayLike] | None = None
    terminal: bool = eqx.field(static=True, default=False)


class System(eqx.Module):
    """The base class of models. Only `lagrangian` is required.

    A field annotated `float` is a parameter: it is stored as an array, so it can be
    differentiated and batched, and a new value never recompiles. Fields may also be arrays or
    other modules.

    Attributes:
        coordinates: Optional names of the coordinates, for summaries and plots. Set it as a
            class attribute, without an annotation: `coordinates = ("x", "angle")`.
        quaternions: Where in `q` unit quaternions (w, x, y, z) begin; a class attribute too. With
            `quaternions = (3,)`, `q[3:7]` is one, and `v[3:6]` is its angular velocity in the body.
            So `v` is shorter than `q`. Forces are as long as `v`, with torques in the body.
    """

    coordinates: ClassVar[tuple[str, ...] | None] = None
    quaternions: ClassVar[tuple[int, ...]] = ()

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, _field_as_parameter(self, field))

    def lagrangian(self, s: State) -> Float[Array, ""]:
        """Kinetic minus potential energy. Its Hessian in `v` must be positive definite."""
        raise NotImplementedError(f"{type(self).__name__} must define lagrangian(self, s).")

    def force(self, s: State) -> Float[Array, " n"]:
        """The non-conservative generalised force. It may depend on `s.closed` and `s.aux`."""
        return jnp.zeros_like(s.v)

    def actuation(self, s: State, u: Array) -> Float[Array, " n"]:
        """The generalised force of the input `u`."""
        return u

    def constraints(self, s: State) -> Float[Array, " c"]:
        """Independent holonomic constraints, which are zero at all times."""
        return jnp.zeros(0, s.q.dtype)

    def velocity_constraints(self, s: State) -> Float[Array, " c"]:
        """Independent constraints on the velocities, such as rolling, which are zero at all times.

        They must be affine in `s.v`. Their forces do no virtual work (Lagrange-d'Alembert).
        """
        return jnp.zeros(0, s.q.dtype)

    def aux_rates(self, s: State, u: Array) -> PyTree:
        """The time derivative of `s.aux`, shaped like it. Without a control, `u` is zero."""
        raise NotImplementedError(
            f"The state has aux, so {self._class_name} must define aux_rates(self, s, u). "
            "Keep what only resets change in memory."
        )

    def contacts(self) -> Mapping[str, Contact | Friction]:
        """The contacts, by name."""
        return {}

    def transitions(self) -> Mapping[str, Transition]:
        """The transitions, by name."""
        return {}

    def draw(self, s: State, pen: Pen) -> None:
        """Draw the model in that state, for `plot.animate`. It is never traced, so `if` works."""
        raise NotImplementedError(
            f"To be shown, {type(self).__name__} must define draw(self, s, pen), with calls such "
            "as pen.ground() and pen.disc((0, s.q[0]), 0.1)."
        )

    @property
    def _has_many_contacts(self) -> bool:
        """Whether fixed steps are best taken by `Rattle`, as for a robot's colliding shapes."""
        return False

    @property
    def _input_clip(self) -> Float[np.ndarray, "2 inputs"] | None:
        """The lowest and the highest `u`, if `actuation` clips it, as a robot's does."""
        return None

    @property
    def _class_name(self) -> str:
        """What messages call the model."""
        return type(self).__name__


def with_parameters(tree: PyTree) -> PyTree:
    """`tree` with every Python float, and every field annotated `float`, as an array.

    NumPy arrays keep their precision whether or not `configure` has been called yet.
    """
    if isinstance(tree, float):
        return np.asarray(tree)
    if isinstance(tree, np.ndarray | jax.Array):
        return tree
    if isinstance(tree, eqx.Module):
        integers = [name for name in _real_fields(type(tree)) if _is_integral(getattr(tree, name))]
        if integers:
            reals = [1.0 * getattr(tree, name) for name in integers]
            tree = eqx.tree_at(lambda m: [getattr(m, name) for name in integers], tree, reals)

    def is_inner_module(node: Any) -> bool:
        return isinstance(node, eqx.Module) and node is not tree

    def convert(node: Any) -> Any:
        return with_parameters(node) if isinstance(node, float) or is_inner_module(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_inner_module)


@functools.cache
def _real_fields(cls: Any) -> tuple[str, ...]:
    return tuple(
        field.name
        for field in dataclasses.fields(cls)
        if field.type in (float, "float", float | None, "float | None")
        and not field.metadata.get("static")
    )


def _is_integral(value: Any) -> bool:
    return isinstance(value, int) or (eqx.is_array(value) and value.dtype.kind in "iu")


def _field_as_parameter(system: System, field: dataclasses.Field) -> Any:
    value = getattr(system, field.name)
    if field.name in _real_fields(type(system)):
        if isinstance(value, str):
            raise TypeError(f"{type(system).__name__}.{field.name} must be a number: {value!r}.")
        if isinstance(value, list | tuple):
            value = jnp.asarray(value)
        if _is_integral(value):
            value = 1.0 * value
    return with_parameters(value)
