"""How far an iteration of the search for impulses is from a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._active import Slot, over_slots, row_of
from ._cone_iteration import Iteration, read_slot, softened
from ._cone_table import Scalar, SiteTable, updated
from ._cones import Terms, length
from ._linear import diagonal


class Misses(NamedTuple):
    """How far a point is from a solution.

    Attributes:
        momentum: The miss of its balance.
        merit: The energy of all misses.
        are_small: Whether each is within its allowed part of the size of its terms.
        unbalanced: The energy of those misses that are impulses rather than speeds.
        kicks: That of the impulses and of the change.
    """

    momentum: Float[Array, " n"]
    merit: Scalar
    are_small: Bool[Array, ""]
    unbalanced: Scalar
    kicks: Scalar


def assess(
    table: SiteTable, terms: Terms, s: Iteration, allowed: Scalar, noise: float, shaken: Scalar
) -> tuple[Misses, Array]:
    """The misses, and the table with the speeds. The problem's noise counts with that weight.

    No site's terms count as smaller than the energy `shaken`.
    """
    cones, floor, weights = table.cones, table.cones.least_energy(s.change) + shaken, s.weights
    masses, v_scale = jnp.abs(diagonal(cones.mass)), cones.v_scale + jnp.abs(s.change)

    def add(slot: Slot, totals: tuple, found: Array) -> tuple:
        (misses, sizes), (given, site, law) = totals, read_slot(table, found, slot, weights)
        speeds, coefficient = row_of(terms[1:], table.number(slot))
        law, impulses = law._replace(coefficient=coefficient), site.impulses
        scale, trial = jnp.abs(given.rows) @ v_scale, law.trial(impulses, speeds)
        modes = law.modes(trial)
        energies = law.residual(impulses, speeds, modes) ** 2 * given.mobility
        merit, held = jnp.sum(energies), law.held(modes)

        # A sliding site feels the rounding of its slip only as that of a direction.
        radius, reach = coefficient * jnp.maximum(trial[0], 0), length(trial[1:])
        felt = jnp.where(radius < reach, radius * (1 / reach), 1)
        size = law.inertia * jnp.append(scale[0] + noise * given.noise, felt * scale[1:])
        size += jnp.where(held, 0, jnp.abs(impulses))
        misses = Misses(
            misses.momentum - impulses @ given.rows,
            misses.merit + merit,
            misses.are_small & (merit <= allowed**2 * (size**2 @ given.mobility + floor)),
            misses.unbalanced + jnp.sum(jnp.where(held, 0, energies)),
            misses.kicks + impulses**2 @ given.mobility,
        )
        news = {
            "speeds": speeds,
            "scale": scale,
            "modes": jnp.stack(s.spared(law, impulses, modes)),
        }
        found = updated(found, slot, coefficient=coefficient, **news)
        return (misses, sizes + jnp.abs(impulses) @ jnp.abs(given.rows)), found

    zero = jnp.zeros_like(s.merit)
    misses = Misses(terms.momentum, zero, jnp.array(True), zero, masses @ s.change**2)
    (misses, sizes), found = over_slots(cones.active, add, (misses, masses * v_scale), s.found)
    energies, sizes = misses.momentum**2 * (1 / masses), sizes**2 * (1 / masses)
    return misses._replace(
        merit=misses.merit + jnp.sum(energies),
        are_small=misses.are_small & jnp.all(energies <= allowed**2 * (sizes + floor)),
        unbalanced=misses.unbalanced + jnp.sum(energies),
    ), found


def proximal_merit(table: SiteTable, s: Iteration, miss: Float[Array, " n"]) -> Scalar:
    """The energy of the misses in the proximal problem, given that of the momentum."""
    weights = s.weights

    def add(slot: Slot, merit: Scalar, nothing: tuple) -> tuple:
        given, site, law = read_slot(table, s.found, slot, weights)
        speeds = softened(given, site, law, s)
        modes = law.modes(law.trial(site.impulses, speeds))
        return merit + law.residual(site.impulses, speeds, modes) ** 2 @ given.mobility, nothing

    merit = miss**2 @ (1 / jnp.abs(diagonal(table.cones.mass)))
    return over_slots(table.cones.active, add, merit, ())[0]
