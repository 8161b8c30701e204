"""Counts what JAX compiles, or fetches from its cache on disk."""

import contextlib

import jax


@contextlib.contextmanager
def compilations(name=""):
    """A list of the functions compiled meanwhile whose names contain `name`."""
    compiled = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and name in fun_name:
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
