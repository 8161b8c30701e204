"""A `scan`, or a `fori_loop` of fixed length, written out iteration by iteration."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from ._interpreter import is_real


class Loop:
    """A `scan`, whose operands are constants, then what it carries, then what it runs over."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.body, self.length = equation.params["jaxpr"], equation.params["length"]
        self.reverse = equation.params["reverse"]
        # Versions of JAX count these in different parameters, but the ranks tell them too.
        carried = _unstacked(equation.outvars, self.body.out_avals)
        end = _unstacked(equation.invars, self.body.in_avals)
        self.carry = slice(end - carried, end)

    def iteration(self, *args: Array) -> list[Array]:
        """The new carry, then this iteration's outputs."""
        return jaxpr_as_fun(self.body)(*args)

    def moving(self, moves: list[bool]) -> list[bool]:
        """Which arguments of an iteration may move, if those operands do."""
        carried = map(is_real, self.body.in_avals[self.carry])
        return [*moves[: self.carry.start], *carried, *moves[self.carry.stop :]]

    def unrolled(self, *operands: Array) -> list[Array]:
        """The loop's results."""
        constants, stacks = operands[: self.carry.start], operands[self.carry.stop :]
        carry, outputs, order = list(operands[self.carry]), [], -1 if self.reverse else 1
        for k in range(self.length)[::order]:
            results = self.iteration(*constants, *carry, *(stack[k] for stack in stacks))
            carry = results[: len(carry)]
            outputs.append(results[len(carry) :])
        return [*carry, *map(jnp.stack, zip(*outputs[::order], strict=True))]


def _unstacked(outer: list[Any], inner: list[Any]) -> int:
    """How many of a loop's variables have the rank that they have in its body."""
    return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
