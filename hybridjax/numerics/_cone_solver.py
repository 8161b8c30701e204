"""Solves a frictional contact problem, and differentiates it by the implicit function theorem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._cones import Cones, Modes, Sites, length, linearised
from ._implicit import implicit

_ROUNDS = 14
_PLAIN_STEPS, _CAREFUL_STEPS = 10, 60


class ConeSolution(NamedTuple):
    """The impulses of a contact problem, their modes, and whether they solve it."""

    impulses: Sites
    modes: Modes
    solved: Bool[Array, ""]

    @classmethod
    def nothing(cls, like: Sites) -> "ConeSolution":
        """No impulse at all."""
        none = jnp.zeros(len(like), bool)
        return cls(jnp.zeros_like(like), Modes(none, none), jnp.array(True))


class _Iteration(NamedTuple):
    """`point` is `base + step`. `relaxed` is where the fixed-point sweeps have got to."""

    point: Sites
    base: Sites
    step: Sites
    merit: Float[Array, ""]
    relaxed: Sites
    round: Int[Array, ""]
    sweeps: Int[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]


def solve_cones(cones: Cones, start: Sites | ConeSolution, quick: bool = False) -> ConeSolution:
    """The solution near a guess; or, given the solution itself, the same with its derivative.

    If `quick`, a few Newton steps without a loop go first. They nearly always suffice from a good
    guess, and are several times faster than the search.
    """
    if not cones.components:
        return ConeSolution.nothing(cones.offset)
    if isinstance(start, ConeSolution):
        impulses, modes = start.impulses, start.modes
        residual = cones.residual(impulses, cones.speeds(cones.change(impulses)), modes)
        change = implicit(_response, (cones, impulses, modes), residual, impulses)
        return start._replace(impulses=impulses + change)
    guess = jnp.where(cones.active[:, None], start, 0)
    if not quick:
        return _search(cones, guess, jnp.array(False))
    first = _attempt(cones, guess)
    return lax.cond(first.solved, lambda: first, lambda: _search(cones, guess, first.solved))


def _response(at: tuple[Cones, Sites, Modes], change: Sites) -> Sites:
    times, divide = linearised(*at)
    first = divide(change)
    # One refinement removes the error of the shift.
    return divide(times(first) - change) - first


def _attempt(cones: Cones, guess: Sites) -> ConeSolution:
    impulses = cones.masked(guess)
    # Only a round cone is curved: the other laws are solved by the step that finds their modes.
    for _ in range(3 if impulses.shape[1] == 3 else 2):
        residual, modes, *_ = _assess(cones, impulses)
        impulses -= linearised(cones, impulses, modes)[1](residual)
    impulses = cones.masked(impulses)
    _, modes, errors, sizes = _assess(cones, impulses)
    solved = jnp.all(errors <= (32 * jnp.finfo(sizes.dtype).eps) ** 2 * sizes)
    return ConeSolution(jnp.where(modes.pressed[:, None], impulses, 0), modes, solved)


def _search(cones: Cones, guess: Sites, skip: Bool[Array, ""]) -> ConeSolution:
    """Semismooth Newton, in rounds that become more patient.

    Full steps nearly always succeed at once. Every other round backtracks instead. The third
    begins with every site stuck, which finds the jam in Painlevé's paradox. After that, ever more
    fixed-point sweeps go first, as they can pass local minima of the residual.

    Under `vmap` a branch runs for every member, so those that do not need it `skip` the loop.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    damping = 1 / (1 + jnp.sum(cones.active, dtype=guess.dtype))

    def iterate(s: _Iteration) -> _Iteration:
        residual, modes, errors, sizes = _assess(cones, s.point, (s.round == 2) & (s.steps == 0))
        merit, first = jnp.sum(errors), s.round == 0
        tolerance = jnp.where(first, jnp.where(s.steps < 5, 8 * eps, eps**0.8), eps**0.7)
        solved = jnp.all(errors <= tolerance.astype(guess.dtype) ** 2 * sizes)
        solved &= (s.round != 2) | (s.steps > 0)
        sweeps, careful = jnp.where(s.round < 3, 0, s.sweeps), (s.round & 1) == 1
        relaxing = s.steps < sweeps
        rejected = careful & (s.steps > sweeps) & ~(merit < s.merit)
        newton = -linearised(cones, s.point, modes)[1](residual)
        step = jnp.where(relaxing, -damping * residual, jnp.where(rejected, s.step / 2, newton))
        base = jnp.where(rejected, s.base, s.point)
        relaxed = jnp.where(relaxing, s.point, s.relaxed)
        spent = s.steps >= sweeps + jnp.where(careful, _CAREFUL_STEPS, _PLAIN_STEPS)
        hopeless = first & (s.steps == 0) & ~jnp.isfinite(merit)
        point = jnp.where(solved, s.point, jnp.where(spent, relaxed, base + step))
        return _Iteration(
            point=cones.masked(point),
            base=cones.masked(base),
            step=cones.masked(step),
            merit=jnp.where(rejected, s.merit, merit),
            relaxed=relaxed,
            round=jnp.where(hopeless, _ROUNDS, s.round + spent),
            sweeps=jnp.where(spent, 2 * s.sweeps, s.sweeps),
            steps=jnp.where(spent, 0, s.steps + 1),
            solved=solved,
        )

    zero, merit = jnp.int32(0), jnp.zeros((), guess.dtype)
    start = _Iteration(guess, guess, guess, merit, guess, zero, zero + 1, zero, skip)
    end = lax.while_loop(lambda s: ~s.solved & (s.round < _ROUNDS), iterate, start)
    modes = cones.modes(cones.trial(end.point, cones.speeds(cones.change(end.point))))
    return ConeSolution(
        jnp.where(modes.pressed[:, None], cones.masked(end.point), 0), modes, end.solved
    )


def _assess(
    cones: Cones, impulses: Sites, jammed: Any = False
) -> tuple[Sites, Modes, Array, Array]:
    """The residual and modes; and for each site, the energies of its residual and of its terms."""
    speeds, inertia = cones.speeds(cones.change(impulses)), cones.inertia
    trial = cones.trial(impulses, speeds)
    modes = Modes(*(flags | (jammed & cones.active) for flags in cones.modes(trial)))
    residual = cones.masked(impulses) - cones.projection(trial, modes)

    magnitudes = cones.masked(jnp.abs(impulses))
    changes = jnp.abs(cones.free) + jnp.tensordot(magnitudes, jnp.abs(cones.response), 2)
    terms = inertia * (cones.noise + jnp.abs(cones.offset) + jnp.abs(cones.rows) @ changes)
    # A sliding site feels the rounding of its slip only as that of a direction.
    radius, reach = cones.coefficients * trial[:, 0], length(trial[:, 1:])
    felt = jnp.where(radius < reach, radius / reach, 1)[:, None]
    terms = jnp.concatenate([terms[:, :1], felt * terms[:, 1:]], axis=1)
    terms = magnitudes + jnp.where(modes.pressed[:, None], cones.masked(terms), 0)
    errors, sizes = (jnp.sum(x**2 * (1 / inertia), axis=1) for x in (residual, terms))
    return residual, modes, errors, sizes + float(jnp.finfo(sizes.dtype).eps) ** 0.5 * sizes.sum()
