"""What the search for impulses keeps of each active site, in one row of a table."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._active import Slot, are_few, entry_in, over_slots, row_of
from ._cones import Cones, Law, Modes, Sites
from ._table import get, put

Scalar = Float[Array, ""]
Entries = Float[Array, " width"]


class Given(NamedTuple):
    """What the problem says of a site. Its `number` and its kind are held as reals."""

    number: Scalar
    kind: Float[Array, " 2"]
    inertia: Entries
    mobility: Entries
    noise: Scalar
    rows: Float[Array, "width n"]
    gradients: Float[Array, "width n"]


class Found(NamedTuple):
    """What the search knows of it.

    Attributes:
        impulses: The latest.
        speeds: The latest.
        scale: That of their rounding errors.
        modes: Whether it is pressed, and whether it is stuck.
        coefficient: The latest slope of its cone.
        centre: The impulses at the proximal problem's centre.
        step: Newton's step in the impulses, if the speeds did not change.
        stiffness: How much less that is for a change of the speeds.
    """

    impulses: Entries
    speeds: Entries
    scale: Entries
    modes: Float[Array, " 2"]
    coefficient: Scalar
    centre: Entries
    step: Entries
    stiffness: Float[Array, "width width"]


class SiteTable(NamedTuple):
    """The active sites of a problem, by slot. The search carries a second table, of `Found`."""

    cones: Cones
    given: Float[Array, "sites k"]

    @classmethod
    def of(cls, cones: Cones, impulses: Sites) -> tuple["SiteTable", Array]:
        """The table, and one of `Found` that begins with those impulses."""
        (sites, width), dtype, law = impulses.shape, impulses.dtype, cones.law(cones.noise)
        kinds = np.stack([law.bilateral, law.loaded], axis=1).astype(dtype)
        gradients = jnp.zeros((sites, 0), dtype) if cones.gradients is None else cones.gradients
        arrays = kinds, cones.inertia, cones.noise, cones.rows, gradients
        impulses = jnp.where(cones.active[:, None], impulses, 0)

        def pack(slot: Slot, nothing: tuple, tables: tuple[Array, Array]) -> tuple:
            number = entry_in(cones.active, slot)
            kind, inertia, *rest = row_of(arrays, number)
            given = put(tables[0], slot, [jnp.asarray(number), kind, inertia, 1 / inertia, *rest])
            found = jnp.pad(row_of(impulses, number), (0, lengths[1] - width))
            return nothing, (given, put(tables[1], slot, [found]))

        lengths = (
            1 + width + sum(math.prod(x.shape[1:]) for x in arrays),
            _offsets(_found_shapes(width))[-1],
        )
        # Most rows are never used, and filling them would push all else out of the cache.
        empty = tuple(lax.empty((sites, length), dtype) for length in lengths)
        given, found = over_slots(cones.active, pack, (), empty)[1]
        return cls(cones, given), found

    def read(self, found: Array, slot: Slot) -> tuple[Given, Found, Law]:
        """Both rows of a slot, and its law."""
        cones, shape = self.cones, self.cones.rows.shape[1:]
        shapes = [(), (2,), shape[:1], shape[:1], (), shape]
        parts = _split(get(self.given, slot), shapes + [shape] * (cones.gradients is not None))
        given = Given._make([*parts[:6], parts[-1]])
        site = Found(*_split(get(found, slot), _found_shapes(shape[0])))
        counts = cones.bilateral, cones.loaded
        kinds = (given.kind[k] > 0 if count else np.False_ for k, count in enumerate(counts))
        active: Any = cones.active[slot] if are_few(cones.active) else np.True_
        return given, site, Law(given.inertia, site.coefficient, active, *kinds)

    def number(self, slot: Slot) -> Slot:
        """That of the site in a slot."""
        return slot if isinstance(slot, int) else get(self.given, slot)[0].astype(jnp.int32)

    def by_site(self, found: Array) -> tuple[Sites, Sites, Sites, Modes]:
        """The impulses, speeds, scales and modes of all sites. Inactive ones have zeros."""
        sites, width = self.cones.inertia.shape

        def unpack(slot: Slot, nothing: tuple, table: Array) -> tuple:
            return nothing, put(table, self.number(slot), list(self.read(found, slot)[1][:4]))

        table = jnp.zeros((sites, 3 * width + 2), found.dtype)
        table = over_slots(self.cones.active, unpack, (), table)[1]
        impulses, speeds, scales, flags = jnp.split(table, width * np.arange(1, 4), axis=1)
        return flags[:, :1] * impulses, speeds, scales, Modes(flags[:, 0] > 0, flags[:, 1] > 0)


def updated(found: Array, slot: Slot, **fields: Array) -> Array:
    """A table of `Found` with some fields of one slot replaced."""
    width = next(k for k in range(1, 4) if _offsets(_found_shapes(k))[-1] == found.shape[1])
    starts = dict(zip(Found._fields, _offsets(_found_shapes(width)), strict=False))
    for name, value in fields.items():
        corner = jnp.int32(slot), jnp.int32(starts[name])
        row = value.reshape(1, -1).astype(found.dtype)
        found = lax.dynamic_update_slice(found, row, corner, allow_negative_indices=False)
    return found


def _found_shapes(width: int) -> list[tuple[int, ...]]:
    return [(width,), (width,), (width,), (2,), (), (width,), (width,), (width, width)]


def _offsets(shapes: list) -> list[int]:
    return [0, *itertools.accumulate(map(math.prod, shapes))]


def _split(row: Array, shapes: list) -> list[Array]:
    parts = lax.split(row, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
