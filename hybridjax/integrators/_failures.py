"""Failures as integer codes, which is how compiled loops carry a `Status`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..mechanics._dynamics import is_regular
from ..mechanics._model import Model
from ..mechanics._scales import INSIDE_OBSTACLE, OFF_CONSTRAINT, Scales
from ..mechanics._space import has_unit_quaternions
from ..mechanics._state import Point
from ..mechanics._surfaces import Geometry

NAMES = (
    "successful",
    "no_convergence",
    "non_finite",
    "max_events",
    "inside_obstacle",
    "singular_mass",
    "zeno",
    "step_too_long",
    "contact_failure",
    "inconsistent_state",
    "invalid_input",
    "sliding",
    "indeterminate",
)
CODE = {name: code for code, name in enumerate(NAMES)}


def first_failure(code: Any, **failed: Any) -> Int[Array, ""]:
    """`code` if that is a failure, else the code of the first named failure that holds."""
    for name, holds in failed.items():
        code = jnp.where((code == 0) & holds, CODE[name], code)
    return jnp.asarray(code, jnp.int32)


def all_finite(*values: PyTree) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite."""
    return jnp.all(jnp.isfinite(jnp.concatenate([x.ravel() for x in jax.tree.leaves(values)])))


def check_point(
    model: Model, x: Point, geometry: Geometry, scales: Scales, starting: Array, given: Array
) -> Int[Array, ""]:
    """What is wrong with the point of an event. It is `given` by the start or by a reset."""
    eps, first = float(jnp.finfo(x.q.dtype).eps), model.layout.constraints
    inside = geometry.value < -(eps**INSIDE_OBSTACLE) * scales.value
    off = jnp.abs(geometry.value) > eps**OFF_CONSTRAINT * scales.value
    off |= starting & (jnp.abs(geometry.speed) > eps**OFF_CONSTRAINT * scales.speed)
    # A singular mass matrix makes the scales infinite, so it is looked at first.
    code = first_failure(
        0,
        non_finite=~all_finite(x.q, x.t, x.aux, geometry[:4]),
        inconsistent_state=jnp.logical_not(has_unit_quaternions(x)),
        singular_mass=~is_regular(geometry.mass),
    )
    return first_failure(
        code,
        non_finite=~all_finite(scales),
        inside_obstacle=given & jnp.any(inside[first:]),
        inconsistent_state=given & jnp.any(off[:first]),
    )
