"""`Variational`: the settings, and the parts of this folder behind the integrator's interface."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...mechanics._layout import Layout
from ...mechanics._model import Model
from ...mechanics._state import Point
from ...mechanics._surfaces import acceleration, contact_forces
from .._interface import (
    AbstractIntegrator,
    Comparison,
    ContactReport,
    Jump,
    Regime,
    Span,
    Step,
    Trigger,
)
from ._comparison import compare
from ._guards import guard_values
from ._jump import JumpChoices, apply_jump
from ._legendre import Scheme
from ._resolve import resolve
from ._solve import StepSolution
from ._state import SolverState, VariationalState
from ._step import replay_step, take_step


class Variational(AbstractIntegrator):
    """A forced variational integrator with located events.

    It keeps the momenta of symmetries, and at a fixed step it is symplectic. Its order holds
    through impacts, with constraints, in lasting contact, and through stick and slip in the plane.

    Friction logs `"<name>.stick"` and `"<name>.slip"`. Where Coulomb's law does not determine the
    motion, as in Painlevé's paradox, the run ends with `Status.indeterminate`.

    Attributes:
        order: 2, 4, 6 or 8. Order 2 is the midpoint rule.
        tolerance: The relative accuracy of each step's solve, by default the precision of the
            run. A looser one, well below the method's own error, saves an iteration a step;
            momenta and constraints are then kept only to that accuracy.
        collision: `"newton"` applies Newton's impact law to the discrete momentum. `"energy"`,
            for order 2, is the collision step of Kern and Groß (2018), which keeps the discrete
            energy. It applies to an elastic impact on one surface with no other one active;
            other impacts follow Newton's law.
        discrete_lagrangian: A quadrature of your own in place of the midpoint rule, for order 2:
            `discrete_lagrangian(L, q, v, h)` is the mean of the Lagrangian over a step from `q`
            to `q + h * v`, that is, L_d / h. `L(q, v, τ)` is the Lagrangian at τ after the step's
            start. It must not divide by `h`, which can be zero. Forces stay at the midpoint.
    """

    locates_friction: ClassVar[bool] = True

    order: int = eqx.field(static=True, default=4)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    collision: Literal["newton", "energy"] = eqx.field(static=True, default="newton", kw_only=True)
    discrete_lagrangian: Callable[..., Any] | None = eqx.field(
        static=True, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.order not in (2, 4, 6, 8) or isinstance(self.order, float):
            raise ValueError(f"Variational's order must be 2, 4, 6 or 8, got {self.order!r}.")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {self.tolerance!r}.")
        if self.collision not in ("newton", "energy"):
            raise ValueError(f"collision must be 'newton' or 'energy', got {self.collision!r}.")
        if self.order != 2 and (self.collision == "energy" or self.discrete_lagrangian):
            raise ValueError("collision='energy' and discrete_lagrangian need order=2.")

    @property
    def _scheme(self) -> Scheme:
        return Scheme(self.order, self.tolerance, self.discrete_lagrangian)

    def check(self, layout: Layout) -> None:
        if self.discrete_lagrangian:
            layout.refuse("A discrete_lagrangian of your own", "quaternions")
        if self.collision == "energy":
            layout.refuse("collision='energy'", "quaternions", "aux")
        if self.collision == "energy" and layout.frictional:
            raise ValueError(
                f"collision='energy' does not take the friction of {layout.frictional[0]!r}."
            )

    def init(self, model: Model, x: Point) -> tuple[VariationalState, SolverState]:
        state = VariationalState.at_start(model, x, keeps_energy=self.collision == "energy")
        return state, SolverState.at_start(self._scheme, model, state)

    def step(self, model: Model, state: VariationalState, solver: SolverState, span: Span) -> Step:
        return take_step(self._scheme, model, state, solver, span)

    def jump(
        self, model: Model, state: VariationalState, solver: SolverState, trigger: Trigger
    ) -> Jump:
        return resolve(model, state, solver, trigger)

    def replay_step(
        self, model: Model, state: VariationalState, span: Span, record: StepSolution
    ) -> tuple[VariationalState, StepSolution]:
        return replay_step(self._scheme, model, state, span, record)

    def replay_jump(
        self, model: Model, state: VariationalState, guard: Array, dt: Array, record: JumpChoices
    ) -> tuple[VariationalState, JumpChoices]:
        return apply_jump(model, state, guard, record, dt)

    def replay_guards(self, model: Model, state: VariationalState, record: StepSolution) -> Array:
        return guard_values(model, state)

    def guard_counts(self, model: Model) -> tuple[int, int]:
        # One for each gap, one for the end of a Zeno tail, and two for each point with friction.
        return model.layout.gaps + (model.layout.gaps > 0) + 2 * len(model.friction.rough), 0

    def error_order(self) -> int | None:
        # The discrete energy that the collision step keeps belongs to a fixed grid.
        return None if self.collision == "energy" else self.order

    def compare(
        self, model: Model, state: VariationalState, solver: SolverState, span: Span, step: Step
    ) -> Comparison:
        return compare(self._scheme, model, state, solver, span, step[:2])

    def longest_step(self, solver: SolverState) -> Float[Array, ""]:
        watch = solver.watch
        return solver.longest if watch is None else jnp.minimum(solver.longest, watch.horizon)

    def _free_steps(self, solver: SolverState) -> Int[Array, ""]:
        return solver.damped

    def report(self, model: Model, state: VariationalState) -> ContactReport:
        if state.friction is not None:
            friction, forces = model.friction, contact_forces(state.active_set(model), state.x)
            is_gap = np.arange(len(forces.normal)) < model.layout.gaps
            normal = jnp.where(is_gap | state.friction.loaded, forces.normal, 0)
            return ContactReport(
                contact_force=friction.by_contact(normal, rough=False),
                friction_force=friction.like_slips(forces.tangential),
                slip=friction.like_slips(friction.slips(state.x)),
                sticking=friction.by_contact(state.sticking(model), rough=True),
            )
        if not model.layout.gaps:
            return ContactReport(model.layout.split(state.x.q[:0]), {}, {}, {})
        _, normal = acceleration(state.active_set(model), state.x)
        return ContactReport(model.layout.split(normal), {}, {}, {})

    def regimes(self, model: Model) -> Sequence[Regime]:
        # Only where the step itself is cheap does the loop's bookkeeping matter.
        gaps = model.layout.gaps
        if model.layout.dimension * self.order > 8 or gaps > 4 or model.layout.frictional:
            return ()
        return [_regime(False), *([_regime(True if gaps == 1 else None)] if gaps else [])]


def _regime(closed: bool | None) -> Regime:
    """Undivided steps with all contacts `closed`, or none, or with some if that is `None`."""

    def applies(state: VariationalState, solver: SolverState) -> Array:
        resting = jnp.all(state.active & state.x.closed) if closed else jnp.any(state.resting)
        return jnp.isinf(solver.longest) & (resting == (closed is not False))

    def specialise(state: VariationalState, solver: SolverState) -> Any:
        if closed is not None:
            flags = jnp.full_like(state.resting, closed)
            state = state._replace(x=state.x._replace(closed=flags), resting=flags, active=flags)
        longest, calm = jnp.full_like(solver.longest, jnp.inf), jnp.zeros_like(solver.calm)
        return state, solver._replace(longest=longest, calm=calm, strict=jnp.array(False))

    return Regime(applies, specialise)
