"""Makes a kernel's LLVM code a target that XLA can call.

LLVM works in a thread of its own, while Python traces the next kernel and XLA compiles the rest.
"""

import concurrent.futures
import ctypes
import functools
import hashlib
import threading
from pathlib import Path

import jax

from . import _cache
from ._machine import Host, loaded, host, machine_code
from ._trampolines import Slot, Trampoline, new_trampolines

_LARGE = 8000
"""Beyond so many instructions, tuning for the processor is not worth a third more compilation."""

_targets: dict[str, Trampoline] = {}
_unused: list[Trampoline] = []
_registering = threading.Lock()
_llvm_thread = concurrent.futures.ThreadPoolExecutor(1, "hybridjax-llvm")


def register(source: str, optimised: bool) -> str:
    """Begin to compile a module, and give the name under which XLA finds its `@execute`.

    The name is a hash of the code, so that an executable from JAX's persistent cache cannot call
    anything but what it was compiled with.
    """
    llvm, cpu, features, vector_bytes = here = host()
    attributes = f'"min-legal-vector-width"="{8 * vector_bytes}"'
    if source.count("\n") > _LARGE:
        attributes += ' "tune-cpu"="generic"'
    source += f"\nattributes #0 = {{{attributes}}}\n"
    identity = f"{llvm.llvm_version_info} {cpu} {features} {optimised} {source}"
    name = "hybridjax_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _registering:
        if name not in _targets:
            if not _unused:
                _unused.extend(new_trampolines(here))
            address, slot = trampoline = _unused.pop()
            job = functools.partial(_fill, slot, here, source, optimised, _cache.file_for(name))
            try:
                _llvm_thread.submit(job)
            except RuntimeError:  # No thread starts once the main one has ended.
                job()
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(address))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _targets[name] = trampoline
    return name


def _fill(slot: Slot, here: Host, source: str, optimised: bool, file: Path | None) -> None:
    try:
        if (code := _cache.stored(file)) is None:
            code = machine_code(here, source, optimised)
            _cache.store(file, code)
        (slot.function,) = loaded(here, code, "execute")
    except Exception as error:  # A call of the kernel raises it.
        slot.message = f"hybridjax could not make a kernel's machine code: {error!r}".encode()
