"""Figures of one motion."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ..control._plan import Plan
from ..simulation._trajectory import Trajectory
from ._axes import Coordinate, axes, entry, legend, literal, position, rate_of, styled
from ._timeline import Timeline, events_among_rows, timeline_of, trajectory_of

_BY_CONTACT = ("contact_force", "friction_force", "slip")
_MARKERS = "vs^DoPX*"
_SHADES = ("0.45", "goldenrod", "teal", "orchid")


def time_series(
    trajectory: Trajectory,
    quantity: Literal["q", "v", "aux", "contact_force", "friction_force", "slip"] = "q",
    coordinates: Coordinate | Sequence[Coordinate] | None = None,
    *,
    ax: Axes | None = None,
    events: bool = True,
    **style: Any,
) -> Axes:
    """A quantity against time. Jumps are dotted, events marked, and lasting contact shaded.

    Args:
        trajectory: A trajectory, an orbit or a plan.
        quantity: Which field of the trajectory to show.
        coordinates: Which entries of `q`, `v` or `aux`, by index or name; by default all. In `v`,
            a quaternion's x, y and z name the angular velocity about those axes of the body.
        ax: Where to draw; by default in a new figure.
        events: Whether to mark events and shade contacts. A frictional contact that never opens
            is shaded while it slips.
        **style: Passed to `Axes.plot`.
    """
    if quantity not in (known := ("q", "v", "aux", *_BY_CONTACT)):
        raise ValueError(f"quantity must be one of {known}, got {quantity!r}.")
    traj = trajectory_of(trajectory)
    timeline = timeline_of(traj)
    chosen = [coordinates] if isinstance(coordinates, int | str) else coordinates
    curves = [] if quantity in _BY_CONTACT else _curves(traj, timeline, quantity, chosen)
    if quantity in _BY_CONTACT and not getattr(traj, quantity):
        raise ValueError(f"This trajectory has no {quantity}: the model has no such contact.")
    ax = axes(ax)
    if quantity in _BY_CONTACT:
        for name, stack in getattr(traj, quantity).items():
            for index in np.ndindex(stack.shape[1:]):
                text = literal(name) + (str(list(index)) if index else "")
                ax.plot(traj.t[traj.valid], stack[traj.valid, *index], **styled(style, label=text))
    for text, values in curves:
        _curve(ax, timeline, timeline.states.t, values, {"label": text} | style)
    title = {"q": "position", "v": "velocity"}.get(quantity, quantity.replace("_", " "))
    return _against_time(ax, traj, timeline if events else None, title)


def energy(
    trajectory: Trajectory, *, ax: Axes | None = None, events: bool = True, **style: Any
) -> Axes:
    """The energy on the saved rows against time. The arguments are as for `time_series`."""
    traj, ax = trajectory_of(trajectory), axes(ax)
    ax.plot(traj.t[traj.valid], traj.energy[traj.valid], **style)
    return _against_time(ax, traj, timeline_of(traj) if events else None, "energy")


def phase_portrait(
    trajectory: Trajectory, coordinate: Coordinate = 0, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A coordinate's rate against its value. A jump is dotted, from a hollow dot to a full one.

    Args:
        trajectory: A trajectory, an orbit or a plan.
        coordinate: Its name, or its index in `q`. With a quaternion's x, y or z, the rate is the
            angular velocity about that axis of the body.
        ax: Where to draw; by default in a new figure.
        **style: Passed to `Axes.plot`.
    """
    traj = trajectory_of(trajectory)
    timeline, i = timeline_of(traj), position(coordinate, traj.coordinates, traj.q.shape[1])
    ((xlabel, q),) = _curves(traj, timeline, "q", [i])
    ((ylabel, v),) = _curves(traj, timeline, "v", [rate_of(i, traj.quaternions)])
    ax = axes(ax, (5.0, 4.0))
    color, before = _curve(ax, timeline, q, v, style), np.flatnonzero(timeline.jumps)
    ax.plot(q[before], v[before], "o", markersize=4, color=color, markerfacecolor="white")
    ax.plot(q[before + 1], v[before + 1], "o", markersize=4, color=color)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax)
    return ax


def plan(
    plan: Plan,
    coordinates: Coordinate | Sequence[Coordinate] | None = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """A plan's coordinates in the first of two axes, and its inputs in the second."""
    traj = trajectory_of(plan)
    if ax is None:
        ax = plt.subplots(2, sharex=True, figsize=(7.5, 5.0), layout="constrained")[1]
    if np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("A plan needs two axes, as from plt.subplots(2, sharex=True).")
    upper, lower = ax
    time_series(traj, "q", coordinates, ax=upper).set_xlabel("")
    times, values = np.asarray(plan.control.times), np.asarray(plan.control.values)
    edges = np.append(times, max(times[-1], traj.final.t))
    for i, column in enumerate(values.reshape(len(times), -1).T):
        lower.stairs(column, edges, baseline=None, linewidth=1.5, label=f"u[{i}]")
    lower.set(xlabel="time", ylabel="input")
    legend(lower)
    return upper, lower


def _curves(
    traj: Trajectory, timeline: Timeline, field: str, chosen: Sequence[Coordinate] | None
) -> list[tuple[str, np.ndarray]]:
    """A label and the values, for the chosen entries of `q`, `v` or `aux`."""
    stack = getattr(timeline.states, field)
    if field != "aux":
        count = stack.shape[1]
        chosen = range(count) if chosen is None else chosen
        entries = [entry(field, x, traj.coordinates, traj.quaternions, count) for x in chosen]
        return [(text, stack[:, i]) for i, text in entries]
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(stack):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "aux"
        for index in np.ndindex(leaf.shape[1:]):
            columns[name + (str(list(index)) if index else "")] = leaf[:, *index]
    if not (names := list(columns)):
        raise ValueError("This trajectory has no aux: the model has no auxiliary states.")
    picked = names if chosen is None else [names[position(x, names, len(names))] for x in chosen]
    return [(literal(name), columns[name]) for name in picked]


def _curve(ax: Axes, timeline: Timeline, x: Any, y: Any, style: dict[str, Any]) -> Any:
    """A line that is broken at each event, with dots across the gaps. Returns its colour."""
    before = np.flatnonzero(timeline.jumps)
    (line,) = ax.plot(np.insert(x, before + 1, np.nan), np.insert(y, before + 1, np.nan), **style)
    gaps = [np.ravel([z[before], z[before + 1], z[before] * np.nan], order="F") for z in (x, y)]
    ax.plot(*gaps, linestyle=":", linewidth=1.2, color=line.get_color())
    return line.get_color()


def _against_time(ax: Axes, traj: Trajectory, timeline: Timeline | None, title: str) -> Axes:
    if timeline is not None:
        _shade(ax, traj, timeline)
        _mark(ax, traj)
    ax.set(xlabel="time", ylabel=title)
    legend(ax)
    return ax


def _shade(ax: Axes, traj: Trajectory, timeline: Timeline) -> None:
    for i, (name, flags) in enumerate(timeline.states.closed.items()):
        t, state = np.asarray(timeline.states.t), "closed"
        if name in traj.sticking and f"{name}.release" not in traj.events.names:
            (t, flags), state = _slipping(traj, name), "slips"
        holds = np.any(flags.reshape(len(t), -1), axis=1)
        changes = np.flatnonzero(np.diff(holds, prepend=False, append=False))
        if spans := [(a, b - a) for a, b in t[np.minimum(changes, len(t) - 1)].reshape(-1, 2)]:
            look: Any = {"facecolor": _SHADES[i % len(_SHADES)], "alpha": 0.18, "linewidth": 0}
            limits = ax.dataLim.frozen()
            text, across = f"{literal(name)} {state}", ax.get_xaxis_transform()
            ax.broken_barh(spans, (0, 1), transform=across, label=text, **look)
            ax.dataLim.set(limits)


def _slipping(traj: Trajectory, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times of the rows and of the located changes, and which points slip from each on."""
    events, logged = traj.events, {f"{name}.stick": False, f"{name}.slip": True}
    entries = [i for i in events_among_rows(traj) if events.names[events.kind[i]] in logged]
    rows = ~np.reshape(traj.sticking[name], (len(traj.t), -1))[traj.valid]
    t = np.append(traj.t[traj.valid], events.t[np.array(entries, int)])
    order = np.argsort(t, kind="stable")
    flags = rows[np.minimum(order, len(rows) - 1)]
    for place, i in zip(np.flatnonzero(order >= len(rows)), entries, strict=True):
        flags[place] = flags[place - 1]
        flags[place, events.component[i]] = logged[events.names[events.kind[i]]]
    return t[order], flags


def _mark(ax: Axes, traj: Trajectory) -> None:
    """Each kind of event gets a row of markers along the top, so that none hides another."""
    entries = events_among_rows(traj)
    kinds, all_times = (np.asarray(x)[entries] for x in (traj.events.kind, traj.events.t))
    happened = np.unique(kinds)
    for row, kind in enumerate(happened):
        name, times = traj.events.names[kind], all_times[kinds == kind]
        marker = _MARKERS[row % len(_MARKERS)]
        lowered = ScaledTranslation(0, -(5 + 6 * row) / 72, ax.figure.dpi_scale_trans)
        marks = Line2D(times, np.ones(len(times)), color="0.25", linestyle="", marker=marker)
        marks.set(markersize=4, label=literal(name), transform=ax.get_xaxis_transform() + lowered)
        ax.add_artist(marks)
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(0, high + 0.05 * min(len(happened), 10) * (high - low))], updatex=False)
