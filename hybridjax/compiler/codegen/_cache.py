"""Keeps machine code beside the programs of JAX's persistent compilation cache, if that is on."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import jax

_DIGEST = hashlib.sha256().digest_size


def file_for(name: str) -> Path | None:
    """Where the object file of that name belongs, by this thread's settings."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) / "kernels" / name if folder and "://" not in str(folder) else None


def stored(file: Path | None) -> bytes | None:
    """The object file, unless it is missing or damaged."""
    if file is None:
        return None
    try:
        data = file.read_bytes()
    except OSError:
        return None
    return data[_DIGEST:] if data[:_DIGEST] == _digest(file, data[_DIGEST:]) else None


def store(file: Path | None, code: bytes) -> None:
    """Keep an object file, whole or not at all."""
    if file is None:
        return
    partial = file.with_name(f"{uuid.uuid4().hex}.partial")
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_digest(file, code) + code)
        os.replace(partial, file)


def _digest(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + code).digest()
