"""Gaps that constraints make redundant, on coordinates that have no scale of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import hybridjax as hj


class Geared(hj.System):
    """Three sliders in a chain, each between stops. The first is driven."""

    ratio: jax.Array
    offset: jax.Array

    def lagrangian(self, s):
        return jnp.array([0.02, 0.2, 0.3]) @ s.v**2 / 2

    def force(self, s):
        return jnp.array([-10 * jnp.cos(10 * s.t), 0, 0]) / self.ratio

    def constraints(self, s):
        return jnp.diff((s.q - self.offset) / self.ratio)

    def contacts(self):
        ends = jnp.stack([self.offset, self.offset + 0.04 * self.ratio])
        return {"stop": hj.Contact(lambda s: jnp.append(s.q - ends.min(0), ends.max(0) - s.q))}


def test_geared_sliders_leave_their_stops_when_the_force_turns():
    def run(ratio, offset):
        return hj.simulate(Geared(ratio, offset), hj.State(offset, np.zeros(3)), 0.8, throw=False)

    rng = np.random.default_rng(0)
    ratios = rng.choice([1, -1, 0.5, -2.3], (64, 3))
    offsets = np.choose(rng.integers(3, size=(64, 3)), [0, 0.3, -0.04 * ratios])
    runs = jax.vmap(run)(ratios, offsets)
    assert np.all(runs.ok)
    # They last left a stop at 10 t = 5π/2.
    speeds = (1 - np.sin(8)) / (ratios**2 @ [0.02, 0.2, 0.3])
    assert_allclose(runs.final.v, speeds[:, None] * ratios, rtol=1e-5)
