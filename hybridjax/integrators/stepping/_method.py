"""The part of the integrator's interface that is the same for all time-stepping."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...mechanics._layout import Layout
from ...mechanics._model import Model
from .._interface import AbstractIntegrator, ContactReport, MethodState
from ._guards import rough_sites


class TimeStepping(AbstractIntegrator):
    """A method whose state has the `forces` and the `sticking` of each site."""

    steps_over_sliding: ClassVar[bool] = True

    def check(self, layout: Layout) -> None:
        """Every model is taken."""

    def guard_counts(self, model: Model) -> tuple[int, int]:
        return model.layout.gaps, len(rough_sites(model))

    def slips(self, model: Model, state: MethodState) -> Float[Array, "points k"]:
        """Those of the contact points, as the law of friction saw them."""
        return model.friction.slips(state.x)

    def report(self, model: Model, state: MethodState) -> ContactReport:
        friction, first = model.friction, model.layout.constraints
        forces, slip, sticking = (
            state.forces[first:],
            self.slips(model, state),
            state.sticking[first:],
        )
        closed = jnp.pad(state.x.closed, (0, len(forces) - model.layout.gaps), constant_values=True)
        forces = jnp.where(closed[:, None], forces, 0)
        return ContactReport(
            contact_force=friction.by_contact(forces[:, 0], rough=False),
            friction_force=friction.like_slips(forces[:, 1:]),
            slip=friction.like_slips(slip),
            sticking=friction.by_contact(sticking & closed, rough=True),
        )
