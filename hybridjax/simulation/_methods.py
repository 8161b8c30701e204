"""The integrator and the tolerances of a call."""

import functools
import math
from typing import Any

import numpy as np

from ..integrators._interface import AbstractIntegrator
from ..integrators.moreau._method import Moreau
from ..integrators.rattle._method import Rattle
from ..integrators.variational._method import Variational
from ..mechanics._checks import is_concrete
from ..mechanics._layout import Layout
from ..mechanics._system import with_parameters

Tolerances = tuple[float | None, float | None]

_FEW_COORDINATES = 4
"""A solve costs (order * coordinates)³, so beyond this a high order needs a tighter `rtol`."""
_NEWTON_SHARE = 1e-5
"""Newton's tolerance over `rtol`, which leaves room for its error to add up over the steps."""


def choose_tolerances(rtol: Any, atol: Any, has_grid: bool, dtype: Any) -> Tolerances:
    """`rtol` and `atol`, of which the first is `None` only for fixed steps."""
    for name, value in (("rtol", rtol), ("atol", atol)):
        if not is_concrete(value):
            raise TypeError(f"{name} chooses the method, so it cannot be traced.")
        if value is not None and (np.ndim(value) or not 0 <= float(value) < math.inf):
            raise ValueError(f"{name} must be one number that is not negative, got {value!r}.")
    rtol, atol = (None if value is None else float(value) for value in (rtol, atol))
    if rtol is None and (atol is not None or not has_grid):
        rtol = 1e-8 if dtype == np.float64 else 1e-4
    if rtol is not None and not np.finfo(dtype).eps <= rtol < 1:
        raise ValueError(
            f"rtol must be below 1 and at least {np.finfo(dtype).eps:.2g}, the precision of "
            f"{np.dtype(dtype)}. Got {rtol}."
        )
    return rtol, atol


def choose_method(
    method: Any, layout: Layout, tolerances: Tolerances, has_many_contacts: bool
) -> AbstractIntegrator:
    """The method that was given, if it suits the call, or else the default."""
    rtol = tolerances[0]
    if method is None:
        return _default_method(layout, rtol, has_many_contacts)
    if not isinstance(method, AbstractIntegrator):
        raise TypeError(f"method must be Variational(), Moreau() or Rattle(), got {method!r}.")
    method.check(layout)
    if rtol is not None and method.error_order() is None:
        raise TypeError(
            f"{type(method).__name__} as given has no error control. Give exactly one of dt (the "
            "length of a step) and steps (their number), and no rtol or atol."
        )
    return with_parameters(method)


@functools.lru_cache(maxsize=256)
def _default_method(layout: Layout, rtol: float | None, many_contacts: bool) -> AbstractIntegrator:
    """It takes every model. Building a module anew would cost as much as a short run."""
    if rtol is not None:
        return _variational_for(rtol, layout)
    return Rattle() if many_contacts else Moreau() if layout.frictional else Variational()


def _variational_for(rtol: float, layout: Layout) -> Variational:
    """The order that reaches `rtol` soonest. Tolerances that share it share a compilation."""
    limits = (1e-5, 1e-7) if layout.dimension <= _FEW_COORDINATES else (1e-7, 1e-11)
    order = 4 + 2 * sum(bool(rtol < limit) for limit in limits)
    # Surfaces must hold to rounding, or their contacts would open and close by themselves.
    if order == 8 or layout.gaps or layout.constraints or layout.frictional:
        return Variational(order)
    return Variational(order, tolerance=_NEWTON_SHARE * limits[order // 2 - 2])
