"""Where DMOC starts from: straight lines through waypoints, and the sizes of the unknowns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...mechanics._dynamics import free_force
from ...mechanics._model import Model
from ...mechanics._space import coordinate_sizes, displacement, moved
from ...mechanics._state import Point
from ...mechanics._surfaces import surface_speeds
from ...numerics._linear import solve
from .._problem import aux_of
from .._sizes import braking, cost_length, input_response, positive_or, root_masses
from ._coulomb import SlipMode
from ._equations import arrival
from ._events import EventFlags
from ._nodes import NodeUnknowns, take
from ._program import DMOCProgram
from ._slipping import on_points

_PROJECTIONS = 12
"""Gauss-Newton iterations for the waypoints."""
_VELOCITY_FREEDOM = 30.0
"""How much more readily a waypoint's velocity moves than its position."""
_DAMPING = 1e-4
"""Levenberg's, on rows of unit length, for surfaces that are redundant or conflict."""
_OUTDONE = 1e-4
"""A guess that moves less than this share of what the cost asks for says nothing of the sizes."""
_DURATION_SPREAD = 0.7
"""The deviation of the logarithm of a random phase's length: a factor of two."""


def straight_lines(
    program: DMOCProgram,
) -> tuple[Float[Array, "nodes width"], Float[Array, " width"]]:
    """Phases of equal length, with no input, each on a straight line to where it must end.

    The typical sizes of the unknowns come with them.
    """
    grid, start = program.grid, program.grid.problem.start
    duration = equal_durations(program)
    first, last = _waypoints(program, duration[0])
    along = jnp.linspace(0, 1, grid.steps + 1, dtype=start.q.dtype)[:, None]
    moves = jax.vmap(displacement)(first, last.q)
    q = jax.vmap(lambda x, move: jax.vmap(lambda dq: moved(x, dq).q)(along * move))(first, moves)
    v = jnp.broadcast_to((moves / duration[0])[:, None], (*q.shape[:2], start.v.size))
    aux = jnp.tile(aux_of(start), (*q.shape[:2], 1))
    u = jnp.zeros((*q.shape[:2], start.u.size), q.dtype)
    z = nodes_of(program, duration, q, v, u, aux)
    return z, _typical_sizes(program, z, jnp.vstack([start.v, last.v]))


def equal_durations(program: DMOCProgram) -> Float[Array, " phases"]:
    """The longest time, shared evenly."""
    return jnp.full(
        program.grid.phases, program.grid.problem.longest / program.schedule.live_phases
    )


def nodes_of(
    program: DMOCProgram,
    duration: Float[Array, " phases"],
    q: Float[Array, "phases nodes coordinates"],
    v: Float[Array, "phases nodes n"],
    u: Float[Array, "phases nodes inputs"],
    aux: Float[Array, "phases nodes aux"],
) -> Float[Array, "nodes width"]:
    """The unknowns of a motion that is given phase by phase."""
    grid, start, shape = program.grid, program.grid.problem.start, q.shape[:2]

    def cross(x: Point, ending: tuple) -> tuple[Point, Array]:
        q, v, duration, now = ending
        return program.after_event(x._replace(q=q, v=v, t=x.t + duration), now), grid.memory(x)

    endings = q[:, -1], v[:, -1], duration, program.instants
    final, memory = lax.scan(cross, grid.problem.start, endings)
    initial = jnp.concatenate([q[0, 0], v[0, 0], aux[0, 0]])
    initial = initial[: 0 if grid.problem.periodic is None else None]
    between = jax.vmap(jax.vmap(lambda a, b: displacement(start._replace(q=a), b)))
    mean = between(q, jnp.hstack([q[:, 1:], q[:, -1:]])) * (grid.steps / duration)[:, None, None]
    node = NodeUnknowns(
        velocities=grid.by_stage(mean),
        forces=jnp.zeros((*shape, (grid.stages + 1) * grid.surfaces), q.dtype),
        u=grid.by_stage(u),
        q=q,
        v=v,
        t=jnp.zeros(shape, q.dtype),
        duration=jnp.broadcast_to(duration[:, None], shape),
        memory=jnp.broadcast_to(memory[:, None], (*shape, memory.shape[1])),
        initial=jnp.broadcast_to(initial, (*shape, initial.size)),
        friction=jnp.zeros((*shape, (grid.stages + 1) * math.prod(grid.slots)), q.dtype),
        aux=aux,
        changes=jnp.zeros((*shape, (grid.stages + 1) * aux.shape[2]), q.dtype),
    )
    z = node.flat().reshape(grid.nodes - 1, -1)
    after = grid.unflatten(z[-1])._replace(q=final.q, v=final.v, memory=grid.memory(final))
    return _timed(program, jnp.concatenate([z, after.flat()[None]]))


def draw_noise(seed: int, guesses: int, phases: int, size: int) -> Float[np.ndarray, "..."]:
    """For each guess, the `noise` of `perturbed`, given the number of velocities and inputs."""
    return np.random.default_rng(seed).standard_normal((guesses, phases, 3, size + 1))


def perturbed(program: DMOCProgram, z: Array, scale: Array, noise: Array) -> Array:
    """Another guess: random durations with the same total, and smooth detours within the phases."""
    grid, node, size = program.grid, program.grid.unflatten(z), program.grid.unflatten(scale)
    phase, k = np.divmod(np.arange(grid.nodes), grid.steps + 1)
    n, lengths = node.v.shape[1], grid.lengths(size)
    noise = noise[np.minimum(phase, grid.phases - 1)]
    first = (k == 0) & (phase < program.schedule.live_phases)
    duration = node.duration * jnp.exp(_DURATION_SPREAD * noise[:, 0, -1])
    duration *= jnp.sum(first * node.duration) / jnp.sum(first * duration)
    wave = jnp.pi * jnp.array([1.0, 2.0, 0.5], z.dtype)
    # Only the last phase may end somewhere else.
    weight = jnp.where(
        (wave > 2) | (phase == program.schedule.count)[:, None], 1 / (1 + wave / 3), 0
    )
    angle = wave * (k / grid.steps).astype(z.dtype)[:, None]
    detour = jnp.einsum("kw,kwi->ki", weight * jnp.sin(angle), noise)
    slope = jnp.einsum("kw,kwi->ki", weight * wave * jnp.cos(angle), noise[..., :n]) * lengths
    shifted = jax.vmap(lambda q, dq: moved(grid.problem.start._replace(q=q), dq).q)
    node = node._replace(
        velocities=(node.velocities * node.duration[:, None] + grid.by_stage(slope))
        / duration[:, None],
        u=node.u + grid.by_stage(detour[:, n:-1]) * size.u,
        q=shifted(node.q, detour[:, :n] * lengths),
        v=(node.v * node.duration[:, None] + slope) / duration[:, None],
        duration=duration,
    )
    return _timed(program, node.flat())


def inside_bounds(program: DMOCProgram, z: Array, scale: Array, margin: Array) -> Array:
    """`z` with its prescribed values, and `margin` times their size away from the bounds."""
    grid, (lower, upper) = program.grid, program.grid.input_bounds
    node, size = grid.unflatten(z), grid.unflatten(scale)
    room = margin * jnp.minimum(size.u, upper - lower)
    u = jnp.clip(node.u, lower + room, upper - room)
    duration = jnp.maximum(node.duration, margin * size.duration)
    return program.pinned(node._replace(u=u, duration=duration).flat())


def _typical_sizes(
    program: DMOCProgram, z: Float[Array, "nodes width"], required: Float[Array, "ends n"]
) -> Float[Array, " width"]:
    """The size of each unknown, in a way that no change of units affects.

    It comes from the motion `z`, and from the velocities `required` at the start and the waypoints,
    which straight lines lack. In the kinetic metric all coordinates share one length and one
    acceleration.
    """
    grid, node = program.grid, program.grid.unflatten(z)
    model, start, time = grid.problem.model, grid.problem.start, equal_durations(program)[0]
    root = root_masses(grid.problem)
    falling = jnp.max(jnp.abs(free_force(model, start)) / root)
    away = jax.vmap(lambda q: displacement(start, q))(node.q)
    if model.layout.sliders:
        falling = jnp.maximum(falling, braking(model, start, root))
    length = jnp.max(root * jnp.maximum(jnp.abs(away), time * jnp.abs(node.v)))
    # A motion that returns within that time goes so far, although its straight line goes nowhere.
    length = jnp.maximum(length, jnp.max(root * jnp.abs(required)) * time / 4)
    offset = grid.lengths(node._replace(q=jnp.abs(start.q)))
    length, drawn = positive_or(length, falling * time**2 / 8), cost_length(grid.problem, time)
    length = jnp.where(length < _OUTDONE * drawn, drawn, length)
    for fallback in (jnp.max(root * offset), jnp.max(root)):
        length = positive_or(length, fallback)
    acceleration = jnp.maximum(length / time**2, falling)

    def force_size(directions: Float[Array, "k n"]) -> Float[Array, " k"]:
        return positive_or(acceleration / jnp.linalg.norm(directions / root, axis=1), 1)

    def rows_of(speeds: Callable[[Point], Array]) -> Array:
        rows = jax.jacfwd(lambda v: speeds(start._replace(v=v)))(start.v)
        return rows.reshape(-1, start.v.size)

    actuation, response = input_response(model, start, time)
    normal = force_size(rows_of(lambda x: surface_speeds(model, x)))
    constraints, gaps = jnp.split(normal, [model.layout.constraints])
    forces = [constraints, jnp.full(grid.most_closed, jnp.min(gaps, initial=jnp.inf))]
    mobility = jnp.linalg.norm(rows_of(model.friction.slips) / root, axis=1)
    friction = positive_or(acceleration / jnp.max(mobility, initial=0), 1)
    q = coordinate_sizes(start, length / root)
    q = jnp.where(_is_quaternion(start), jnp.minimum(q, 1), q)
    v = jnp.sqrt(length * acceleration) / root
    allowed = grid.problem.upper - grid.problem.lower
    u = positive_or(jnp.minimum(force_size(actuation.T), allowed), 1)
    aux = positive_or(jnp.maximum(jnp.max(jnp.abs(node.aux), axis=0), jnp.abs(response) @ u), 1)
    return NodeUnknowns(
        velocities=grid.by_stage(v),
        forces=jnp.concatenate((grid.stages + 1) * forces),
        u=grid.by_stage(u),
        q=q,
        v=v,
        t=time,
        duration=time,
        memory=positive_or(jnp.max(jnp.abs(node.memory), axis=0), 1),
        initial=jnp.concatenate([q, v, aux])[: node.initial.shape[1]],
        friction=jnp.full(node.friction.shape[1], friction),
        aux=aux,
        changes=jnp.tile(aux, grid.stages + 1),
    ).flat()


def _is_quaternion(x: Point) -> np.ndarray:
    return np.isin(np.arange(x.q.size), np.add.outer(x.space.quaternions, np.arange(4)))


def _waypoints(program: DMOCProgram, duration: Float[Array, ""]) -> tuple[Point, Point]:
    """The states that begin and end each phase.

    They are the shortest moves that reach each event's surface in turn, and then the goal.
    """
    problem = program.grid.problem
    model, start = problem.model, problem.start
    unit = 1 / root_masses(problem)

    def follow(moves: Float[Array, "phases 2 n"]) -> tuple[Array, tuple[Point, Point]]:
        def phase(x: Point, plan: tuple[Array, EventFlags, Array, Any]) -> tuple[Point, tuple]:
            move, now, live, mode = plan
            v = unit * (move[0] + _VELOCITY_FREEDOM * move[1]) / duration
            end = moved(x, unit * move[0])._replace(v=v, t=x.t + duration)
            gaps = model.gaps(end)
            kept = jnp.where(x.closed | (gaps < 0) & ~now.struck, gaps, 0)
            misses = jnp.concatenate([arrival(model, end, now), model.constraints(end), kept])
            if mode is not None:
                misses = jnp.append(misses, _creep(model, x, unit * move[0], duration, mode))
            after = jax.tree.map(
                lambda a, b: jnp.where(live, a, b), program.after_event(end, now), x
            )
            return after, (jnp.where(live, misses, 0), x, end)

        live = jnp.arange(len(moves)) < program.schedule.live_phases
        plans = moves, program.instants, live, take(program.slip_modes, slice(-1))
        final, (misses, first, last) = lax.scan(phase, start, plans)
        cycle = [] if problem.periodic is None else [problem.periodic(start, final)]
        return jnp.concatenate([misses.ravel(), problem.goal(final), *cycle]), (first, last)

    def project(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple]:
        moves, step, least = carry
        jacobian, (misses, points) = jax.jacfwd(
            lambda m: (lambda found: (found[0], found))(follow(m)), has_aux=True
        )(moves + step)
        jacobian = jacobian.reshape(len(misses), moves.size)
        norms = positive_or(jnp.linalg.norm(jacobian, axis=1), 1)
        rows, distance = jacobian / norms[:, None], misses / norms
        gram = rows @ rows.T + _DAMPING * jnp.eye(len(rows), dtype=rows.dtype)
        newton = -(solve(gram, distance) @ rows).reshape(moves.shape)
        miss = jnp.where(jnp.all(jnp.isfinite(newton)), jnp.linalg.norm(misses), jnp.inf)
        better = miss < least
        moves, step = jnp.where(better, moves + step, moves), jnp.where(better, newton, step / 4)
        return (moves, step, jnp.where(better, miss, least)), (miss, points)

    zero = jnp.zeros((program.grid.phases, 2, start.v.size), start.q.dtype)
    far = jnp.asarray(jnp.inf, zero.dtype)
    _, (miss, points) = lax.scan(project, (zero, zero, far), length=_PROJECTIONS)
    return take(points, jnp.argmin(miss))


def _creep(model: Model, x: Point, move: Array, duration: Array, mode: SlipMode) -> Array:
    """About how far the points that stick would slip, on a straight line from `x`."""
    slips = model.friction.slips(moved(x, move / 2)._replace(v=move / duration))
    return jnp.where(mode.stuck & ~on_points(~x.closed, slips)[:, None], duration * slips, 0)


def _timed(program: DMOCProgram, z: Array) -> Array:
    """`z` with the times that its durations imply."""
    grid, node = program.grid, program.grid.unflatten(z)
    stepping = np.arange(grid.nodes) % (grid.steps + 1) < grid.steps
    h = jnp.where(stepping, node.duration / grid.steps, 0)
    return node._replace(t=grid.problem.start.t + jnp.cumsum(h) - h).flat()
