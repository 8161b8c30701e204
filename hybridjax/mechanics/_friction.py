"""The frictional side of a model's contacts, traced into functions of a flat `Point`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..numerics._interpreter import unlocated
from ..numerics._roots import with_finite_slopes
from ..numerics._squares import with_abs_and_sign
from ..numerics._traced import Traced
from ._checks import has_friction, kinetic_friction, per_gap, vector
from ._layout import Layout
from ._state import Point, State
from ._system import Contact, Friction


class Patch(NamedTuple):
    """The points of one named contact.

    Attributes:
        name: The contact's name.
        shape: That of its gap or load.
        slip: The shape of its slip, or `None` without friction.
    """

    name: str
    shape: tuple[int, ...]
    slip: tuple[int, ...] | None

    @property
    def points(self) -> int:
        """How many there are."""
        return math.prod(self.shape)

    @property
    def components(self) -> int:
        """The directions of slip at each: none, one in the plane, or two in space."""
        return 0 if self.slip is None else math.prod(self.slip) // max(self.points, 1)


class FrictionMode(NamedTuple):
    """What friction does at each contact point. While this holds, the motion is smooth.

    A point with the normal force N feels -μ N `heading`, plus the multipliers of its `basis` rows.

    Attributes:
        loaded: The points that are pressed on their surface. The others feel no friction.
        stuck: Those of them that do not slip.
        basis: Independent components of their slips, which are held as constraints on velocities.
        heading: The direction of a sliding point's slip. A redundant component of a stuck one has
            its share of the bound here, and the other components have zero.
        borne: The normal force on each redundant gap. The independent ones bear the rest.
        speed_scale: The slip that the forces at the last event would give each point in a step.
            A point at rest has no speed of its own to measure rounding errors by.
        slick: The stuck points whose cone has no width. They happen not to slip, but nothing
            holds them, so they have no `basis` rows.
    """

    loaded: Bool[Array, " points"]
    stuck: Bool[Array, " points"]
    basis: Bool[Array, "points width"]
    heading: Float[Array, "points width"]
    borne: Float[Array, " gaps"]
    speed_scale: Float[Array, " points"]
    slick: Bool[Array, " points"]

    @classmethod
    def free(cls, friction: "Coulomb", x: Point) -> "FrictionMode":
        """No friction anywhere."""
        zeros = jnp.zeros(friction.in_use.shape, x.q.dtype)
        none, borne = zeros != 0, jnp.zeros(x.closed.shape, x.q.dtype)
        return cls(none[:, 0], none[:, 0], none, zeros, borne, zeros[:, 0], none[:, 0])

    @property
    def sliding(self) -> Bool[Array, " points"]:
        """The points that slip under a load."""
        return self.loaded & ~self.stuck


class Coulomb(eqx.Module):
    """Friction at every contact point: the gaps, then the points of `Friction` contacts.

    Attributes:
        slips: Of a `Point`, a row for each contact point, padded with zeros.
        loads: Of a `Point` and an acceleration, the normal forces of the `Friction` contacts.
        kinetic: Of a `Point`, each contact point's coefficient while it slides, and in an impact.
        static: Likewise while it sticks, never below `kinetic`; `None` if no contact has its own.
        patches: The contacts, in the order of the rows.
    """

    slips: Traced
    loads: Traced
    kinetic: Traced
    static: Traced | None
    patches: tuple[Patch, ...] = eqx.field(static=True)

    def __init__(
        self, entries: Mapping[str, Contact | Friction], layout: Layout, like: Point
    ) -> None:
        dtype = like.q.dtype
        contacts: dict[str, Any] = dict(entries)

        def load(name: str, s: State, acceleration: Array) -> Array:
            return vector(f"The load of {name!r}", contacts[name].load(s, acceleration), dtype)

        def slip(name: str, s: State) -> Array:
            if (value := contacts[name].slip(s)) is None:
                raise TypeError(f"The slip of {name!r} is None. Is a return statement missing?")
            return jnp.asarray(value, dtype)

        def patch(name: str) -> Patch:
            shape = dict([*layout.contacts, *zip(layout.sliders, layout.loads, strict=True)])[name]
            if not has_friction(contacts[name]):
                return Patch(name, shape, None)
            found = jax.eval_shape(lambda x: slip(name, layout.state(x)), like)
            return _checked(Patch(name, shape, found.shape))

        self.patches = patches = tuple(map(patch, [*dict(layout.contacts), *layout.sliders]))
        width = max((p.components for p in patches), default=0)

        def slips(x: Point) -> Array:
            rows = [jnp.zeros((0, width), dtype)]
            for p in patches:
                values = slip(p.name, layout.state(x)) if p.components else jnp.zeros(0, dtype)
                padding = (0, 0), (0, width - p.components)
                rows.append(jnp.pad(values.reshape(p.points, p.components), padding))
            return jnp.concatenate(rows)

        def loads(x: Point, acceleration: Array) -> Array:
            parts = [load(name, layout.state(x), acceleration).ravel() for name in layout.sliders]
            return jnp.concatenate([x.q[:0], *parts])

        def at_points(what: str, given: dict[str, Any], x: Point) -> Array:
            parts = [_coefficient(p, what, given[p.name], layout, x) for p in patches]
            return jnp.concatenate([x.q[:0], *parts])

        sliding = {name: kinetic_friction(contact) for name, contact in contacts.items()}
        sticking = {name: contact.static_friction for name, contact in contacts.items()}

        def kinetic(x: Point) -> Array:
            return at_points("friction", sliding, x)

        def static(x: Point) -> Array:
            own, least = at_points("static_friction", sticking, x), kinetic(x)
            given = np.repeat([sticking[p.name] is not None for p in patches], counts)
            # The larger of the two does not jump, so this comparison is no switch.
            return jnp.where(given & ~unlocated(jnp.less)(own, least), own, least)

        counts = [p.points for p in patches]
        self.slips = with_abs_and_sign(Traced(slips, like))
        self.loads = _repaired(Traced(loads, like, like.v), (like, like.v))
        self.kinetic = _repaired(Traced(kinetic, like), like)
        has_static = any(value is not None for value in sticking.values())
        self.static = _repaired(Traced(static, like), like) if has_static else None

    def coefficients(self, x: Point, still: Bool[Array, " points"] | bool) -> Array:
        """Each point's coefficient at `x`: the static one where its slip is `still` zero."""
        if self.static is None:
            return self.kinetic(x)
        return jnp.where(still, self.static(x), self.kinetic(x))

    @property
    def components(self) -> tuple[int, ...]:
        """The number of directions of slip at each contact point."""
        return tuple(p.components for p in self.patches for _ in range(p.points))

    @property
    def in_use(self) -> Bool[np.ndarray, "points width"]:
        """The entries of `slips` that are no padding."""
        counts = np.array(self.components, int)
        return np.arange(counts.max(initial=0)) < counts[:, None]

    @property
    def rough(self) -> Int[np.ndarray, " rough"]:
        """The points that have friction."""
        return np.flatnonzero(self.components)

    @property
    def spatial(self) -> Int[np.ndarray, " spatial"]:
        """The points whose slip has two components."""
        return np.flatnonzero(np.equal(self.components, 2))

    @property
    def varies_with_speed(self) -> bool:
        """Whether a coefficient or a load depends on the velocities."""
        return any(f.degree(Point._fields.index("v")) > 0 for f in (self.kinetic, self.loads))

    def rows(self, x: Point) -> Float[Array, "points width n"]:
        """W = ∂slips/∂v, which is also the direction of each force of friction."""
        return jax.jacfwd(lambda v: self.slips(x._replace(v=v)))(x.v)

    def by_contact(self, values: Shaped[Array, " points"], rough: bool) -> dict[str, Array]:
        """A value for each point, grouped by contact: all of them, or only the `rough` ones."""
        return {
            p.name: part.reshape(p.shape)
            for p, part in self._parts(values)
            if p.slip is not None or not rough
        }

    def like_slips(self, values: Float[Array, "points width"]) -> dict[str, Array]:
        """A tangential vector for each point, in the shape of each frictional contact's slip."""
        return {
            p.name: part[..., : p.components].reshape(p.slip)
            for p, part in self._parts(values)
            if p.slip is not None
        }

    def _parts(self, values: Array) -> list[tuple[Patch, Array]]:
        parts, start = [], 0
        for patch in self.patches:
            parts.append((patch, values[start : start + patch.points]))
            start += patch.points
        return parts


def _repaired(function: Traced, like: Any) -> Traced:
    """With finite slopes, which a law in the norm of a slip would lack while it sticks."""
    moving = [eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(like)]
    return with_finite_slopes(with_abs_and_sign(function), like, moving, is_potential=False)


def _coefficient(patch: Patch, what: str, given: Any, layout: Layout, x: Point) -> Array:
    """A coefficient that is a number, a function or absent, for each point of a patch."""
    value = given(layout.state(x)) if callable(given) else 0 if given is None else given
    if value is None:
        raise TypeError(f"The {what} of {patch.name!r} is None. Is a return statement missing?")
    return per_gap(patch.name, what, value, patch.shape).astype(x.q.dtype).ravel()


def _checked(patch: Patch) -> Patch:
    allowed = [patch.shape, (*patch.shape, 1), (*patch.shape, 2)]
    if patch.slip not in allowed + [(), (2,)] * (patch.points == 1):
        raise ValueError(
            f"The slip of contact {patch.name!r} has shape {patch.slip}, but it needs one or two "
            f"components for each point: shape {allowed[0]} or {allowed[2]}."
        )
    return patch
