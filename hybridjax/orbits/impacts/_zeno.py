"""Theorem 1 of Or and Ames (2009): when a plastic orbit survives as a Zeno orbit."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._insulation import insulated_jit
from ...mechanics._dynamics import curvature, free_force, normals
from ...mechanics._layout import Layout
from ...mechanics._model import Model, reads
from ...mechanics._state import Point
from ...mechanics._surfaces import geometry_at
from ...mechanics._system import System, with_parameters
from ...numerics._linear import solve
from ...simulation._grid import positive_integer
from .._orbit import Orbit, check_found, snapshot_with
from .._vector import as_point, layout_for

_MOST_SAMPLES = 200_000
_MOST_RUNS = 2_000


@dataclasses.dataclass(frozen=True)
class ZenoBound:
    """The quantities of the theorem. The scalars are those of the paper's equation (10).

    Attributes:
        restitution: The largest restitution that conditions (11) to (15) allow with `gamma`. It
            is a guarantee only if `assumption_holds`.
        assumption_holds: Whether one cycle maps the box into `gamma` times itself, with one
            impact: the paper's Assumption 1.
        gamma: The contraction that the bound was computed with.
        contraction: The least `gamma` for which the assumption would hold; infinite if a start in
            the box does not return after a single impact.
        limits: By the paper's equation number, the largest restitution that each condition allows.
        impact_speed: v*, on the orbit.
        kappa: The fastest impact from the box, over `impact_speed`.
        a_min: The least acceleration towards the contact.
        a_max: The greatest.
        delta: √(a_max / a_min).
        z_dot_max: The greatest speed along the contact.
        z_ddot_max: The greatest acceleration along it.
        eta_max: The greatest change of speed along it, per change of speed across it.
    """

    restitution: float
    assumption_holds: bool
    gamma: float
    contraction: float
    limits: dict[int, float]
    impact_speed: float
    kappa: float
    a_min: float
    a_max: float
    delta: float
    z_dot_max: float
    z_ddot_max: float
    eta_max: float


def zeno_bound(
    system: System,
    orbit: Orbit,
    box: Sequence[float],
    *,
    gamma: float | None = None,
    points: int = 11,
) -> ZenoBound:
    """The restitution up to which a stable orbit with one plastic impact persists as a Zeno orbit.

    This is Theorem 1 of Or and Ames (2009), for an autonomous model with one contact. Its
    coordinates are h, the gap, and z, all of `q` but the entry that the gap depends on most.
    Extrema are taken over a grid that includes the boundary, so they are estimates, not proofs.

    Args:
        system: The model, with zero restitution.
        orbit: Its orbit, found with the section `"<contact>.close"`.
        box: (ε₁, ε₂, ε₃): the radii about the orbit's z and ż, and the greatest h.
        gamma: The contraction to assume. By default the box's own, or if the box does not shrink
            the modulus of the leading multiplier, as in the paper.
        points: Grid points along each axis. Fewer are used if the model has many coordinates.
    """
    system = with_parameters(system)
    check_found(orbit)
    system, orbit = snapshot_with(system, orbit)
    layout = layout_for(system, orbit.state)
    layout.refuse("zeno_bound", "quaternions", "velocity_constraints", "aux")
    x = as_point(layout, orbit.state)
    model = Model(system, x, orbit.settings.control)
    _check(model, orbit, box, gamma)
    across = int(np.argmax(np.abs(normals(model.gaps, x)[0])))
    sizes, points = np.asarray(box, float), positive_integer("points", points)
    free = layout.dimension - 1

    starts = _grid(free, 0, points, _MOST_RUNS)
    starts = np.vstack([np.zeros(2 * free), starts * np.repeat(sizes[:2], free)])
    speeds, ends = jax.device_get(_returns(system, layout, orbit, across, starts))
    stretches = np.linalg.norm(ends.reshape(-1, 2, free), axis=2) / sizes[:2]
    contraction = float(np.max(np.where(np.isnan(stretches), np.inf, stretches)))
    fastest = float(np.nanmax(speeds))
    if gamma is None:
        gamma = contraction if contraction < 1 else float(abs(orbit.multipliers[0]))

    near = _grid(free, 2, points, _MOST_SAMPLES)
    near[:, -2] = (near[:, -2] + 1) / 2
    near *= np.append(np.repeat(sizes[:2], free), [sizes[2], fastest])
    pull, along, eta = jax.device_get(_accelerations(system, layout, orbit, across, near))
    scalars = {
        "a_min": float(pull.min()),
        "a_max": float(pull.max()),
        "delta": float(np.sqrt(np.abs(pull.max() / pull.min()))),
        "z_dot_max": float(np.linalg.norm(np.delete(x.v, across)) + sizes[1]),
        "z_ddot_max": float(along.max()),
        "eta_max": float(eta[near[:, -2] == 0].max()),
    }
    limits = _limits(sizes, max(1 - gamma, 0.0), fastest, **scalars)
    holds, speed = contraction <= gamma < 1, float(speeds[0])
    return ZenoBound(
        min(limits.values()), holds, gamma, contraction, limits, speed, fastest / speed, **scalars
    )


def _limits(box: np.ndarray, slack: float, speed: float, **scalars: float) -> dict[int, float]:
    """Conditions (11) to (15), each solved for e. `speed` is κv*, and `slack` is 1 - γ."""
    a_min, delta = scalars["a_min"], scalars["delta"]
    if not a_min > 0:
        return {11: 0.0}

    def largest(factor: float, room: float) -> float:
        """The largest e with factor e / (1 - δe) <= room."""
        return float(room / (factor + delta * room)) if room else 0.0

    kicks = (1 + delta) * scalars["eta_max"] + 2 * scalars["z_ddot_max"] / a_min
    return {
        11: 1.0,
        12: 1 / delta,
        13: largest(2 * speed * scalars["z_dot_max"] / a_min, box[0] * slack),
        14: largest(speed * kicks, box[1] * slack),
        15: float(np.sqrt(2 * a_min * box[2]) / speed),
    }


def _check(model: Model, orbit: Orbit, box: Sequence[float], gamma: float | None) -> None:
    layout = model.layout
    if layout.gaps != 1 or layout.constraints or layout.frictional or layout.dimension < 2:
        raise ValueError(
            "The theorem is for one frictionless contact with one gap, at least two coordinates "
            "and no holonomic constraints."
        )
    if any(reads(function, "t") for function in (model.lagrangian, model.force, model.gaps)):
        raise ValueError("The theorem is for autonomous models, but this one reads the time.")
    section = f"{layout.contacts[0][0]}.close"
    if (
        model.restitution_varies
        or model.restitution(as_point(layout, orbit.state))[0] != 0
        or orbit.settings.section != section
    ):
        raise ValueError(f"Find the orbit with zero restitution and section={section!r}.")
    if np.shape(box) != (3,) or not np.all(np.asarray(box) > 0):
        raise ValueError(f"box must be three positive numbers (ε₁, ε₂, ε₃), got {box!r}.")
    if gamma is not None and not 0 < gamma < 1:
        raise ValueError(f"gamma must lie in (0, 1), got {gamma}.")


def _grid(free: int, others: int, points: int, most: int) -> Float[np.ndarray, "samples k"]:
    """Points of two unit balls of dimension `free`, times `others` intervals [-1, 1]."""
    axes = 2 * free + others
    points = max(min(points, int(most ** (1 / axes))), 2)
    if points**axes <= most:
        cube = np.array(list(itertools.product(np.linspace(-1, 1, points), repeat=axes)))
    else:
        cube = np.clip(np.random.default_rng(0).uniform(-2, 2, (most, axes)), -1, 1)
    for ball in (cube[:, :free], cube[:, free : 2 * free]):
        lengths = np.linalg.norm(ball, axis=1, keepdims=True)
        ball *= np.max(np.abs(ball), axis=1, keepdims=True) / np.where(lengths > 0, lengths, 1)
    return cube


def _displaced(model: Model, x: Point, across: int, offset: Array, h: Array, rate: Array) -> Point:
    """The point at that offset of (z, ż) from `x`, with that gap and rate."""
    dq, dv = (jnp.insert(part, across, 0) for part in jnp.split(offset, 2))

    def closer(_: int, y: Point) -> Point:
        slope = normals(model.gaps, y)[0, across]
        return y._replace(q=y.q.at[across].add((h - model.gaps(y)[0]) / slope))

    y = lax.fori_loop(0, 12, closer, x._replace(q=x.q + dq, v=x.v + dv))
    row = normals(model.gaps, y)[0]
    return y._replace(v=y.v.at[across].add((rate - row @ y.v) / row[across]))


@insulated_jit
def _returns(
    system: System, layout: Layout, orbit: Orbit, across: int, offsets: Any
) -> tuple[Array, Array]:
    """For each start on the contact, the speed of its impact and its offset on return, or NaN."""
    x, settings = as_point(layout, orbit.state), orbit.settings
    model, impact = Model(system, x, settings.control), f"{layout.contacts[0][0]}.impact"

    def cycle(offset: Array) -> tuple[Array, Array]:
        run = settings.run(
            system, layout.state(_displaced(model, x, across, offset, 0 * x.t, 0 * x.t))
        )
        speed = -geometry_at(model, as_point(layout, run.events.states(impact)[0])).speed[0]
        simple = run.ok & (run.events.count(impact) == 1) & (run.events.count(settings.event) > 0)
        moved = jnp.delete(jnp.stack([run.final.q - x.q, run.final.v - x.v]), across, axis=1)
        return speed, jnp.where(simple, moved.ravel(), jnp.nan)

    return lax.map(cycle, offsets.astype(x.q.dtype))


@insulated_jit
def _accelerations(
    system: System, layout: Layout, orbit: Orbit, across: int, samples: Any
) -> tuple[Array, Array, Array]:
    """-ḧ, ‖z̈‖ and ‖η‖ in free flight, at each (z, ż) offset, h and ḣ."""
    x = as_point(layout, orbit.state)
    model = Model(system, x, orbit.settings.control)

    def at(sample: Array) -> tuple[Array, Array, Array]:
        y = _displaced(
            model, x._replace(closed=x.closed & False), across, sample[:-2], *sample[-2:]
        )
        geometry = geometry_at(model, y)
        free, row, response = (
            solve(geometry.mass, free_force(model, y)),
            geometry.rows[0],
            geometry.response,
        )
        along, eta = (jnp.delete(a, across) for a in (free, response[:, 0] / (row @ response)))
        return -row @ free - curvature(model.gaps, y)[0], *map(jnp.linalg.norm, (along, eta))

    return jax.vmap(at)(samples.astype(x.q.dtype))
