"""The reference after its end, where it rests or repeats, and whether the model can follow it."""

import warnings
from typing import Any

import jax
import numpy as np

from ...mechanics._model import Model
from .._motion import AT_REST
from .._problem import aux_of
from ._linearise import Linearisation, linearise
from ._reference import SAME_TIME, Knots
from ._tables import Feedforward
from ._tracker import Repetition
from ._vector import with_vector

_NEWTON_STEPS, _BALANCED = 8, 1e-10
"""For the input that holds a state: the most steps, and the share of its rates that is rounding."""
_AUX_WEIGHT = 1e-4
"""Balancing the forces comes first, as a state such as the charge used may never settle."""
_UNBALANCED = 1e-2
"""The error of the reference's acceleration that counts, against the largest in the motion."""


def with_rest(model: Model, knots: Knots, inputs: Feedforward) -> tuple[Knots, Feedforward]:
    """With one more knot, at which the input has become the one that holds the final state."""
    begin, end = knots.x.t[[0, -1]]
    later = 2 * end - inputs.t[inputs.t < end - SAME_TIME * (end - begin)][-1]
    knots = jax.tree.map(lambda x: np.concatenate([x, x[-1:]]), knots)
    x: Any = knots.x
    x.t[-1], x.v[-1] = later, 0
    n, first, count = x.q.shape[1], x.q.shape[1] + x.v.shape[1], x.u.shape[1]
    last = first + aux_of(x).shape[1]
    weights = np.where(np.arange(n, last) < first, 1, _AUX_WEIGHT)
    for _ in range(_NEWTON_STEPS):
        linear = jax.device_get(linearise(model, knots))
        rates = linear.field[:, n:last]
        # A motor's current settles too, at the value that holds the load.
        slopes = np.hstack([linear.by_input[-1, n:last], linear.by_state[-1, n:last, first:last]])
        if not np.isfinite(slopes).all() or not abs(rates[-1]).max() > _BALANCED * abs(rates).max():
            break
        change = np.linalg.lstsq(weights[:, None] * slopes, -weights * rates[-1], _BALANCED)[0]
        x.u[-1] += change[:count]
        if x.aux is not None:
            x.aux[-1] += change[count:]
    return knots, Feedforward(np.append(inputs.t, later), np.vstack([inputs.u, x.u[-1]]))


def check_rest(model: Model, knots: Knots, linear: Linearisation, bounds: Any) -> None:
    """Warn unless the last knot's input, within its bounds, holds it for the plan's time again."""
    t, rest = knots.x.t, jax.tree.map(lambda x: np.repeat(x[-1:], len(x), axis=0), knots)
    x = rest.x._replace(t=t + t[-1] - t[0], u=np.clip(rest.x.u, *bounds))
    if _is_unbalanced(linearise(model, rest._replace(x=x)).field, knots, linear):
        warnings.warn(
            "The plan ends at rest, but no constant input within the bounds holds it there, so the "
            f"motion will leave that state after t = {t[-2]:.6g}. To stay, plan to an equilibrium.",
            stacklevel=4,
        )


def check_cycle(model: Model, knots: Knots, linear: Linearisation, cycle: Repetition) -> None:
    """Warn unless the same input causes the same motion one cycle later, and moved on by one."""
    x = jax.vmap(with_vector)(knots.x, linear.z + cycle.shift)
    x = jax.device_get(x._replace(mode=x.mode + cycle.modes))
    if _is_unbalanced(linearise(model, knots._replace(x=x)).field - linear.field, knots, linear):
        warnings.warn(
            "The model differs at the place or the time at which the cycle ends, so the motion "
            f"cannot repeat after t = {knots.x.t[-1]:.6g}. Plan a whole period, of the motion and "
            "of any forcing, or let the last reset relabel the coordinates.",
            stacklevel=4,
        )


def _is_unbalanced(miss: Any, knots: Knots, linear: Linearisation) -> bool:
    """Whether those errors of the rates have a notable acceleration, in the kinetic metric."""
    v = slice(knots.x.q.shape[1], linear.masses.shape[1])
    driven = np.einsum("kiu,ku->ki", linear.by_input, knots.x.u)
    error, *sizes = (
        np.abs(np.sqrt(linear.masses[:, v]) * np.asarray(rates)[:, v]).max()
        for rates in (miss, linear.field, driven)
    )
    return not error <= _UNBALANCED * max(*sizes, AT_REST)
