"""Reviews a solved plan for what its grid cannot follow: decays, vibrations and jumps."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._checks import is_concrete
from .._plan import Plan, PlanStatus
from .._problem import ControlProblem
from ._jump_errors import WASTEFUL, JumpErrors, jump_errors, missing_cost
from ._jumps import Crossings, crossings_of, switches_of
from ._nodes import Resolution
from ._program import DMOCProgram
from ._schedule import EventSchedule
from ._solve import Optimum
from ._stiffness import GROSS, decay_errors
from ._vibration import NOTABLE, vibrates, vibration_errors

_Transcribed = tuple[ControlProblem, EventSchedule, Resolution]


class Findings(NamedTuple):
    """What to warn of. `None` is for what was not looked for.

    Attributes:
        decay: The steps that a damper or an auxiliary state needs, or else zero.
        vibration: Those that a vibration needs, or else zero.
        jump: When the motion first crosses a jump that can move, or else infinity.
        mistimed: Whether the intervals are too long to place the jumps.
        wasteful: Whether the jumps keep the plan from its optimum, which no finer grid mends.
    """

    decay: Float[Array, ""]
    vibration: Float[Array, ""] | None = None
    jump: Float[Array, ""] | None = None
    mistimed: Bool[Array, ""] | None = None
    wasteful: Bool[Array, ""] | None = None


def reviewed(plan: Plan, transcribed: _Transcribed, optimum: Optimum) -> tuple[Plan, Findings]:
    """The plan, `too_coarse` if its grid spoils it, and the findings if it was `ok`."""
    status, findings, suspect, crossings = _survey(transcribed, optimum, plan.status)
    # Most plans neither vibrate nor cross a jump, and need not wait for those checks to compile.
    if not is_concrete(suspect) or suspect:
        status, needed = _survey_vibration(transcribed, optimum, status, suspect)
        findings = findings._replace(vibration=needed)
    cost = plan.cost
    if crossings is not None and (not is_concrete(crossings.jumps) or np.any(crossings.jumps)):
        status, cost, jumps = _survey_jumps(transcribed, optimum, status, cost, crossings)
        findings = findings._replace(**jumps)
    return dataclasses.replace(plan, status=status, cost=cost), findings


def warn_of(findings: Findings, steps: int, method: Callable[[int], str]) -> None:
    """Warn of each finding that is not traced. `method` names one with more `steps` in a phase."""
    decay, vibration, jump, is_mistimed, is_wasteful = (
        float(x) if x is not None and is_concrete(x) else None for x in findings
    )
    if decay or vibration:
        cause = "a vibration" if vibration else "a damper or an auxiliary state"
        warnings.warn(
            f"The plan's intervals are too long for {cause}, so some of its rows are over "
            f"{NOTABLE if vibration else GROSS:.0%} off the motion that its input causes. Use "
            f"{method(round(max(decay or 0, vibration or 0)))}, or Shooting.",
            stacklevel=5,
        )
    if is_mistimed and not is_wasteful:
        warnings.warn(
            "The plan's intervals are too long to place a jump of the forces or the running cost, "
            f"so its motion or its cost is over {GROSS:.0%} off. Use {method(4 * steps)} or more, "
            "or Shooting.",
            stacklevel=5,
        )
    if jump is not None and jump < jnp.inf:
        harm = "the plan's derivatives are inexact"
        if is_wasteful:
            harm = f"the plan costs an estimated {WASTEFUL:.0%} or more above its optimum"
        warnings.warn(
            f"The plan crosses a switch near t = {jump:.4g} at which the forces or the running "
            f"cost jump. DMOC does not see that instant move, so {harm}, at any number of steps. "
            "Make the switch a Transition and name it in DMOC's sequence, or for a force use "
            "Shooting.",
            stacklevel=5,
        )


@insulated_jit
def _survey(
    transcribed: _Transcribed, optimum: Optimum, status: Any
) -> tuple[Any, Findings, Bool[Array, ""], Crossings | None]:
    """The status and findings of the quick checks, whether the plan vibrates, and its jumps."""
    program, z = lax.stop_gradient((DMOCProgram(*transcribed), optimum.solution.z))
    ok = status == PlanStatus.successful
    (wrong, needed), crossings = decay_errors(program, z), crossings_of(program, z)
    findings = Findings(jnp.where(ok, needed, 0))
    if crossings is not None:
        crossings = crossings._replace(jumps=ok & crossings.jumps, moves=ok & crossings.moves)
    return _too_coarse(ok & wrong, status), findings, ok & ~wrong & vibrates(program, z), crossings


@insulated_jit
def _survey_vibration(
    transcribed: _Transcribed, optimum: Optimum, status: Any, suspect: Bool[Array, ""]
) -> tuple[Any, Float[Array, ""]]:
    """The status, and the steps that a vibration needs."""
    program, z = lax.stop_gradient((DMOCProgram(*transcribed), optimum.solution.z))
    fine = jnp.asarray(False), jnp.zeros((), z.dtype)
    wrong, needed = lax.cond(suspect, lambda: vibration_errors(program, z), lambda: fine)
    return _too_coarse(wrong, status), needed


@insulated_jit
def _survey_jumps(
    transcribed: _Transcribed, optimum: Optimum, status: Any, cost: Array, crossings: Crossings
) -> tuple[Any, Float[Array, ""], dict[str, Array]]:
    """The status, the cost with its derivative in the jumps' places, and the findings on them."""
    program = DMOCProgram(*transcribed)
    switches: Any = switches_of(program.grid.problem)
    fixed, held, optimum, found = lax.stop_gradient((program, switches, optimum, crossings))
    fine = JumpErrors(jnp.asarray(False), jnp.asarray(False), jnp.zeros_like(found.fraction))
    crosses = jnp.any(found.jumps)
    errors = lax.cond(crosses, lambda: jump_errors(fixed, held, optimum, found), lambda: fine)
    missing = missing_cost(program, switches, optimum.solution.z, found, errors.rises)
    cost += jnp.where(crosses, missing, 0)
    first = jnp.min(jnp.where(found.moves, found.x.t, jnp.inf))
    findings = {"jump": first, "mistimed": errors.mistimed, "wasteful": errors.wasteful}
    return _too_coarse(errors.mistimed | errors.wasteful, status), cost, findings


def _too_coarse(wrong: Bool[Array, ""], status: Any) -> Any:
    coarse: Any = PlanStatus.too_coarse
    return PlanStatus.where(wrong, coarse, status)
