"""One variational step as the loop sees it: solved, checked, and subdivided if it is too long."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...mechanics._dynamics import momentum
from ...mechanics._model import Model, reads
from ...mechanics._space import moved
from ...mechanics._state import Point
from ...numerics._cones import length
from ...numerics._table import select
from .._balance import Balance, power, surfaces_move
from .._failures import CODE, all_finite, first_failure
from .._guards import Guards
from .._interface import Span, Step
from ._collision import discrete_energies
from ._cusps import has_cusps, is_too_close, leaving, shortest_step
from ._damping import damping_at
from ._equations import Equations
from ._guards import read_guards
from ._heading import aligned, with_turns
from ._legendre import Scheme, Stage, over_stages, tableau_of
from ._slip_guards import SlipReading, read_slips
from ._solve import SolvedStep, StepSolution, solve_step, with_derivative
from ._state import SlipWatch, SolverState, VariationalState

_SHORTEST = 2.0**-20
"""A step that still fails at this part of a whole one fails for another reason than its length."""
_HALF = 0.501
"""The limit after a failed step. Exactly a half could round to three parts."""
_ACCURATE = 1 / 8
"""The largest `SolvedStep.stiffness` of a subdivided step. Its length is ours to choose, so it
should be accurate and not merely stable."""
_CALM = 1 / 40
"""Stiffness grows as h², so below this a subdivided step could be twice as long."""
_CALM_STEPS = 16
"""Subdivided steps keep their length for so long, as steps that vary make the energy drift."""
_DAMPED = 0.1
"""A step of so many time constants of a damper is subdivided for its sake: `_CALM` lets steps grow
only below twice this."""
_MOST_DAMPED = 1024
"""A damper may divide a step into so many parts without spending the run's budget of steps."""
_GROSS = {2: 0.25, 4: 0.01, 6: 0.003, 8: 0.001}
"""By order, the *miss* that rejects a step: its change of energy less the work done, relative to
the largest kinetic energy plus that work. No step of a merely coarse run reaches it."""
_SUDDEN, _LEAST_SUDDEN = 64, 1e-3
"""A smaller miss, down to this part, is gross too if it is so many times the recent ones. Along a
motion that the steps resolve, misses change smoothly."""
_STRICT = 1e-4
"""After a gross miss, steps are subdivided until they miss by only this part of `_GROSS`."""
_ROUNDINGS = 1024
"""A few roundings of a surface, over the last impulse's share of the step: 1/20 at order 8."""
_NEAR_JAM = 0.05
"""A step that fails within this margin of Painlevé's paradox fails because of it."""
_BRIEF = 1e-4
"""Jumps with only this part of a step between them count as being at one instant."""


def take_step(
    scheme: Scheme, model: Model, state: VariationalState, solver: SolverState, span: Span
) -> Step:
    """Solve the step, read the guards at its end, and reject it if it is flawed."""
    h, dt = span.h, span.dt
    equations = Equations(scheme, state.active_set(model), state.x, solver.p, h, dt)
    subdivided, guess = solver.longest < dt, solver.predictor.guess(equations)
    if has_cusps(model):
        guess = leaving(equations, guess)
    damping = damping_at(model, state.x, subdivided)
    solved = solve_step(equations, guess, q_scale=solver.q_scale, damping=damping.coefficients)
    decay = h * damping.rate
    solved = solved._replace(stiffness=jnp.maximum(solved.stiffness, _ACCURATE * decay))
    end = _arrived(model, state, span, solved.x._replace(t=span.end), solved.solution)
    guards = read_guards(model, end, solver, solved.v_scale, span)
    allowed = jnp.clip(_SUDDEN * solver.recent_miss, _LEAST_SUDDEN, 1)
    allowed = jnp.where(solver.strict, _STRICT, allowed)
    balance, miss = _balance(equations, solved, solver.balance, allowed)
    unsolved, kept = _flaw(solved, guards, subdivided), solver.balance
    flaw = first_failure(unsolved, step_too_long=miss > allowed)
    if surfaces_move(model) or reads(model.lagrangian, "t"):
        kept = select((unsolved == 0) & (miss > allowed), kept.foreseeing(balance), kept)
    watch = solver.watch
    if solver.watch is not None:
        slips = _read_slips(equations, solved, end, solver.watch)
        guards, watch = Guards.joined(guards, slips.guards), slips.watch
        flaw = _with_friction(flaw, slips, solver.watch)
    shortest = _SHORTEST * dt
    if has_cusps(model):
        flaw = first_failure(flaw, step_too_long=is_too_close(model, state.x, guards, solver, span))
        shortest = shortest_step(span.end, dt)
    sound = flaw == 0

    onward, again = solver.predictor.after(equations, solved.solution.unknowns, solved.x.v)
    is_calm = (solved.stiffness < _CALM) & (miss * 2 ** (scheme.order + 1) < allowed)
    calm = jnp.where(is_calm, solver.calm + 1, 0)
    recent_miss = jnp.maximum(miss, solver.recent_miss * (1 - h * (0.5 / dt)))
    return Step(
        state=end,
        record=solved.solution,
        solver=solver._replace(
            p=solved.p,
            predictor=select(h != 0, onward, solver.predictor),
            longest=jnp.where(calm == _CALM_STEPS, 2, 1) * solver.longest,
            calm=jnp.where(calm == _CALM_STEPS, 0, calm),
            balance=balance,
            recent_miss=jnp.where(span.new_input, 1, recent_miss),
            strict=solver.strict & subdivided,
            jumps=jnp.where(h > _BRIEF * dt, 0, solver.jumps),
            damped=solver.damped + ((decay > _DAMPED) & (h * _MOST_DAMPED > dt)),
            watch=watch,
        ),
        retry=solver._replace(
            predictor=select(sound & (h != 0), again, solver.predictor),
            longest=jnp.where(sound, solver.longest, _HALF * h),
            calm=jnp.where(sound & (calm > 0), solver.calm, 0),
            balance=kept,
            strict=solver.strict | (solved.converged & (miss > allowed)),
        ),
        guards=guards,
        rejected=flaw,
        # A new input changes the contact forces, and the rates of guards on velocities.
        stale=span.new_input
        & (jnp.any(state.resting) | (model.crossings > 0 or watch is not None)),
        code=first_failure(
            jnp.where(h <= shortest, flaw, 0), step_too_long=sound & balance.has_drifted()
        ),
    )


def replay_step(
    scheme: Scheme, model: Model, state: VariationalState, span: Span, known: StepSolution
) -> tuple[VariationalState, StepSolution]:
    """The step whose solution is known, as a differentiable function."""
    active, p = state.active_set(model), momentum(model, state.x)
    x, solution = with_derivative(Equations(scheme, active, state.x, p, span.h, span.dt), known)
    return _arrived(model, state, span, x, solution), solution


def _arrived(
    model: Model, start: VariationalState, span: Span, x: Point, solution: StepSolution
) -> VariationalState:
    if (turns := solution.unknowns.turns) is not None:
        # In a very short step, a slip that begins is all rounding, and so is its turn.
        is_long = span.h > float(jnp.finfo(span.h.dtype).eps) ** 0.5 * span.dt
        last: Any = with_turns(start.active_set(model), jnp.where(is_long, turns[-1], 0)).friction
        start = start._replace(friction=aligned(model, x, last))
    if start.discrete_energy.size == 0:
        return start._replace(x=x)
    _, energy = discrete_energies(model, start.x, span.h, solution.unknowns.velocities[0])
    return start._replace(x=x, discrete_energy=jnp.stack([energy, span.remaining - span.h]))


def _balance(
    equations: Equations, step: SolvedStep, old: Balance, allowed: Array
) -> tuple[Balance, Array]:
    """The energy balance after a step, and its miss over `_GROSS`. Work has its own quadrature."""
    scheme, active, x, h = equations.scheme, equations.active, equations.x, equations.h
    if scheme.discrete_lagrangian is not None:
        # Another quadrature keeps another energy, which may be far from this one.
        return old, jnp.zeros_like(h)
    model, table, z = active.model, tableau_of(scheme, x), step.solution.unknowns
    powers = over_stages(lambda y: power(model, y, y.v), scheme, x, h, z.velocities, aux=z.aux)
    works = [h * (table.weights @ powers)]
    if active.friction is not None:

        def friction_power(stage: Stage) -> Array:
            y = stage.point(x)
            return with_turns(active, stage.turns).force(y) @ y.v

        works.append(h * (table.weights @ jax.vmap(friction_power)(equations.stages(z))))
    if surfaces_move(model) or active.friction is not None:

        def work(path: Array, fraction: Array, impulse: Array) -> Array:
            y = moved(x, h * path)._replace(t=x.t + h * fraction)
            return -impulse @ active.speeds(y._replace(v=jnp.zeros_like(y.v)))

        impulses = jnp.vstack([z.impulses, step.solution.impulse])
        paths = table.to_lobatto @ z.velocities
        works.append(jnp.sum(jax.vmap(work)(paths, jnp.asarray(table.lobatto), impulses)))
    new = step.p @ step.x.v - model.lagrangian(step.x)
    # At rest against a surface all energies may be zero, but the velocity is left with rounding.
    eps = float(jnp.finfo(h.dtype).eps)
    noise = eps**0.5 * step.held_back
    # The step also removes the rounding of the surfaces' values, which is work against the load.
    noise += _ROUNDINGS * eps * step.held_span / equations.dt
    old = old._replace(rounding=jnp.maximum(old.rounding, noise))

    def after(old: Balance) -> tuple[Balance, Array]:
        balance, miss = old.after_step(new, step.kinetic, jnp.stack(works))
        return balance, miss * (1 / _GROSS[scheme.order])

    balance, miss = after(old)
    if not reads(model.lagrangian, "t"):
        return balance, miss
    # Its terms may grow from zero without a jump, so their rounding is measured when it matters.
    is_suspect = (miss > allowed * 2.0 ** -(scheme.order + 1)) | balance.has_drifted()
    return lax.cond(
        is_suspect, lambda: after(old.with_rounding(model, step.x)), lambda: (balance, miss)
    )


def _read_slips(
    equations: Equations, step: SolvedStep, end: VariationalState, watch: SlipWatch
) -> SlipReading:
    model, x, velocities = equations.active.model, equations.x, step.solution.unknowns.velocities

    def size(y: Point) -> Array:
        return length(model.friction.slips(y))

    inside = over_stages(size, equations.scheme, x, equations.h, velocities)
    passed = jnp.maximum(size(x), jnp.max(inside, axis=0))
    return read_slips(model, end, watch, passed, step.v_scale, equations.dt)


def _with_friction(flaw: Array, slips: SlipReading, before: SlipWatch) -> Int[Array, ""]:
    """A step's flaw, given its friction. Near a jam the forces grow without bound."""
    flaw = first_failure(
        flaw,
        indeterminate=slips.undecided,
        non_finite=~all_finite(slips.guards.value),
        step_too_long=slips.collapsed,
    )
    return jnp.where((flaw != 0) & (before.margin < _NEAR_JAM), CODE["indeterminate"], flaw)


def _flaw(step: SolvedStep, guards: Guards, subdivided: Bool[Array, ""]) -> Int[Array, ""]:
    """Why a step cannot be used, as a status code; zero if it can."""
    return first_failure(
        0,
        non_finite=~all_finite(step.x.q, step.x.v, step.x.aux, guards.value),
        singular_mass=~step.regular,
        no_convergence=~step.converged,
        step_too_long=step.stiffness > jnp.where(subdivided, _ACCURATE, 1),
    )
