"""A sweep on disk: a manifest that says which sweep it is, and a file for each finished chunk."""

import contextlib
import dataclasses
import math
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from ..simulation._archive import FileFormatError, Format, PathLike
from ..simulation._enumerations import names_of, recoded
from ..simulation._trajectory import Trajectory
from ._collection import Collection
from ._fingerprint import Fingerprint
from ._manifest import describe, members_of, result_of
from ._members import Members
from ._program import Chunk, Program
from ._verdict import SweepStatus

MANIFEST = Format("hybridjax sweep", 1)
CHUNK = Format("hybridjax sweep chunk", 1)
_DIFFERENCES = {
    "float64": "its precision differs",
    "parameters": "its parameters or their values differ",
    "results": "its results have other names, shapes or types",
}
_OVERRIDE = "If you know that the function is the same, pass check_function=False"


def for_folder(path: PathLike | None, program: Program) -> Program:
    """The program, without the `steps` of its trajectories if the folder's have none."""
    manifest = None if path is None else Path(path) / "sweep.npz"
    paths = jax.tree.leaves_with_path(program.tree_of(program.shapes))
    counts = [name for key, _ in paths if (name := jax.tree_util.keystr(key)).endswith(".steps")]
    if not (counts and manifest and manifest.exists()):
        return program
    header, _ = MANIFEST.read(manifest)
    with MANIFEST.intact(manifest):
        stored = {name for name, *_ in header["results"]}

    def is_run(node: Any) -> bool:
        return isinstance(node, Trajectory)

    def function(**arguments: Any) -> Any:
        return jax.tree.map(
            lambda node: dataclasses.replace(node, steps=None) if is_run(node) else node,
            program.function(**arguments),
            is_leaf=is_run,
        )

    return program if stored.issuperset(counts) else Program(function, program.example)


class Folder:
    """The folder of one sweep.

    Attributes:
        size: The members in a chunk. A sweep that is resumed keeps the size that it began with.
        shapes: The arrays of one member's result, as shapes.
    """

    def __init__(self, path: PathLike, is_new: bool = False) -> None:
        self._is_new = is_new
        self.path, self._manifest = Path(path), Path(path) / "sweep.npz"
        self._header, self._arrays = header, _ = MANIFEST.read(self._manifest)
        with MANIFEST.intact(self._manifest):
            self.size, self._count = int(header["chunk_size"]), math.prod(header["shape"])
            self.shapes = [jax.ShapeDtypeStruct(x, np.dtype(t)) for _, x, t in header["results"]]
            self._identity = [header["parameters"], header["function"]]
            if self.size < 1 or any(n < 0 for x in self.shapes for n in x.shape):
                raise ValueError("it holds a size that is not positive")

    @classmethod
    def of(cls, path: PathLike, members: Members, program: Program, size: int) -> "Folder":
        """The folder of that sweep, made if need be. Its function has yet to be checked."""
        Path(path).mkdir(parents=True, exist_ok=True)
        header, arrays = describe(members, program, size)
        if is_new := not (manifest := Path(path) / "sweep.npz").exists():
            if any(Path(path).glob("chunk-*.npz")):
                _refuse(path, "it has chunks but no sweep.npz")
            known = program.fingerprint
            header["function"] = known.hash or uuid.uuid4().hex
            MANIFEST.write(
                manifest, header | {"fingerprints": {known.versions: known.hash}}, arrays
            )
        folder = cls(path, is_new)
        for key, difference in _DIFFERENCES.items():
            if folder._header.get(key) != header[key]:
                _refuse(path, difference)
        return folder

    def check_function(self, known: Fingerprint, agrees: Callable[[], bool]) -> None:
        """Raise unless the stored members are this function's. `agrees` computes some again."""
        stored = self._header.get("fingerprints", {})
        if self._is_new:
            return
        if known.versions in stored:
            if known.hash is None:
                _refuse(self.path, f"its function may differ in {known.hidden}. {_OVERRIDE}")
            if known.hash != stored[known.versions]:
                _refuse(self.path, f"its function, or a value that it uses, differs. {_OVERRIDE}")
            if not known.has_callbacks:
                return
        if not agrees():
            _refuse(self.path, f"its function gave other results than this one. {_OVERRIDE}")
        if known.versions not in stored and known.hash:
            header = self._header | {"fingerprints": stored | {known.versions: known.hash}}
            # A folder that cannot be written to is only checked again next time.
            with contextlib.suppress(OSError):
                MANIFEST.write(self._manifest, header, self._arrays)

    def read_into(self, results: Collection, consequence: str) -> set[int]:
        """Add the stored chunks, and return their numbers. A damaged one is left out."""
        found = set()
        for path in self.path.glob("chunk-*.npz"):
            index = int(number) if (number := path.stem[6:]).isdecimal() else -1
            if path != self._file(index) or not 0 <= index * self.size < self._count:
                continue
            try:
                results.add(index * self.size, self._read(index))
                found.add(index)
            except FileFormatError as error:
                warnings.warn(f"{error} {consequence}", stacklevel=3)
        return found

    def write(self, index: int, chunk: Chunk) -> None:
        """Store the chunk, whole or not at all."""
        header = {"sweep": self._identity, "first": index * self.size, "errors": chunk.errors}
        header["statuses"] = names_of(SweepStatus.successful)
        arrays = {
            f"results/{i}": leaf.view(_stored(leaf.dtype)) for i, leaf in enumerate(chunk.leaves)
        }
        CHUNK.write(self._file(index), header, arrays | {"status": chunk.codes})

    def contents(self) -> dict[str, Any]:
        """The fields of the `Sweep`, as far as it has come."""
        with MANIFEST.intact(self._manifest):
            results = Collection(members_of(self._header, self._arrays), self.shapes)
            result = result_of(self._header, self._arrays)
        self.read_into(results, "Its members count as missing.")
        with MANIFEST.intact(self._manifest):
            return results.fields(result)

    def _read(self, index: int) -> Chunk:
        header, arrays = CHUNK.read(path := self._file(index))
        count = min(self.size, self._count - index * self.size)
        with CHUNK.intact(path):
            belongs = header["sweep"] == self._identity and header["first"] == index * self.size
        if not belongs:
            _refuse(self.path, f"{path.name} does not belong to it")
        with CHUNK.intact(path):
            codes = recoded(arrays["status"], header["statuses"], SweepStatus.successful)
            leaves = [arrays[f"results/{i}"] for i in range(len(self.shapes))]
            expected = [((count, *x.shape), _stored(x.dtype)) for x in self.shapes]
            if codes.shape != (count,) or [(x.shape, x.dtype) for x in leaves] != expected:
                raise ValueError("its arrays have other shapes or types than sweep.npz lists")
            leaves = [leaf.view(x.dtype) for leaf, x in zip(leaves, self.shapes, strict=True)]
            return Chunk(leaves, codes, list(map(str, header["errors"])))

    def _file(self, index: int) -> Path:
        return self.path / f"chunk-{index:06d}.npz"


def _stored(dtype: np.dtype) -> np.dtype:
    """A type that .npy cannot name, such as bfloat16, is stored as bytes. The manifest names it."""
    return dtype if issubclass(dtype.type, np.number | np.bool_) else np.dtype(f"V{dtype.itemsize}")


def _refuse(path: PathLike, reason: str) -> NoReturn:
    raise ValueError(
        f"The folder {path} holds a different sweep: {reason}. Otherwise choose another folder, "
        "or delete this one to start again."
    )
