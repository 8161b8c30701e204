import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj
from hybridjax.integrators.variational._equations import Equations
from hybridjax.integrators.variational._legendre import MIDPOINT
from hybridjax.integrators.variational._predictor import Predictor
from hybridjax.integrators.variational._solve import solve_step
from hybridjax.mechanics._model import Model, point_of
from hybridjax.mechanics._surfaces import ActiveSet
from tests.systems import Pendulum


def test_guesses_along_a_smooth_motion_need_one_iteration():
    x, h = point_of(hj.State([0.5], [1.0]), jnp.zeros(0, bool)), jnp.asarray(0.01)
    held = ActiveSet(Model(Pendulum(1.0), x), x.closed)

    def advance(carry, _):
        x, p, predictor = carry
        equations = Equations(MIDPOINT, held, x, p, h, h)
        guess = predictor.guess(equations)
        step = solve_step(equations, guess)
        miss = step.solution.unknowns.velocities - guess.velocities
        return (step.x, step.p, predictor.after(equations, step.solution[0], step.x.v)[0]), miss

    _, misses = jax.lax.scan(advance, (x, x.v, Predictor.constant(MIDPOINT, held, x)), length=30)
    # One iteration squares the miss, and so reaches rounding from the root of epsilon.
    assert np.abs(misses[6:]).max() < np.finfo(float).eps ** 0.5
