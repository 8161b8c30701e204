"""A custom JVP that a `scan` cannot strip of its rule."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx


class lasting_jvp:
    """`eqx.filter_custom_jvp`, for a function that a caller may put in a `scan`.

    When JAX 0.10 takes a `scan` apart for reverse mode, it replaces each custom JVP by its body.
    A second derivative would then miss the rule, and come out as zero. So the body is the same
    function with the same rule, in a checkpoint, which JAX leaves whole.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        def body(*args: Any, **settings: Any) -> Any:
            inner = functools.partial(self._inner, **settings)
            return eqx.filter_checkpoint(inner, prevent_cse=False)(*args)

        self._inner, self._outer = eqx.filter_custom_jvp(function), eqx.filter_custom_jvp(body)

    def def_jvp(self, rule: Callable[..., Any]) -> None:
        self._inner.def_jvp(rule)
        self._outer.def_jvp(rule)

    def __call__(self, *args: Any, **settings: Any) -> Any:
        return self._outer(*args, **settings)
