"""The result of a simulation."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..mechanics._state import State
from . import _storage
from ._archive import PathLike
from ._events import Events
from ._status import Status
from ._summary import summarise_trajectory


class Trajectory(eqx.Module):
    """A simulated motion.

    The rows are the saved grid points, the times `save_at`, or by default 1001 even times. If the
    run stops early, the first row after the stop holds the final state and its time, and the later
    rows repeat it. With `save_every=None` the only row is the final state.

    Attributes:
        t: The time of each row.
        q: The coordinates.
        v: The velocities.
        energy: p·v - L.
        mode: The mode.
        memory: The memory, stacked.
        closed: By contact, whether it is in lasting contact.
        contact_force: By contact, the normal force: the multiplier of its gap, positive when it
            pushes, zero when it is open. How redundant contacts share a load is arbitrary.
        friction_force: By frictional contact, the tangential force.
        slip: By frictional contact, the tangential velocity.
        sticking: By frictional contact, whether it is closed and does not slip.
        valid: False for the rows that only repeat the final state.
        final: The state where the run ended. `simulate` can continue from it.
        events: What happened, and when.
        status: How the run ended. After a failure, `final` is the last sound state.
        coordinates: The names of the coordinates, if the model gives them.
        steps: How many steps were taken, partial ones included. `None` for a plan, and for a file
            that does not say.
        aux: The auxiliary states, stacked; `None` if there are none.
        quaternions: The model's `quaternions`.
    """

    t: Float[Array, "*batch rows"]
    q: Float[Array, "*batch rows coordinates"]
    v: Float[Array, "*batch rows n"]
    energy: Float[Array, "*batch rows"]
    mode: Int[Array, "*batch rows"]
    memory: PyTree
    closed: dict[str, Bool[Array, "..."]]
    contact_force: dict[str, Float[Array, "..."]]
    friction_force: dict[str, Float[Array, "..."]]
    slip: dict[str, Float[Array, "..."]]
    sticking: dict[str, Bool[Array, "..."]]
    valid: Bool[Array, "*batch rows"]
    final: State
    events: Events
    status: Status
    coordinates: tuple[str, ...] | None = eqx.field(static=True)
    steps: Int[Array, "*batch"] | None = None
    aux: PyTree = None
    quaternions: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded."""
        return self.status == Status.successful

    def save(self, path: PathLike) -> None:
        """Write everything to exactly `path`, as a versioned .npz file without pickle.

        An existing file is replaced only once the new one is complete.
        """
        _storage.save(self, path)

    @classmethod
    def load(cls, path: PathLike) -> "Trajectory":
        """Read what `save` wrote, in the precision that it was saved in.

        A named tuple or module in `memory` regains its class if the program has already defined
        that at the top level of a module. Otherwise a named tuple of its fields stands in.

        Raises:
            FileFormatError: If the file is damaged, of another kind, or from a newer release.
        """
        return _storage.load(cls, path)

    def __repr__(self) -> str:
        return summarise_trajectory(self).text()

    def _repr_html_(self) -> str:
        return summarise_trajectory(self).html()
