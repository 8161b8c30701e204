"""Versioned .npz files: named arrays and a JSON header, written atomically, without pickle."""

import contextlib
import dataclasses
import io
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

PathLike = str | os.PathLike[str]
PARTIAL = ".hybridjax-{}.partial"
"""The name of a file until it is complete."""
_HEADER = "header.npy"


class FileFormatError(ValueError):
    """A stored file is damaged, is not of the expected kind, or is from a newer hybridjax."""


@contextlib.contextmanager
def atomically(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is complete, and never before."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it.")
    partial = target.with_name(PARTIAL.format(uuid.uuid4().hex))
    try:
        with open(partial, "xb") as file:
            _copy_permissions(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a file that is still empty the owner, group and mode of the one that it replaces."""
    if not old.exists():
        return
    before = old.stat()
    for owner in (before.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(new, owner, before.st_gid)
            break
    # Some file systems have no modes.
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(before.st_mode))


@dataclasses.dataclass(frozen=True)
class Format:
    """A kind of file, and the newest version of it that this code knows."""

    name: str
    version: int

    def write(self, path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """Store the header and the arrays at exactly `path`."""
        text = json.dumps({"format": self.name, "version": self.version, **header})
        with atomically(path) as file:
            np.savez_compressed(file, header=np.asarray(text.encode()), **arrays)

    def read(self, path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and the arrays at `path`."""
        with open(path, "rb") as file:
            if not b"PK".startswith(file.read(2)):
                raise self._foreign(path)
            file.seek(0)
            with self.intact(path), zipfile.ZipFile(file) as archive:
                header = self._header(path, archive)
                names = (name for name in archive.namelist() if name != _HEADER)
                return header, {x.removesuffix(".npy"): _array(archive.read(x)) for x in names}

    @contextlib.contextmanager
    def intact(self, path: PathLike) -> Iterator[None]:
        """Report what goes wrong in reading the contents as damage to the file."""
        try:
            yield
        except (FileFormatError, MemoryError):
            raise
        except Exception as error:  # A flipped bit can surface as almost any error.
            raise FileFormatError(
                f"{path} is truncated or damaged ({error}). Copy it again, or compute it anew."
            ) from error

    def _header(self, path: PathLike, archive: zipfile.ZipFile) -> dict[str, Any]:
        if _HEADER not in archive.namelist():
            raise self._foreign(path)
        try:
            header = json.loads(_array(archive.read(_HEADER)).item())
        except (TypeError, ValueError) as error:
            raise self._foreign(path) from error
        if not isinstance(header, dict) or header.get("format") != self.name:
            raise self._foreign(path)
        if header["version"] > self.version:
            raise FileFormatError(
                f"{path} has format version {header['version']}, newer than the version "
                f"{self.version} that this hybridjax reads. Upgrade hybridjax."
            )
        return header

    def _foreign(self, path: PathLike) -> FileFormatError:
        return FileFormatError(f"{path} is not a {self.name} file. Check the path.")


def _array(data: bytes) -> np.ndarray:
    """The array in a .npy entry. NumPy would allocate what its header claims before looking."""
    file, npy = io.BytesIO(data), np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if not dtype.itemsize or math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError(f"an array claims the shape {shape}, but holds {len(data)} bytes")
    return npy.read_array(io.BytesIO(data), allow_pickle=False)
