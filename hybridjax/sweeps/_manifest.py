"""What `sweep.npz` says about the parameters and the results, and how they are read back."""

import ast
import collections
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..mechanics._state import with_keys
from ..simulation._storage import Arrays, decode, encode
from ._members import Members
from ._program import Program

Header = dict[str, Any]
_STEP = re.compile(r"""\.(\w+)|\[('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^\]]*)\]""")
"""One step of a path as `jax.tree_util.keystr` writes it: an attribute, or a key in brackets."""


def describe(members: Members, program: Program, size: int) -> tuple[Header, Arrays]:
    """The header and the arrays of a new manifest, but for the fingerprint."""
    axes = _flat_axes(members)
    arrays = {f"axes/{i}": values for i, (_, values) in enumerate(axes)}
    results = jax.tree.leaves_with_path(program.tree_of(program.shapes))
    tree = _stored(program.tree_of, len(program.shapes), "tree", arrays)
    structures: list[Any] = list(map(jax.tree.structure, members.axes.values()))
    header = {
        "shape": members.shape,
        "chunk_size": size,
        "float64": program.settings["enable_x64"],
        "axes": [name for name, _ in axes],
        "parameters": _hash_of(members),
        "results": [
            [jax.tree_util.keystr(path), list(x.shape), x.dtype.name]
            for path, x in results
            if isinstance(x, jax.core.ShapedArray)
        ],
        "tree": tree,
        "axis_trees": [
            _stored(structure.unflatten, structure.num_leaves, f"axis_trees/{i}", arrays)
            for i, structure in enumerate(structures)
        ],
    }
    return header, arrays


def members_of(header: Header, arrays: Arrays) -> Members:
    """The members that a manifest describes."""
    grouped = collections.defaultdict(list)
    for i, name in enumerate(header["axes"]):
        grouped[name].append(arrays[f"axes/{i}"])
    # Only the hash tells a grid of one parameter from a list.
    crossed = _hash_of(Members(dict(grouped), True)) == header["parameters"]
    trees = header.get("axis_trees") or [None] * len(grouped)
    axes = {
        name: _restored(tree, arrays, [f"[{i}]" for i in range(len(x))] if x[1:] else [""], x)
        for (name, x), tree in zip(grouped.items(), trees, strict=True)
    }
    if list((members := Members(axes, crossed)).shape) != header["shape"]:
        raise ValueError("its shape is not that of its parameters")
    return members


def result_of(header: Header, arrays: Arrays) -> Callable[[list[np.ndarray]], PyTree]:
    """What puts the stored arrays into the pytree that the function returned."""
    paths = [path for path, *_ in header["results"]]
    return lambda leaves: with_keys(_restored(header.get("tree"), arrays, paths, leaves))


def _flat_axes(members: Members) -> list[tuple[str, np.ndarray]]:
    return [(name, x) for name, values in members.axes.items() for x in jax.tree.leaves(values)]


def _hash_of(members: Members) -> str:
    axes = _flat_axes(members)
    layout = [[name, list(x.shape), x.dtype.name] for name, x in axes]
    digest = hashlib.sha256(repr((members.crossed, layout)).encode())
    for _, values in axes:
        digest.update(values.tobytes())
    return digest.hexdigest()


def _stored(tree_of: Callable[[list[Any]], PyTree], count: int, name: str, arrays: Arrays) -> Any:
    """The JSON of a pytree, with what it calls each leaf; `None` if it cannot hold them all."""
    leaves, named = [np.zeros(0, np.int32) for _ in range(count)], dict[str, np.ndarray]()
    node = encode(tree_of(leaves), name, named, strict=False)
    paths = {id(array): path for path, array in named.items()}
    if not all(id(leaf) in paths for leaf in leaves):
        return None
    names = [paths.pop(id(leaf)) for leaf in leaves]
    arrays.update({path: named[path] for path in paths.values()})
    return {"node": node, "leaves": names}


def _restored(tree: Any, arrays: Arrays, paths: list[str], leaves: list[np.ndarray]) -> PyTree:
    """The leaves in the stored pytree, or else at their paths."""
    if tree is None:
        return _nested([(_STEP.findall(x), leaf) for x, leaf in zip(paths, leaves, strict=True)])
    return decode(tree["node"], arrays | dict(zip(tree["leaves"], leaves, strict=True)), np.asarray)


def _nested(entries: list[tuple[list[tuple[str, str]], Any]]) -> PyTree:
    """Leaves at their paths, in named tuples, tuples and dicts."""
    if not entries or not entries[0][0]:
        return entries[0][1] if entries else None
    groups = collections.defaultdict(list)
    for (step, *rest), leaf in entries:
        groups[step].append((rest, leaf))
    children = [_nested(group) for group in groups.values()]
    if all(attribute for attribute, _ in groups):
        names = [attribute.lstrip("_") for attribute, _ in groups]
        return collections.namedtuple("Record", names, rename=True)(*children)  # type: ignore[misc,arg-type,call-arg]
    keys = [_key(text) for _, text in groups]
    return (
        tuple(children)
        if keys == list(range(len(keys)))
        else dict(zip(keys, children, strict=True))
    )


def _key(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
