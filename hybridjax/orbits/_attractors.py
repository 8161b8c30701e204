"""What a section shows of a motion in the long run, for many values of one parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..mechanics._checks import check_control, check_state, check_system
from ..mechanics._model import Model
from ..mechanics._sampled import Sampled, unsampled
from ..mechanics._snapshot import snapshot
from ..mechanics._state import State, canonical
from ..mechanics._system import System, with_parameters
from ..simulation._grid import count_steps, positive_integer
from ..simulation._simulate import simulate
from ._parameters import value_of, with_values
from ._section import PhaseSection, Section, event_of, traced_section, with_event
from ._vector import as_point, layout_for
from .shooting._forcing import strobe_period
from .shooting._guess import UNKNOWN
from .shooting._samples import reads_time

_FEWEST_PERIODS = 10
"""A forcing's period is looked for up to the length of the run over this."""


class Attractors(NamedTuple):
    """The last crossings of a section in the second half of each run.

    Attributes:
        states: The states just after them.
        seen: Which of those are in use, as a run may have fewer crossings.
        ok: Whether the run succeeded.
    """

    states: State
    seen: Bool[np.ndarray, "values points"]
    ok: Bool[np.ndarray, " values"]


def attractors(
    system: System,
    start: State,
    parameter: str,
    values: Any,
    t1: float,
    dt: float,
    section: Section,
    points: int,
    **settings: Any,
) -> Attractors:
    """Simulate from `start` for each value. The `settings` are `simulate`'s."""
    check_state(start)
    system, section, settings = map(with_parameters, (system, section, settings))
    check_system(system)
    check_control(unsampled(settings["control"])[0])
    value_of(system, parameter)
    if np.ndim(values) != 1 or not np.size(values):
        raise ValueError(f"values must be a vector, got shape {np.shape(values)}.")
    steps, points = (
        count_steps(start.t, t1, dt, None, start.q.dtype),
        positive_integer("points", points),
    )
    start, layout = canonical(start).replace(closed=start.closed), layout_for(system, start)
    event, control = event_of(layout, section), settings.pop("control")

    def sectioned(value: Array) -> tuple[System, Any]:
        own, feedback = snapshot(with_values(system, {parameter: value}), start, control)
        if isinstance(section, str):
            return own, feedback
        guard: Any = traced_section(own, start, section)
        if guard is None:
            guard = _strobe(own, feedback, start, float(t1 - start.t) / _FEWEST_PERIODS, dt)
        return with_event(own, event, guard), feedback

    def member(value: Array) -> Attractors:
        own, feedback = sectioned(value)
        options = {"steps": steps, "save_every": steps, "throw": False, "control": feedback}
        run = simulate(own, start, t1, **options, **settings)
        events = run.events
        is_late = (events.kind == events.names.index(event)) & (events.t > (start.t + t1) / 2)
        (entries,) = jnp.nonzero(is_late[::-1], size=points, fill_value=-1)
        states = jax.tree.map(lambda log: log[::-1][entries], events.after)
        return Attractors(states, (entries >= 0) & run.ok, run.ok)  # type: ignore[arg-type]

    return jax.device_get(jax.jit(jax.vmap(member))(jnp.asarray(values, start.q.dtype)))


def _strobe(system: System, control: Any, start: State, longest: float, dt: float) -> PhaseSection:
    x = as_point(layout_for(system, start), start)
    if not (isinstance(control, Sampled) or reads_time(Model(system, x, control), x)):
        raise ValueError("This model has no forcing whose period could be the section. Give one.")
    nothing = jnp.zeros(x.q.size + x.v.size, x.q.dtype)
    period = strobe_period(system, control, x, longest, dt, UNKNOWN + 0 * x.t)
    return PhaseSection(x.t, period, nothing, nothing)
