"""This processor, and LLVM's compiler for it."""

import ctypes
import functools
import os
from typing import Any, NamedTuple

from ..replay._elementwise import FROM_C_LIBRARY

NAP = 1 if os.name == "nt" else 1000
"""A millisecond, in the unit of `hybridjax_sleep`."""


class Host(NamedTuple):
    """LLVM, and what it is to compile for.

    Attributes:
        vector_bytes: The size of the widest vector register.
    """

    llvm: Any
    cpu: str
    features: str
    vector_bytes: int

    @property
    def has_masks(self) -> bool:
        """Whether it has registers with one bit for each lane, as AVX-512 does."""
        return self.vector_bytes == 64


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# All kernels count their running threads here, so that batches that run at once share the cores.
_busy, _limit = ctypes.c_int64(0), ctypes.c_int64(cores())
_engines: list[Any] = []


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
        library, system = ctypes.CDLL("ucrtbase"), ctypes.CDLL("kernel32")
        pauses = {"yield": system.SwitchToThread, "sleep": system.Sleep}
    else:
        library = ctypes.CDLL(None)
        pauses = {"yield": library.sched_yield, "sleep": library.usleep}
    names = (*FROM_C_LIBRARY, "sin", "cos", "fmod", "calloc", "free")
    try:
        functions = {name: getattr(library, name) for name in names} | pauses
    except AttributeError as error:
        raise OSError(f"the C library is incomplete: {error}") from error
    addresses = {name: ctypes.cast(f, ctypes.c_void_p).value for name, f in functions.items()}
    return addresses | {"busy": ctypes.addressof(_busy), "limit": ctypes.addressof(_limit)}


def machine_code(host: Host, source: str, optimised: bool) -> bytes:
    """The object file of a module. The graph is folded already, so only the code generator runs."""
    llvm, machine = host.llvm, _target_machine(host, optimised)
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.verify()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return machine.emit_object(module)


def loaded(host: Host, code: bytes, *names: str) -> list[int]:
    """Load an object file for the rest of the process, and give the addresses of those names."""
    llvm = host.llvm
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(host, False))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return [engine.get_global_value_address(name) for name in names]


def _target_machine(host: Host, optimised: bool) -> Any:
    target = host.llvm.Target.from_triple(host.llvm.get_process_triple())
    return target.create_target_machine(host.cpu, host.features, 2 * optimised, jit=True)
