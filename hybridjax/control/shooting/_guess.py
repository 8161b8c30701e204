"""A user's guess as the unknowns of shooting, and the sizes of those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._hold import Hold
from ...mechanics._sites import site_dynamics
from ...mechanics._state import Point, State
from ...numerics.optimisers._box_step import Vector
from ...simulation._trajectory import Trajectory
from .._motion import flat_aux, states_of
from .._optimize import Guess
from .._plan import Plan
from .._problem import aux_of
from .._sizes import needed_inputs, positive_or
from ._program import ShootingProgram

_WAVES = 4
"""The cosines in a random guess. Faster ones would average out before they move anything."""
_MARGIN = 100
"""How far a large input may be from the rough estimates of what the problem needs."""
_PAUSE = 1e-9
"""A relative change that is only the contact solver's rounding."""


def first_guess(program: ShootingProgram, guess: Guess) -> Vector:
    """The unknowns nearest to a guess. Without one: no input, for half of the range of time."""
    problem, x = program.problem, program.problem.start
    middles = (program.edges[:-1] + program.edges[1:]) / (2 * program.steps)
    begin, duration, inputs, q, v = x.t, (problem.shortest + problem.longest) / 2, x.u, x.q, x.v
    aux = aux_of(x)
    if isinstance(guess, Plan | Trajectory):
        motion = guess.trajectory if isinstance(guess, Plan) else guess
        if motion.q.ndim != 2 or len(motion.q) < 2 or motion.q.shape[1] != q.size:
            raise ValueError(
                f"The guess must be one motion of {q.size} coordinates with saved rows, but its q "
                f"has shape {motion.q.shape}."
            )
        begin, duration, q, v = motion.t[0], motion.t[-1] - motion.t[0], motion.q[0], motion.v[0]
        aux = aux if motion.aux is None else flat_aux(motion)[0]
        guess = guess.control if isinstance(guess, Plan) else _inverse_dynamics(program, motion)
    elif isinstance(guess, Hold) and len(guess.times) > 1:
        duration = jnp.clip(
            2 * guess.times[-1] - guess.times[-2] - begin, problem.shortest, problem.longest
        )
    if isinstance(guess, Hold):
        inputs = jax.vmap(lambda t: guess(State(q, v, t)))(begin + middles * duration)
    elif guess is not None:
        rows = states_of(program.simulate(program.start, duration, guess))
        rows = jax.tree.map(lambda leaf: leaf[np.round(middles * program.steps).astype(int)], rows)
        inputs = jax.vmap(lambda s: jnp.asarray(guess(s)))(rows)
    if guess is not None:
        inputs = inputs.reshape(program.knots, -1)
    return jnp.clip(program.join(inputs, duration, q, v, aux), *program.bounds())


def scales(program: ShootingProgram, z: Vector) -> tuple[Vector, Float[Array, ""]]:
    """A large change of each unknown, and what so large an input costs.

    Changing all knots together counts as much as changing the duration, however many there are.
    """
    problem, x, duration = program.problem, program.problem.start, program.duration(z)
    size = _large_input(program, z)
    effort = jnp.abs(problem.running_cost(x._replace(u=size)) - problem.running_cost(x))
    length = jnp.maximum(jnp.max(jnp.abs(x.q)), duration * jnp.max(jnp.abs(x.v)))
    length = jnp.where(length > 0, length, 1)
    aux = jnp.where(aux_of(x) != 0, jnp.abs(aux_of(x)), 1)
    unit = program.join(size * program.knots**0.5, duration, length, length / duration, aux)
    return unit, jnp.nan_to_num(duration * effort, posinf=0)


def _large_input(program: ShootingProgram, z: Vector) -> Float[Array, " inputs"]:
    """What the bounds or the guess suggest, unless that is far from what the problem needs.

    Against an input of quite another size the gradient looks like none, and the guess optimal.
    """
    problem, guessed = program.problem, jnp.max(jnp.abs(program.control(z).values))
    least, most = needed_inputs(problem, program.duration(z))
    unknown = positive_or(guessed, jnp.maximum(1, least / _MARGIN))
    size = positive_or((problem.upper - problem.lower) / 2, unknown)
    return jnp.minimum(size, positive_or(_MARGIN * most, jnp.inf))


def without_pauses(
    program: ShootingProgram, z: Vector, motion: Trajectory
) -> tuple[Vector, Bool[Array, ""]]:
    """The unknowns with the knots cut out in which nothing moves, and whether there were any.

    Static friction hides such a knot from the gradient, so a solver can neither remove nor use it.
    If the rest is too short, clipping the duration stretches it.
    """
    moving = jnp.cumsum(_moves(program, motion))
    share, duration = moving[-1].astype(z.dtype) / program.knots, program.duration(z)
    kept = jnp.searchsorted(moving, (np.arange(program.knots) + 0.5) * share, side="right")
    first = motion.q[0], motion.v[0], flat_aux(motion)[0]
    shorter = program.join(program.control(z).values[kept], share * duration, *first)
    return shorter, (share > 0) & (share < 1)


def pauses_last(program: ShootingProgram, z: Vector, motion: Trajectory) -> Vector:
    """The unknowns with those knots at the end, where a slide can run on into them."""
    moves = _moves(program, motion)
    places = jnp.where(moves, jnp.cumsum(moves), jnp.sum(moves) + jnp.cumsum(~moves)) - 1
    inputs, first = program.control(z).values, (motion.q[0], motion.v[0], flat_aux(motion)[0])
    return program.join(inputs.at[places].set(inputs), program.duration(z), *first)


def _moves(program: ShootingProgram, motion: Trajectory) -> Bool[Array, " knots"]:
    travel = jnp.abs(jnp.diff(motion.q[program.edges], axis=0))
    return jnp.any(travel > _PAUSE * jnp.max(travel, axis=0), axis=1)


def draw_noise(seed: int, attempts: int, knots: int, inputs: int) -> Float[np.ndarray, "a knots u"]:
    """Smooth changes of a guess, of about the size of a large input."""
    weights = np.random.default_rng(seed).normal(size=(attempts, _WAVES, inputs))
    waves = np.cos(np.pi * np.outer((np.arange(knots) + 0.5) / knots, np.arange(_WAVES)))
    return waves @ weights / (_WAVES * knots / 2) ** 0.5


@insulated_jit
def _inverse_dynamics(program: ShootingProgram, motion: Trajectory) -> Hold:
    """The inputs that best explain a motion's accelerations, given its contact forces."""
    model, points = program.problem.model, program.points(states_of(motion))
    forces = jnp.zeros((len(motion.t), 0, 1 + max(model.friction.components, default=0)))
    for patch in model.friction.patches:
        normal = motion.contact_force[patch.name].reshape(len(forces), -1, 1)
        tangent = motion.friction_force.get(patch.name, normal[..., :0])
        both = jnp.concatenate([normal, tangent.reshape(*normal.shape[:2], patch.components)], 2)
        padding = (0, 0), (0, 0), (0, forces.shape[2] - both.shape[2])
        forces = jnp.concatenate([forces, jnp.pad(both, padding)], axis=1)

    def explain(x: Point, acceleration: Array, forces: Array) -> Any:
        sites = site_dynamics(model, x)
        bilateral, contacts = jnp.split(sites.rows, [model.layout.constraints])
        needed = sites.mass @ (acceleration - sites.acceleration)
        actuation = jax.jacfwd(lambda u: model.force(x._replace(u=u)))(x.u)
        causes = jnp.concatenate([actuation, bilateral[:, 0].T], axis=1)
        return jnp.linalg.lstsq(causes, needed - jnp.tensordot(forces, contacts, 2))[0][: x.u.size]

    lengths = jnp.diff(motion.t)[:, None]
    accelerations = jnp.diff(motion.v, axis=0) / jnp.where(lengths > 0, lengths, jnp.inf)
    inputs = jax.vmap(explain)(jax.tree.map(lambda x: x[1:], points), accelerations, forces[1:])
    # An impact spoils one step, which the median of three drops.
    padded = jnp.pad(inputs, ((1, 1), (0, 0)), mode="edge")
    return Hold(motion.t[:-1], jnp.median(jnp.stack([padded[:-2], inputs, padded[2:]]), axis=0))
