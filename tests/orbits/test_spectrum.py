import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from hybridjax.orbits.stability._product import product_spectrum
from hybridjax.orbits.stability._spectrum import qr_eigenvalues, spectrum

RANDOM = np.random.default_rng(0).normal(size=(20, 5, 5))


def test_qr_iteration_agrees_with_lapack():
    special = [np.roll(np.eye(5), 1, 0), np.zeros((5, 5)), np.outer(*RANDOM[0, :2]), np.eye(5)]
    matrices = np.concatenate([RANDOM, special])
    for matrix, values in zip(matrices, jax.jit(jax.vmap(qr_eigenvalues))(matrices), strict=True):
        assert_allclose(np.poly(values), np.poly(matrix), 0, 1e-11)


def test_two_derivatives_beside_a_jordan_block_of_zeros():
    def largest(a):
        inner = jnp.zeros((5, 5)).at[0, 0].set(a**3).at[1, 1].set(a / 2).at[2, 3].set(1.0)
        return jnp.abs(spectrum(RANDOM[0] @ inner @ np.linalg.inv(RANDOM[0]))[0])

    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(largest)))(0.9), [3 * 0.81, 6 * 0.9], 1e-8)


def test_a_products_eigenvalues_keep_their_digits_over_sixty_orders():
    def eigenvalues(a):
        turn = np.array([[np.cos(0.1), -np.sin(0.1)], [np.sin(0.1), np.cos(0.1)]])
        core = jax.scipy.linalg.block_diag(1e3 * a, turn, 1e-3 * a, 0.0)
        bases = RANDOM[:10] + 3 * np.eye(5)
        return product_spectrum(np.roll(bases, -1, 0) @ core @ np.linalg.inv(bases))

    values, slopes = jax.jit(lambda a: jax.jvp(eigenvalues, (a,), (1.0,)))(1.0)
    assert_allclose(values, [1e30, np.exp(1j), np.exp(-1j), 1e-30, 0], 1e-7)
    assert_allclose(slopes[np.array([0, 3])], [1e31, 1e-29], 1e-6)
