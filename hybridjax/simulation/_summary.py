"""Short accounts of results, as text and as a table in a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..mechanics._checks import is_concrete
from ._enumerations import codes_of, tally

MOST_ROWS = 12


class Summary(NamedTuple):
    """A title, and rows of a label and a text."""

    title: str
    rows: Sequence[tuple[str, str]] = ()

    def text(self) -> str:
        """The rows, aligned under the title."""
        width = max((len(label) for label, _ in self.rows), default=0)
        lines = (f"  {label:<{width}}  {text}".rstrip() for label, text in self.rows)
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        """A table, in which names stay text."""
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self.rows
        )
        return f"<div><b>{html.escape(self.title)}</b><table>{rows}</table></div>"


def has_values(*values: Any) -> bool:
    """Whether all are arrays with known values, not tracers or what a tree map left there."""
    return all(eqx.is_array(value) for value in values) and is_concrete(values)


def status_text(status: Any) -> str:
    """The name of a status, with its remedy if it is a failure; for a batch, the counts."""
    counts = tally(status)
    if np.ndim(codes_of(status)):
        return counted(counts.items())
    (name,) = counts
    return name if name == "successful" else f"{name}: {status._enumeration[status]}"


def counted(counts: Iterable[tuple[str, int]]) -> str:
    """As in "3 ground.impact, 1 ground.close"."""
    return listed([f"{count} {name}" for name, count in counts if count])


def listed(texts: Sequence[str], most: int = 8) -> str:
    """The first few, and how many more there are."""
    more = [f"and {len(texts) - most} more"] if len(texts) > most else []
    return ", ".join([*texts[:most], *more]) or "none"


def numbers(values: Any, names: Sequence[str] | None = None) -> str:
    """The first few entries of a vector, with their names if they have any."""
    texts = [f"{value:.6g}" for value in np.ravel(values)]
    if names is not None and len(names) == len(texts):
        texts = [f"{name} = {text}" for name, text in zip(names, texts, strict=True)]
    return listed(texts)


def event_counts(events: Any) -> str:
    """How often each event happened."""
    kinds = np.asarray(events.kind)
    counts = np.bincount(kinds[kinds >= 0], minlength=len(events.names))
    return counted(zip(events.names, counts, strict=True))


def summarise_events(events: Any) -> Summary:
    """The first and the last events with their times; for a batch, the counts."""
    if not has_values(events.t, events.kind, events.component) or events.kind.dtype.kind != "i":
        return Summary("Events (traced)", [("names", listed(events.names))])
    t, kind, component = map(np.asarray, (events.t, events.kind, events.component))
    if t.ndim != 1:
        return Summary(f"Events of a batch of shape {t.shape[:-1]}: {event_counts(events)}")
    vectors = set(kind[component > 0])

    def row(i: Any) -> tuple[str, str]:
        which = f"[{component[i]}]" if kind[i] in vectors else ""
        return f"t = {t[i]:.9g}", events.names[kind[i]] + which

    used, half = np.flatnonzero(kind >= 0), MOST_ROWS // 2
    if len(used) <= MOST_ROWS + 1:
        rows = [row(i) for i in used]
    else:
        gap = ("...", f"{len(used) - MOST_ROWS} more")
        rows = [*map(row, used[:half]), gap, *map(row, used[-half:])]
    return Summary(f"Events: {event_counts(events)}", rows)


def summarise_trajectory(trajectory: Any) -> Summary:
    """Its span, status, events and end."""
    arrays = (trajectory.t, trajectory.q, trajectory.valid, trajectory.events.kind)
    known = has_values(*arrays, *jax.tree.leaves(trajectory)) and trajectory.valid.dtype == bool
    if not known or trajectory.t.ndim == 0:
        return Summary("Trajectory (traced)", [("q", eqx.tree_pformat(trajectory.q))])
    t, final, names = np.asarray(trajectory.t), trajectory.final, trajectory.coordinates
    rows = [("status", status_text(trajectory.status)), ("events", event_counts(trajectory.events))]
    if t.ndim > 1:
        return Summary(f"Trajectory: a batch of shape {t.shape[:-1]}, {_rows(t.shape[-1])}", rows)
    energy = np.asarray(trajectory.energy)
    rows += [("final q", numbers(final.q, names)), ("final v", numbers(final.v, names))]
    if aux := jax.tree.leaves(final.aux):
        rows.append(("final aux", numbers(np.concatenate([*map(np.ravel, aux)]))))
    if closed := [name for name, flags in (final.closed or {}).items() if np.any(flags)]:
        rows.append(("closed", listed(closed)))
    rows.append(("energy", _span(energy)))
    return Summary(f"Trajectory: t = {_span(t)}, {_rows(np.sum(trajectory.valid))}", rows)


def _span(values: np.ndarray) -> str:
    return " to ".join(f"{x:.6g}" for x in (values if len(values) < 2 else values[[0, -1]]))


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"
