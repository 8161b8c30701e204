"""The axes of a batch, which may lie on several devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from ._insulation import mesh_of

Axes = tuple[tuple[int, tuple[bool, ...]], ...]
"""Batch axes, outermost first: the size of each, and which arguments have it."""


def stacked_types(args: Sequence[Any], axes: Axes, members: Sequence[Any]) -> list[Any]:
    """The types of a batch of results, on the mesh of the arguments."""
    sizes, sharding = tuple(size for size, _ in axes), NamedSharding(mesh_of(args), PartitionSpec())
    return [jax.core.ShapedArray(sizes + x.shape, x.dtype, sharding=sharding) for x in members]


def with_all_axes(x: Array, axes: Axes, position: int) -> Array:
    """A value shaped like the argument at `position`, repeated along the axes that it lacks."""
    for axis, (size, mapped) in enumerate(axes):
        if not mapped[position]:
            x = jnp.broadcast_to(jnp.expand_dims(x, axis), (*x.shape[:axis], size, *x.shape[axis:]))
    return x


def over_devices(function: Callable[..., Sequence[Array]], axes: Axes, *args: Array) -> Any:
    """`function(axes, *args)`, with the outermost axis dealt out to the devices of the mesh.

    XLA cannot see into machine code, and would run the whole batch on every device.
    """
    mesh = mesh_of([jax.typeof(x) for x in args])
    if not axes or mesh.size < 2 or not mesh.are_all_axes_auto or axes[0][0] % mesh.size:
        return function(axes, *args)
    (size, mapped), spread = axes[0], PartitionSpec(mesh.axis_names)

    def local(*args: Array) -> list[Array]:
        return list(function(((size // mesh.size, mapped), *axes[1:]), *args))

    specs = tuple(spread if flag else PartitionSpec() for flag in mapped)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(local, in_specs=specs, out_specs=spread, check_vma=False)(*args)
