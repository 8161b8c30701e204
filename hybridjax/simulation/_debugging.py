"""Lets `jax_debug_nans` point at the operation of a model that made a run fail."""

import jax
import numpy as np

from ..mechanics._hold import Hold
from ..mechanics._model import Feedback
from ..mechanics._state import State
from ..mechanics._system import Contact, System


def provoke_nan(system: System, control: Feedback | Hold | None, last: State, dt: float) -> None:
    """Call the model's own code at the `last` sound state, and ever further ahead, up to `dt`.

    JAX cannot look into a kernel, but raises here at the first operation that gives NaN.
    """
    for ahead in [0, *dt * 4.0 ** np.arange(-12, 1)]:
        s = last.replace(q=last.q + ahead * last.v, t=last.t + ahead)
        jax.grad(lambda q, v, s=s: system.lagrangian(s.replace(q=q, v=v)), (0, 1))(s.q, s.v)
        system.force(s)
        system.constraints(s)
        if control is not None:
            system.actuation(s, control(s))
        for contact in system.contacts().values():
            if isinstance(contact, Contact):
                contact.gap(s)
        for transition in system.transitions().values():
            transition.guard(s)
