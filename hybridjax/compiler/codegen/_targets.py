"""Makes a kernel's LLVM code a target that XLA can call.

LLVM works in a thread of its own, while Python traces the next kernel and XLA compiles the rest.
"""

import concurrent.futures
import ctypes
import functools
import hashlib
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from . import _cache
from ._machine import Host, host, loaded, machine_code
from ._trampolines import Slot, Trampoline, new_trampolines

_LARGE = 8000
"""Beyond so many instructions, tuning for the processor is not worth a third more compilation."""

_targets: dict[str, Trampoline] = {}
_unused: list[Trampoline] = []
_registering = threading.Lock()
_llvm_thread = concurrent.futures.ThreadPoolExecutor(1, "hybridjax-llvm")


class _Module(NamedTuple):
    name: str
    source: str
    optimised: bool
    callees: Sequence[str]
    file: Path | None


def register(source: str, optimised: bool, callees: Sequence[str]) -> str:
    """Begin to compile a module, and give the name under which XLA finds its `@execute`.

    The name is a hash of the code, so that an executable from JAX's persistent cache cannot call
    anything but what it was compiled with. Modules that have it among their `callees` find its
    `@call` under that name.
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
            module = _Module(name, source, optimised, callees, _cache.file_for(name))
            job = functools.partial(_fill, slot, here, module)
            try:
                _llvm_thread.submit(job)
            except RuntimeError:  # No thread starts once the main one has ended.
                job()
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(address))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _targets[name] = trampoline
    return name


def _fill(slot: Slot, here: Host, module: _Module) -> None:
    try:
        for callee in (_targets[name].slot for name in module.callees):
            if not callee.function:
                raise RuntimeError(callee.message)
        if (code := _cache.stored(module.file)) is None:
            code = machine_code(here, module.source, module.optimised)
            _cache.store(module.file, code)
        execute, call = loaded(here, code, "execute", "call")
        here.llvm.add_symbol(module.name, call)
        slot.function = execute
    except Exception as error:  # A call of the kernel raises it.
        slot.message = f"hybridjax could not make a kernel's machine code: {error!r}".encode()
