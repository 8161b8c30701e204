"""A `scan`, or a `fori_loop` of fixed length, written out iteration by iteration."""

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from ..compiler._jaxprs import carry_of
from ._interpreter import is_real


class Loop:
    """A `scan`, whose operands are constants, then what it carries, then what it runs over."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.body, self.length = equation.params["jaxpr"], equation.params["length"]
        self.reverse, self.carry = equation.params["reverse"], carry_of(equation)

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
