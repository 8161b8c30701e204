"""A function traced once, with everything it closes over turned into pytree leaves."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from ..compiler._as_written import as_written
from ..compiler.formulas._formula import FORMULA, degree
from ._digest import Digest
from ._reachable import reachable_from
from ._recent import Recent

ADDITIVE = {"add", "add_any", "cumsum", "reduce_sum", "broadcast_in_dim", "concatenate", "rev"}
ADDITIVE |= {"reshape", "slice", "split", "squeeze", "stack", "transpose", "unstack"}
ADDITIVE |= {"hybridjax_as_written", "hybridjax_plus_zero"}
"""The primitives that only move or add entries."""
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
}
_by_content = Recent(4096)
"""A jaxpr for each content. One that is forgotten only compiles again."""
_stages = Recent(256)
"""What `staged` has traced, by everything that it could read."""


class Traced(eqx.Module):
    """Replays a traced function on arguments of the same shapes, without its Python code.

    Values that the function captured, tracers included, are the leaves `constants`. That lets
    them cross a `custom_jvp`, which cannot differentiate a closure. A function that
    `is_users` keeps its exact meaning in kernels, where ours may lose products with zero.
    """

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    is_users: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *example: PyTree) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.jaxpr = closed.jaxpr
        self.structure, self.is_users = jax.tree.structure(shapes), False

    @classmethod
    def by_content(cls, function: Callable[..., PyTree], *example: PyTree) -> "Traced":
        """`function` as it is now. To `jax.jit` it equals any other that computes the same."""
        # JAX would reuse its last trace of a function that it has seen.
        traced = cls(lambda *args: function(*args), *example)
        object.__setattr__(traced, "jaxpr", _first_alike(traced.jaxpr))
        object.__setattr__(traced, "is_users", True)
        return traced

    def __call__(self, *args: PyTree) -> Any:
        constants = _typed(self.constants, self.jaxpr.constvars)
        values = _typed(jax.tree.leaves(args), self.jaxpr.invars)
        if self.is_users:
            results = jaxpr_as_fun(as_written(self.jaxpr))(*constants, *values)
        else:
            results = jax.core.eval_jaxpr(self.jaxpr, constants, *values)
        return jax.tree.unflatten(self.structure, [jnp.asarray(result) for result in results])

    def degree(self, leaf: int) -> float:
        """A bound on the result's polynomial degree in that leaf of the flattened arguments.

        It is zero if the result does not depend on the leaf, and infinite if it may be no
        polynomial.
        """
        count = len(self.jaxpr.invars)
        inputs = [float(i == leaf % count) for i in range(count)]
        return max(_degrees(self.jaxpr, inputs), default=0)

    def may_be_abrupt(self, moving: Sequence[bool]) -> bool:
        """Whether it is more than a polynomial in the `moving` leaves and their sines and cosines.

        Only then can it be flat up to a sudden change, as `tanh` or `maximum` is.
        """
        inputs = [float(flag) for flag in moving]
        return math.inf in _degrees(self.jaxpr, inputs, linear=("sin", "cos"))

    def stray_index(self) -> tuple[int, int] | None:
        """A constant index beyond its axis, which JAX clamps in silence, and that axis's length."""
        known: dict[Any, Any] = {}
        for equation in self.jaxpr.eqns:
            name = equation.primitive.name
            values = [x.val if isinstance(x, Literal) else known.get(x) for x in equation.invars]
            if name in _INDEX_ARITHMETIC and all(x is not None and not np.ndim(x) for x in values):
                known[equation.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
            elif name == "dynamic_slice":
                array: Any = equation.invars[0].aval
                for index, length in zip(values[1:], array.shape, strict=True):
                    if index is not None and not 0 <= index < length:
                        return int(index if index > 0 else index - length), length
        return None


def staged(build: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """`build`, run once with tracers for the arrays of `example`, as a function of like trees.

    Functions that `build` traces thus hold those arrays as constants, never as literals. An array
    that is only passed along comes out as the object that went in.
    """
    leaves, structure = jax.tree.flatten(example)
    types = tuple(jax.typeof(x) if eqx.is_array(x) else None for x in leaves)
    rest = [x if like is None else None for x, like in zip(leaves, types, strict=True)]
    if (reachable := reachable_from((build, jax.tree.unflatten(structure, rest)))) is None:
        return _stage(build, example)
    key = reachable, structure, types, repr(jax.config.values)
    return _stages.get(key) or _stages.put(key, _stage(build, example))


def _stage(build: Callable[[PyTree], PyTree], example: PyTree) -> Callable[..., Any]:
    (arrays, rest), seen = eqx.partition(example, eqx.is_array), []

    def on_arrays(arrays: PyTree) -> list[Any]:
        leaves, structure = jax.tree.flatten(build(eqx.combine(arrays, rest)))
        traced, others = eqx.partition(leaves, lambda x: isinstance(x, jax.core.Tracer))
        seen.append((others, structure))
        return traced

    closed = jax.make_jaxpr(on_arrays)(arrays)
    others, structure = seen[0]

    def replay(tree: PyTree) -> PyTree:
        values = filter(eqx.is_array, jax.tree.leaves(tree))
        results = iter(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *values))
        return jax.tree.unflatten(structure, [next(results) if x is None else x for x in others])

    return replay


def _first_alike(jaxpr: Jaxpr) -> Jaxpr:
    """The first jaxpr that was seen with this content, so that identity stands for content."""
    digest = Digest()
    key = digest.equations(jaxpr)
    first = _by_content.get(key, jaxpr)
    # A variable that its callback captures may have been assigned since.
    if digest.met_python and Digest().equations(first) != key:
        first = jaxpr
    return _by_content.put(key, first)


def _typed(values: list[Any], variables: Any) -> list[Any]:
    """The values in the types that they were traced with, whatever precision they are in now."""
    pairs = zip(values, variables, strict=True)
    return [
        x if getattr(x, "dtype", None) == like.aval.dtype else jnp.asarray(x, like.aval.dtype)
        for x, like in pairs
    ]


def _degrees(jaxpr: Jaxpr, inputs: list[float], linear: Sequence[str] = ()) -> list[float]:
    """Those of the results, if the primitives that are named count as `linear`."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atoms: list[Any]) -> list[float]:
        return [0 if isinstance(atom, Literal) else known.get(atom, 0) for atom in atoms]

    for equation in jaxpr.eqns:
        operands = look_up(equation.invars)
        if equation.primitive.name == "jit":
            results = _degrees(equation.params["jaxpr"].jaxpr, operands, linear)
        elif equation.primitive.name == "cond" and operands[0] == 0:
            branches = equation.params["branches"]
            cases = [_degrees(branch.jaxpr, operands[1:], linear) for branch in branches]
            results = [max(case) for case in zip(*cases, strict=True)]
        elif equation.primitive.name in linear:
            results = operands
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _degree(equation: Any, operands: list[float]) -> float:
    name, highest = equation.primitive.name, max(operands, default=0)
    if highest == 0 or name in ADDITIVE or name in ("sub", "neg", "pad"):
        return highest
    if name == FORMULA:
        return degree(equation.params["formula"], tuple(operands))
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name in ("square", "integer_pow") and equation.params.get("y", 2) > 0:
        return highest * equation.params.get("y", 2)
    if name == "convert_element_type" and equation.outvars[0].aval.dtype.kind == "f":
        return highest
    # A selection's condition comes from a comparison, whose degree is zero or infinite.
    if name == "select_n" or (name in ("div", "gather", "dynamic_slice") and not any(operands[1:])):
        return highest
    return math.inf
