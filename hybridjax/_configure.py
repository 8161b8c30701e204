"""Global JAX settings that suit simulation."""

import os
from pathlib import Path

import jax

from .compiler._lowering import use_native_code
from .numerics._precision import settle_precision


def configure(
    *, float64: bool = True, cache: bool | str | os.PathLike[str] = True, native: bool = True
) -> None:
    """Choose the precision, keep compiled programs on disk, and choose the compiler of the loops.

    Importing hybridjax changes nothing global; call this first, before any array is made.

    Args:
        float64: Whether JAX computes in double precision. `False` chooses float32 on purpose.
        cache: A folder for JAX's persistent compilation cache, `False` for none, or `True` for
            the one JAX already has, or else `hybridjax` in the user's cache folder.
        native: Whether hybridjax compiles its loops to machine code itself on a CPU. With `False`
            they stay JAX array code, which is what a GPU runs; on a CPU that is far slower.
    """
    use_native_code(native)
    jax.config.update("jax_enable_x64", float64)
    settle_precision()
    if cache is not False:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        default = jax.config.values["jax_compilation_cache_dir"] or home / "hybridjax"
        jax.config.update("jax_compilation_cache_dir", str(default if cache is True else cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
