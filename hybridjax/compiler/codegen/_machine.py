"""This processor, and LLVM's compiler for it."""

import ctypes
import functools
import hashlib
import os
import threading
from typing import Any, NamedTuple

import jax

from ..replay._elementwise import FROM_C_LIBRARY
from . import _cache

_LARGE = 8000
"""Beyond so many instructions, tuning for the processor is not worth a third more compilation."""


class Host(NamedTuple):
    """LLVM, and what it is to compile for.

    Attributes:
        vector_bytes: The size of the widest vector register.
    """

    llvm: Any
    cpu: str
    features: str
    vector_bytes: int


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# All kernels count their running threads here, so that batches that run at once share the cores.
_busy, _limit = ctypes.c_int64(0), ctypes.c_int64(cores())
_engines: dict[str, Any] = {}
_compiling = threading.Lock()


def limit_threads(count: int) -> None:
    """Let the kernels of this process take helpers only while fewer threads than this run them."""
    _limit.value = count


@functools.cache
def host() -> Host:
    """Raises ImportError or OSError if llvmlite is missing, or may not make code here."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    for name, address in _symbols().items():
        llvm.add_symbol(f"hybridjax_{name}", address)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    flags = features.split(",")
    vector_bytes = 64 if "+avx512f" in flags else 32 if "+avx" in flags else 16
    return Host(llvm, llvm.get_host_cpu_name(), features, vector_bytes)


def _symbols() -> dict[str, Any]:
    """What kernels refer to. LLVM would end the process on a name that it cannot find."""
    if os.name == "nt":
        library, pause = ctypes.CDLL("ucrtbase"), ctypes.CDLL("kernel32").SwitchToThread
    else:
        library = ctypes.CDLL(None)
        pause = library.sched_yield
    names = (*FROM_C_LIBRARY, "sin", "cos", "fmod", "calloc", "free")
    try:
        functions = {name: getattr(library, name) for name in names} | {"yield": pause}
    except AttributeError as error:
        raise OSError(f"the C library is incomplete: {error}") from error
    addresses = {name: ctypes.cast(f, ctypes.c_void_p).value for name, f in functions.items()}
    return addresses | {"busy": ctypes.addressof(_busy), "limit": ctypes.addressof(_limit)}


def register(source: str, optimised: bool) -> str:
    """Compile a module, and give the name under which XLA finds its `@handler`.

    The name is a hash of the code, so that an executable from JAX's persistent cache cannot call
    anything but what it was compiled with.
    """
    llvm, cpu, features, vector_bytes = host()
    attributes = f'"min-legal-vector-width"="{8 * vector_bytes}"'
    if source.count("\n") > _LARGE:
        attributes += ' "tune-cpu"="generic"'
    source += f"\nattributes #0 = {{{attributes}}}\n"
    identity = f"{llvm.llvm_version_info} {cpu} {features} {optimised} {source}"
    name = "hybridjax_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _compiling:
        if name not in _engines:
            engine = _engines[name] = _load(name, source, optimised)
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(engine.get_function_address("handler")))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
    return name


def _load(name: str, source: str, optimised: bool) -> Any:
    """An engine that holds the machine code, and nothing of what it was made from."""
    llvm, cpu, features, _ = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu, features, opt=2 if optimised else 0, jit=True)
    if (code := _cache.stored(name)) is None:
        # The graph is folded already, so no optimiser runs before the code generator.
        with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
            module.verify()
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            code = machine.emit_object(module)
        _cache.store(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
