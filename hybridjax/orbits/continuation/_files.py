"""Branches and curves of bifurcations in files.

What is no pytree, or is not public, is stored as a dict of its fields.
"""

import dataclasses
from typing import Any

import numpy as np

from ...integrators._interface import AbstractIntegrator
from ...mechanics._hold import Hold
from ...simulation._archive import Format, PathLike
from ...simulation._storage import decode, encode
from .._orbit import Orbit
from .._settings import NotStored, OrbitSettings, Packed

_FORMATS = {
    "Branch": Format("hybridjax branch", 1),
    "BifurcationCurve": Format("hybridjax bifurcation curve", 1),
}
_PACKED = ("section", "method", "control")
_DATA = str | Hold | AbstractIntegrator | None
"""The settings that are data. Any other is code, and is stored as `False`."""


def save(rows: Any, path: PathLike) -> None:
    """Write every field of a branch or a curve."""
    points = [_fields(point) | {"orbit": _plain(point.orbit)} for point in rows.bifurcations]
    arrays: dict[str, np.ndarray] = {}
    fields = _fields(rows) | {"bifurcations": points}
    header = {name: encode(value, name, arrays) for name, value in fields.items()}
    _FORMATS[type(rows).__name__].write(path, {"fields": header}, arrays)


def load(cls: Any, bifurcation: Any, path: PathLike) -> Any:
    """What `save` wrote, given the classes of the whole and of its special points."""
    kind = _FORMATS[cls.__name__]
    header, arrays = kind.read(path)
    with kind.intact(path):
        fields = {name: decode(x, arrays, np.asarray) for name, x in dict(header["fields"]).items()}
        points = [bifurcation(**x | {"orbit": _orbit(x["orbit"])}) for x in fields["bifurcations"]]
        return cls(**fields | {"bifurcations": points})


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _plain(orbit: Orbit) -> dict[str, Any]:
    settings = {name: x for name, x in _fields(orbit.settings).items() if not isinstance(x, Packed)}
    for name in _PACKED:
        value = getattr(orbit.settings, name)
        settings[name] = value if isinstance(value, _DATA) else False
    return _fields(orbit) | {"settings": settings}


def _orbit(fields: dict[str, Any]) -> Orbit:
    settings = dict(fields["settings"])
    for name in _PACKED:
        value = settings.pop(name)
        settings[f"packed_{name}"] = Packed(value if isinstance(value, _DATA) else NotStored())
    fields["settings"] = OrbitSettings(**settings)
    return Orbit(**fields)
