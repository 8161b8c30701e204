"""Keeps machine code beside the programs of JAX's persistent compilation cache, if that is on."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import jax

_DIGEST = hashlib.sha256().digest_size


def stored(name: str) -> bytes | None:
    """The object file of that name, unless it is missing or damaged."""
    if (folder := _folder()) is None:
        return None
    try:
        data = (folder / name).read_bytes()
    except OSError:
        return None
    return data[_DIGEST:] if data[:_DIGEST] == _digest(name, data[_DIGEST:]) else None


def store(name: str, code: bytes) -> None:
    """Keep an object file, whole or not at all."""
    if (folder := _folder()) is None:
        return
    partial = folder / f"{uuid.uuid4().hex}.partial"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_digest(name, code) + code)
        os.replace(partial, folder / name)


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) / "kernels" if folder and "://" not in str(folder) else None
