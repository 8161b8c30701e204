"""A robot from a file, as a `System`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler.formulas._primitive import call, evaluate
from ..mechanics._checks import is_concrete
from ..mechanics._layout import check_known
from ..mechanics._pen import Pen
from ..mechanics._state import State
from ..mechanics._system import Contact, Friction, System
from ._collisions import BETWEEN_LINKS, RESTING, Patch
from ._description import RobotWarning, listed
from ._looks import draw
from ._structure import Ranges, Structure

_TO_GET_ENTRIES = {
    "friction": "Pass a friction above 0 to load_robot, and ground=True if no shapes may touch",
    "restitution": "No shapes may touch: see ground, spheres and collisions in load_robot",
    "joint_friction": "Give the joints a frictionloss in MJCF, or <dynamics friction=...> in URDF",
}
_WHOLE_SHAPES = {
    "gravity": ((3,), "a vector, such as [0, 0, -9.81]"),
    "inertia": ((3, 3), "matrices, such as np.diag([1, 2, 2])"),
}
"""Parameters whose last axes it is a mistake to broadcast, with those axes and what to give."""


class Robot(System):
    """What `load_robot` returns. Its attributes are parameters, to be fitted or batched.

    `q`, `v` and the inputs have MuJoCo's order and conventions, except that a URDF's planar joint
    about x slides along y and z, and one about y along z and x.

    Its contacts are one for each link that may touch something fixed, named after the link;
    `"collisions"`, between links that both move; `"limits"`; and `"joint_friction"`. Each is there
    only if it has points.

    Attributes:
        mass: Of each of the `links`.
        centre_of_mass: Of each, in its own frame.
        inertia: Of each, about its centre of mass and in its own axes.
        size: Of each of the `geoms`, as in MJCF: a radius; a radius and half a length; or three
            half sides. Masses do not follow it.
        armature: Inertia added to each entry of `v`.
        damping: For each entry of `v`.
        stiffness: For each entry of `v`. The spring of a ball has the mean of its three.
        joint_friction: The force of dry friction, for those entries of `v` that have any.
        gear: Of each of the `actuators`.
        gain: Each actuator's force is `gain * u + bias @ (1, length, speed)`.
        bias: `None` if all actuators are motors.
        friction: Coulomb's coefficient of each of the `pairs` that has friction. Those come first.
        restitution: Newton's coefficient of each of the `pairs`.
        gravity: Its acceleration, in the world.
    """

    mass: Float[Array, " links"]
    centre_of_mass: Float[Array, "links 3"]
    inertia: Float[Array, "links 3 3"]
    size: Float[Array, "geoms 3"]
    armature: Float[Array, " n"]
    damping: Float[Array, " n"]
    stiffness: Float[Array, " n"]
    joint_friction: Float[Array, " rubbing"]
    gear: Float[Array, " inputs"]
    gain: Float[Array, " inputs"]
    bias: Float[Array, "inputs 3"] | None
    friction: Float[Array, " rough"]
    restitution: Float[Array, " pairs"]
    gravity: Float[Array, " 3"]
    _structure: Structure = eqx.field(static=True)

    @property
    def coordinates(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the entries of `q`."""
        return self._structure.coordinates

    @property
    def quaternions(self) -> tuple[int, ...]:  # type: ignore[override]
        """Where in `q` those of the ball and free joints begin."""
        return self._structure.quaternions

    @property
    def inputs(self) -> int:
        """The length of `u`."""
        return len(self.actuators)

    @property
    def actuators(self) -> tuple[str, ...]:
        """The names of the entries of `u`."""
        return self._structure.actuators

    @property
    def input_limits(self) -> Float[np.ndarray, "2 inputs"]:
        """The lowest and the highest `u`, which may be infinite. An input is clipped to them."""
        return _bounds(self._structure.input_limits or ((-np.inf, np.inf),) * self.inputs)

    @property
    def links(self) -> tuple[str, ...]:
        """Their names. In MJCF they are the bodies, of which the first is the world."""
        return self._structure.links

    @property
    def geoms(self) -> tuple[str, ...]:
        """The names of the shapes. One that has none of its own has its link's."""
        return self._structure.geoms

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        """The names of the geoms that may touch."""
        return self._structure.pairs

    @property
    def timestep(self) -> float:
        """The step that the file asks for, or else 0.002."""
        return self._structure.timestep

    def replace(self, **parameters: Any) -> "Robot":
        """A copy with other parameters, each broadcast to its shape: `replace(friction=0.5)`.

        A parameter without entries, such as the friction of a robot that was loaded with none,
        stays so. A `RobotWarning` then says how to give it some. One also tells of a number other
        than zero that would fill all of `gravity` or of an `inertia`.
        """
        known = {
            x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.name[0] != "_"
        }
        check_known("parameter", parameters, [name for name in known if known[name] is not None])
        changed = {name: shaped_like(name, x, known[name].shape) for name, x in parameters.items()}
        for name, x in parameters.items():
            asks = np.any(x) if is_concrete(x) else np.size(x)
            if not known[name].size and asks:
                remedy = _TO_GET_ENTRIES.get(name, "Add what it belongs to in the file")
                _warn(f"The robot's {name} has no entries, so replacing it does nothing. {remedy}.")
            axes, wanted = _WHOLE_SHAPES.get(name, ((), ""))
            if axes and asks and np.shape(x)[-len(axes) :] != axes:
                _warn(
                    f"{name} of shape {np.shape(x)} is repeated to fill all of {axes}, which is "
                    f"seldom meant. Give {wanted}."
                )
        return dataclasses.replace(self, **changed)

    def start(self, pose: str | Mapping[str, float] | None = None) -> State:
        """At rest in the file's pose, with each joint moved into its limits and each loop closed.

        Each floating tree is raised just so far that nothing is below the floor. If the loops
        cannot be closed, or are singular in that pose, a `RobotWarning` says so, unless `pose` is
        traced.

        Args:
            pose: Other values for some of the `coordinates`, by name. The rest move as the loops
                and couplings need. Or the name of a keyframe, whose `q` and `v` are taken but for
                that raising. Its `ctrl` and `time` are not applied. Nor are its `mpos` and `mquat`,
                with a warning if they would move a body.
        """
        own = self._structure
        v = np.zeros(len(own.coordinates) - len(own.quaternions))
        if isinstance(pose, str):
            keyframes = {x.name: x for x in own.keyframes}
            check_known("keyframe", [pose], keyframes)
            q, v = np.array(keyframes[pose].q), np.array(keyframes[pose].v)
            if moved := keyframes[pose].moved:
                _warn(
                    f"The mpos and mquat of keyframe {pose!r} are not applied: {listed(moved)} "
                    "will stay as in the file. Change the body's pos and quat there instead."
                )
            return State(self._raised(q), v)
        check_known("coordinate", pose := pose or {}, own.coordinates)
        q = own.assembly.pose({k: pose[x] for k, x in enumerate(own.coordinates) if x in pose})
        if is_concrete(q) and (fault := own.assembly.fault(q)):
            _warn(fault)
        return State(self._raised(q), v)

    def position(self, s: State, name: str) -> Float[Array, "*batch 3"]:
        """Of a link's origin, or of a site, in the world. `s` may also be a trajectory."""
        return self._pose(s, name)[0]

    def rotation(self, s: State, name: str) -> Float[Array, "*batch 3 3"]:
        """The matrix that takes the axes of a link or a site to the world's."""
        return self._pose(s, name)[1]

    def lagrangian(self, s: State) -> Float[Array, ""]:
        inertial = self.mass, self.centre_of_mass, self.inertia, self.armature
        return call(self._structure.lagrangian, s.q, s.v, *inertial, self.stiffness, self.gravity)[
            0
        ]

    def force(self, s: State) -> Float[Array, " n"]:
        """Damping, and what the actuators do without an input, such as a servo's pull to zero."""
        return self._idle(s) - self.damping * s.v

    def actuation(self, s: State, u: Array) -> Float[Array, " n"]:
        """What the input adds to `force`."""
        if jnp.size(u) != self.inputs or jnp.ndim(u) > 1:
            raise ValueError(
                f"The robot has the {self.inputs} inputs {self.actuators}, but the control has "
                f"shape {jnp.shape(u)}."
            )
        # The limits take the input's type, and an integer's would cut them short.
        return self._driven(s, jnp.ravel(u) * 1.0) - self._idle(s)

    def constraints(self, s: State) -> Float[Array, " c"]:
        return call(self._structure.assembly.constraints, s.q)[0]

    def contacts(self) -> Mapping[str, Contact | Friction]:
        own = self._structure
        contacts: dict[str, Any] = {patch.name: self._contact(patch) for patch in own.patches}
        if own.assembly.limits.outputs:
            contacts["limits"] = Contact(lambda s: call(own.assembly.limits, s.q)[0])
        if own.rubbing:
            contacts["joint_friction"] = Friction(
                slip=lambda s: _picked(s.v, own.rubbing),
                coefficient=self.joint_friction,
                load=lambda s, _: jnp.ones(len(own.rubbing), s.v.dtype),
            )
        return contacts

    def draw(self, s: State, pen: Pen) -> None:
        poses = evaluate(self._structure.poses, np.asarray(s.q, float))
        draw(self._structure.looks, poses, np.asarray(self.size, float), pen)
        if self._structure.base is not None:
            pen.follow(poses[0][self._structure.base])

    def __repr__(self) -> str:
        sizes = f"{len(self.coordinates)} coordinates, {self.inputs} inputs"
        return f"Robot: {len(self.links)} links, {sizes}, {len(self.pairs)} pairs of shapes"

    @property
    def _has_many_contacts(self) -> bool:
        return bool(self._structure.patches or self._structure.rubbing)

    @property
    def _input_clip(self) -> Float[np.ndarray, "2 inputs"]:
        return self.input_limits

    def _raised(self, q: Any) -> Any:
        """With each free tree clear of the floor. All rise alike if they are joined or stacked."""
        own = self._structure
        if not own.clearances.outputs:
            return q
        depths = jnp.stack([-jnp.min(x, initial=0) for x in call(own.clearances, q, self.size)])
        upwards = np.eye(len(q), dtype=depths.dtype)[list(own.heights)]
        apart, together = q + depths @ upwards, q + depths.max() * upwards.sum(0)
        if len(depths) == 1:
            return apart
        gaps = [call(x.gaps, apart, self.size)[0] for x in own.patches if x.name == BETWEEN_LINKS]
        overlaps = bool(gaps) and gaps[0].min() < -RESTING
        return jnp.where(overlaps | ~own.assembly.is_valid(apart), together, apart)

    def _pose(self, s: State, name: str) -> tuple[Array, Array]:
        check_known("link", [name], self._structure.frames)
        k, (positions, rotations) = (
            self._structure.frames.index(name),
            call(self._structure.poses, s.q),
        )
        return positions[..., k, :], rotations[..., k, :, :]

    def _contact(self, patch: Patch) -> Contact:
        def gap(s: State) -> Array:
            return call(patch.gaps, s.q, self.size)[0]

        restitution = _picked(self.restitution, patch.pairs)
        if (slips := patch.slips) is None:
            return Contact(gap, restitution)
        friction = _picked(self.friction, patch.pairs)
        return Contact(gap, restitution, friction, lambda s: call(slips, s.q, s.v, self.size)[0])

    def _driven(self, s: State, u: Array) -> Float[Array, " n"]:
        own = self._structure
        force = self.gain * _clipped(u, own.input_limits)
        if self.bias is not None:
            length, speed = call(own.transmissions, s.q, s.v)
            force += self.bias[:, 0] + self.gear * (
                self.bias[:, 1] * length + self.bias[:, 2] * speed
            )
        (total,) = call(own.drive, s.q, self.gear * _clipped(force, own.force_limits))
        return _clipped(total, own.efforts)

    def _idle(self, s: State) -> Any:
        own = self._structure
        ranges = [
            x for each in (own.input_limits, own.force_limits, own.efforts) for x in each or ()
        ]
        if self.bias is None and all(low <= 0 <= high for low, high in ranges):
            return 0
        return self._driven(s, jnp.zeros(self.inputs, s.q.dtype))


def _warn(message: str) -> None:
    """At the line that called a method of `Robot`, which equinox wraps in one more call."""
    warnings.warn(message, RobotWarning, stacklevel=4)


def shaped_like(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A parameter as reals of that shape."""
    xp: Any = jnp if isinstance(value, jnp.ndarray) else np
    try:
        return xp.broadcast_to(xp.asarray(value), shape) * 1.0
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or have shape {shape}, got {value!r}.") from None


def _picked(values: Any, indices: tuple[int, ...]) -> Any:
    """Those entries, with zeros beyond the end. One value stands for all."""
    if np.ndim(values) == 0:
        return values
    xp: Any = jnp if isinstance(values, jnp.ndarray) else np
    return xp.pad(values, (0, max(0, max(indices) + 1 - len(values))))[np.array(indices)]


def _bounds(ranges: Any) -> np.ndarray:
    return np.reshape(ranges, (-1, 2)).T


def _clipped(values: Array, ranges: Ranges) -> Array:
    """Unlike `clip`, it keeps its whole slope at a bound, where optimal inputs tend to be."""
    if ranges is None:
        return values
    low, high = _bounds(ranges).astype(values.dtype)
    return jnp.where(values < low, low, jnp.where(values > high, high, values))
