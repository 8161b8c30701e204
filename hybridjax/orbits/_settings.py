"""The settings of a search for an orbit, and the run from its section back to it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ..mechanics._state import State
from ..mechanics._system import System
from ..simulation._simulate import simulate
from ..simulation._trajectory import Trajectory


class Packed(eqx.Module):
    """Any pytree, with its functions kept static so that it can leave `jax.jit`."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def unpack(self) -> PyTree:
        """The original tree."""
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([other if x is None else x for x, other in pairs])


@dataclasses.dataclass(frozen=True)
class NotStored:
    """Stands for a function in the settings of an orbit that was loaded from a file."""


class OrbitSettings(eqx.Module):
    """The arguments that `find_orbit` was called with.

    `steps` of `dt` cover `max_period`, and `event` is the name under which the section is logged.
    """

    event: str = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    crossings: int = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    packed_section: Packed
    packed_method: Packed
    packed_control: Packed
    rtol: float | None = eqx.field(static=True, default=None)

    @property
    def section(self) -> Any:
        """The name of an event, a function of the state, or `None`."""
        return self.packed_section.unpack()

    @property
    def method(self) -> Any:
        """The integrator, or `None` for the model's default."""
        return self.packed_method.unpack()

    @property
    def control(self) -> Any:
        """The control, or `None`."""
        return self.packed_control.unpack()

    @property
    def max_period(self) -> float:
        """The longest time that a return may take."""
        return self.steps * self.dt

    def with_control(self, control: Any) -> "OrbitSettings":
        """A copy with another control."""
        return dataclasses.replace(self, packed_control=Packed(control))

    def with_section(self, section: Any) -> "OrbitSettings":
        """A copy with another form of the section."""
        return dataclasses.replace(self, packed_section=Packed(section))

    def repeated(self, laps: int) -> "OrbitSettings":
        """The settings for an orbit of so many times the period."""
        counts = {name: laps * getattr(self, name) for name in ("steps", "crossings", "max_events")}
        segments = laps * self.segments if self.segments > 1 else 1
        return dataclasses.replace(self, segments=segments, **counts)  # type: ignore[arg-type]

    def check_usable(self) -> None:
        """Raise if a function that the orbit was found with has not survived a file."""
        for name in ("section", "method", "control"):
            if isinstance(getattr(self, name), NotStored):
                raise ValueError(
                    f"This orbit was loaded from a file, which cannot hold its {name}. Find it "
                    f"again from orbit.state with that {name}, and continue the result."
                )

    def run(self, system: System, start: State, or_until: str | None = None) -> Trajectory:
        """The motion from `start` until just after its return to the section.

        Given another event, it stops at that or at the section's next crossing.
        """
        return simulate(
            system,
            start,
            start.t + self.max_period,
            steps=self.steps,
            method=self.method,
            control=self.control,
            until=self.event if or_until is None else (self.event, or_until),
            occurrences=self.crossings if or_until is None else 1,
            max_events=self.max_events,
            throw=False,
            rtol=self.rtol,
        )
