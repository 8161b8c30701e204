"""A program's many results in a few arrays, as each array costs microseconds to hand over."""

import collections
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..compiler._kernel import kernel
from ..mechanics._checks import is_concrete
from ..numerics._digest import is_key


class Bundle(eqx.Module):
    """A pytree of arrays, with its numbers joined into one vector for each type.

    Attributes:
        vectors: By the name of their type.
        others: The complex numbers and random keys, which stay as they are.
        places: For each joined leaf, that name, its slice of the vector, and its shape.
    """

    vectors: dict[str, Array]
    others: list[Array]
    places: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        """Within the program."""
        leaves, structure = jax.tree.flatten(tree)
        parts, filled = collections.defaultdict(list), collections.Counter[str]()

        def place(x: Array) -> tuple[str, int, int, tuple[int, ...]]:
            name = str(x.dtype)
            parts[name].append(x)
            filled[name] += x.size
            return name, filled[name] - x.size, filled[name], x.shape

        places = tuple(None if is_key(x) or jnp.iscomplexobj(x) else place(x) for x in leaves)
        others = [x for x, joined in zip(leaves, places, strict=True) if not joined]
        return cls(kernel(_joined, hot=False)(dict(parts)), others, places, structure)

    def unpack(self) -> PyTree:
        """As NumPy arrays, unless they are traced."""
        vectors: Any = self.vectors
        if is_concrete(vectors):
            vectors = {name: np.asarray(x) for name, x in vectors.items()}

        def leaf(name: str, start: int, stop: int, shape: tuple[int, ...]) -> Any:
            # A view would keep the whole vector alive.
            return vectors[name][start:stop].reshape(shape).copy()

        others = (x if is_key(x) or not is_concrete(x) else np.asarray(x) for x in self.others)
        return self.structure.unflatten([leaf(*x) if x else next(others) for x in self.places])


def _joined(parts: dict[str, list[Array]]) -> dict[str, Array]:
    return {name: jnp.concatenate([x.ravel() for x in xs]) for name, xs in parts.items()}
