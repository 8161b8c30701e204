"""The cone solver on random problems, judged by Signorini's and Coulomb's laws themselves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hybridjax.numerics._cone_solver import solve_cones
from hybridjax.numerics._cones import Cones, Terms, site_inertia


@jax.jit
@jax.vmap
def solved(rows, offset, coefficients):
    mass, active = jnp.eye(4), jnp.ones(3, bool)
    terms = eqx.Partial(lambda change: Terms(change, offset + rows @ change, coefficients))
    scales = jnp.ones(4), jnp.zeros(3)
    cones = Cones(terms, mass, rows, site_inertia(mass, rows, active), *scales, active, 0, 0)
    solution, _ = solve_cones(cones, (jnp.zeros(4), jnp.zeros_like(offset)))
    speeds = offset + rows @ jnp.tensordot(solution.impulses, rows, 2)
    return solution.solved, solution.impulses, speeds


def problems(count=200):
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, 3, 3, 4))
    offset = np.einsum("bswn,bn->bsw", rows, random.normal(size=(count, 4)))
    return rows, offset, random.uniform(0, 0.5, (count, 3))


def test_redundant_cones_obey_the_laws():
    rows, offset, coefficients = problems()
    ok, impulses, speeds = map(np.asarray, solved(rows, offset, coefficients))
    normal, tangent, slip = impulses[..., 0], impulses[..., 1:], speeds[..., 1:]
    assert ok.all() and normal.min() > -1e-9 and speeds[..., 0].min() > -1e-9
    assert np.abs(normal * speeds[..., 0]).max() < 1e-8
    assert np.all(np.linalg.norm(tangent, axis=2) <= coefficients * normal + 1e-9)
    most = coefficients * normal * np.linalg.norm(slip, axis=2)
    np.testing.assert_allclose(-np.sum(tangent * slip, axis=2), most, atol=1e-8)


def test_contradicting_contacts_are_not_solved():
    rows, offset, coefficients = problems()
    rows[0, 1], offset[0, :2, 0] = -rows[0, 0], -1.0
    assert not solved(rows, offset, 0 * coefficients)[0][0]


def test_a_jam_is_found_far_from_the_guess():
    """Contacts slide with large friction and hardly any normal speed, as in Painlevé's paradox."""
    random, count = np.random.default_rng(0), 200
    rows, v = random.normal(size=(count, 3, 3, 4)), random.normal(size=(count, 4, 1))
    v -= np.linalg.pinv(rows[:, :, 0]) @ rows[:, :, 0] @ v
    offset = np.einsum("bswn,bn->bsw", rows, v[..., 0] + 1e-6 * random.normal(size=(count, 4)))
    ok, impulses, speeds = map(np.asarray, solved(rows, offset, np.full((count, 3), 2.0)))
    assert ok.all() and speeds[..., 0].min() > -1e-9
    assert np.abs(impulses[..., 0] * speeds[..., 0]).max() < 1e-8
    assert np.sum(impulses[..., 0].max(axis=1) > 1e-2) > 10
