"""Reviews a solved plan for what its grid cannot follow: decays, vibrations and jumps."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import is_concrete
from .._plan import Plan, PlanStatus
from .._problem import ControlProblem
from ._jumps import first_jump
from ._nodes import Resolution
from ._program import DMOCProgram
from ._schedule import EventSchedule
from ._stiffness import GROSS, decay_errors
from ._vibration import NOTABLE, vibrates, vibration_errors


class Findings(NamedTuple):
    """What to warn of.

    Attributes:
        decay: The steps that a damper or an auxiliary state needs, or else zero.
        vibration: Those that a vibration needs, or else zero.
        jump: When the motion first crosses a jump, or else infinity. `None` without switches.
    """

    decay: Float[Array, ""]
    vibration: Float[Array, ""] | None
    jump: Float[Array, ""] | None


def reviewed(
    plan: Plan, problem: ControlProblem, schedule: EventSchedule, resolution: Resolution
) -> tuple[Plan, Findings]:
    """The plan, `too_coarse` if a phase ends wrongly, and the findings if it was `ok`."""
    solved = problem, schedule, resolution, plan.warm_start.z
    status, findings, suspect = _survey(*solved, plan.status)
    # Most plans do not vibrate, and need not wait for that check to compile.
    if not is_concrete(suspect) or suspect:
        status, needed = _survey_vibration(*solved, status, suspect)
        findings = findings._replace(vibration=needed)
    return dataclasses.replace(plan, status=status), findings


def warn_of(findings: Findings) -> None:
    """Warn of each finding that is not traced."""
    decay, vibration, jump = (
        float(x) if x is not None and is_concrete(x) else None for x in findings
    )
    if decay or vibration:
        cause = "a vibration" if vibration else "a damper or an auxiliary state"
        warnings.warn(
            f"The plan's intervals are too long for {cause}, so some of its rows are over "
            f"{NOTABLE if vibration else GROSS:.0%} off the motion that its input causes. Use "
            f"DMOC(steps={max(decay or 0, vibration or 0):.0f}), or Shooting.",
            stacklevel=5,
        )
    if jump is not None and jump < jnp.inf:
        warnings.warn(
            f"The plan crosses a switch near t = {jump:.4g} at which the model's forces jump. DMOC "
            "does not see that instant move, so the plan may be far from optimal, and its "
            "derivatives wrong, at any number of steps. Make the switch a Transition and name it "
            "in the sequence, or use Shooting.",
            stacklevel=5,
        )


@insulated_jit
def _survey(
    problem: ControlProblem, schedule: EventSchedule, resolution: Resolution, z: Array, status: Any
) -> tuple[Any, Findings, Bool[Array, ""]]:
    """The status and the findings but for vibration, and whether to look for that."""
    program, z = lax.stop_gradient((DMOCProgram(problem, schedule, resolution), z))
    ok = status == PlanStatus.successful
    (wrong, needed), jump = decay_errors(program, z), first_jump(program, z)
    jump = None if jump is None else jnp.where(ok, jump, jnp.inf)
    findings = Findings(jnp.where(ok, needed, 0), None, jump)
    return _too_coarse(ok & wrong, status), findings, ok & ~wrong & vibrates(program, z)


@insulated_jit
def _survey_vibration(
    problem: ControlProblem,
    schedule: EventSchedule,
    resolution: Resolution,
    z: Array,
    status: Any,
    suspect: Bool[Array, ""],
) -> tuple[Any, Float[Array, ""]]:
    """The status, and the steps that a vibration needs."""
    program, z = lax.stop_gradient((DMOCProgram(problem, schedule, resolution), z))
    fine = jnp.asarray(False), jnp.zeros((), z.dtype)
    wrong, needed = lax.cond(suspect, lambda: vibration_errors(program, z), lambda: fine)
    return _too_coarse(wrong, status), needed


def _too_coarse(wrong: Bool[Array, ""], status: Any) -> Any:
    coarse: Any = PlanStatus.too_coarse
    return PlanStatus.where(wrong, coarse, status)
