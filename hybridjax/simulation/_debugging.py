"""Lets `jax_debug_nans` point at the operation of a model that made a run fail."""

import jax
import jax.numpy as jnp
import numpy as np

from ..mechanics._hold import Hold
from ..mechanics._model import Feedback, point_of
from ..mechanics._space import moved
from ..mechanics._state import State
from ..mechanics._system import Contact, System


def provoke_nan(system: System, control: Feedback | Hold | None, last: State, dt: float) -> None:
    """Call the model's own code at the `last` sound state, and ever further ahead, up to `dt`.

    JAX cannot look into a kernel, but raises here at the first operation that gives NaN.
    """
    x = point_of(last, jnp.zeros(0, bool), quaternions=system.quaternions)
    for ahead in [0, *dt * 4.0 ** np.arange(-12, 1)]:
        s = last.replace(q=moved(x, ahead * x.v).q, t=last.t + ahead)
        jax.grad(lambda q, v, s=s: system.lagrangian(s.replace(q=q, v=v)), (0, 1))(s.q, s.v)
        system.force(s)
        system.constraints(s)
        system.velocity_constraints(s)
        if control is not None:
            system.actuation(s, control(s))
        if x.aux is not None:
            system.aux_rates(s, jnp.zeros_like(s.v) if control is None else control(s))
        for contact in system.contacts().values():
            if isinstance(contact, Contact):
                contact.gap(s)
        for transition in system.transitions().values():
            transition.guard(s)
