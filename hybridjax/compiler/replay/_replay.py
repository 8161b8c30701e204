"""Walks through a jaxpr and its loops and branches, applying the rule of each primitive."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import float0
from jax.extend.core import Literal

from .._jaxprs import carry_of, literal_value
from ..graph._graph import Graph
from ..graph._nodes import Node
from ._arrays import Arrays, Value, from_nodes
from ._decompositions import DENSE
from ._elementwise import SCALAR, scalar_function
from ._indexing import row_of, scatter, with_row
from ._lazy import Lazy
from ._members import over_members
from ._primitives import RULES, is_scatter, largest_unrolled
from ._reductions import reduce
from ._survey import KERNEL, Survey, is_large

_MOST_CARRIED = 48
"""A larger array crosses a loop or a branch in memory, where it can be updated in place."""


def graph_of(jaxpr: Any, survey: Survey, limit: int | None = None) -> Graph:
    """The graph of a closed jaxpr, with a flat array for each input and result that has data.

    Arithmetic on up to `limit` elements is written out; by default as much as compiles quickly.
    """
    graph = Graph()
    arrays = Arrays(graph, largest_unrolled(jaxpr) if limit is None else limit)
    inputs = [
        Lazy.of(graph.input(x.dtype, x.size), x.shape) if has_data(x) else _no_data(arrays, x)
        for x in jaxpr.in_avals
    ]
    # Folding a branch that is never taken may divide by zero.
    with np.errstate(all="ignore"):
        results = _Replay(arrays, survey).start(jaxpr, inputs)
        pairs = zip(results, jaxpr.out_avals, strict=True)
        graph.root.results = [arrays.flat(x) for x, like in pairs if has_data(like)]
    return graph


def has_data(like: Any) -> bool:
    """Whether an array of that type takes up memory."""
    return like.size > 0 and like.dtype != float0


def _no_data(arrays: Arrays, like: Any) -> Value:
    return arrays.constant(np.zeros(like.shape, like.dtype))


def _nothing(like: Any) -> Value:
    return np.empty(like.shape, object)


class _Replay:
    def __init__(self, arrays: Arrays, survey: Survey) -> None:
        self.arrays, self.graph, self.survey = arrays, arrays.graph, survey
        self._uses: dict[Any, collections.Counter] = {}

    def start(self, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
        """The results of a kernel's jaxpr, whose small arguments are read at once."""
        arrays = self.arrays
        return self.run(jaxpr, [arrays.scalars(x) if arrays.is_small(x.shape) else x for x in args])

    def run(self, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
        """The results of an open or closed jaxpr."""
        known = [self.arrays.constant(np.asarray(x)) for x in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values: dict[Any, Value] = {}

        def look_up(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self.arrays.constant(literal_value(atom))
            return values[atom]

        def assign(variables: Sequence[Any], results: Sequence[Value]) -> None:
            for var, x in zip(variables, results, strict=True):
                shared = type(x) is Lazy and self._count_uses(jaxpr)[var] > 1
                values[var] = self.arrays.stored(x) if shared else x

        assign([*jaxpr.constvars, *jaxpr.invars], [*known, *args])
        for equation in jaxpr.eqns:
            assign(equation.outvars, self._equation(equation, list(map(look_up, equation.invars))))
        return [look_up(atom) for atom in jaxpr.outvars]

    def _count_uses(self, jaxpr: Any) -> collections.Counter:
        if jaxpr not in self._uses:
            atoms = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
            self._uses[jaxpr] = collections.Counter(x for x in atoms if type(x) is not Literal)
        return self._uses[jaxpr]

    def _equation(self, equation: Any, args: list[Value]) -> Sequence[Value]:
        name, types = equation.primitive.name, [var.aval for var in equation.outvars]
        if not types or (0 in types[0].shape and all(0 in like.shape for like in types)):
            return list(map(_nothing, types))
        self.graph.begin_equation()
        if (function := scalar_function(equation)) is not None:
            return [self.arrays.map(function, args, types[0].dtype)]
        if name in RULES:
            results = RULES[name](self.arrays, equation, *args)
            return results if equation.primitive.multiple_results else [results]
        if name in ("while", "cond", "scan"):
            return getattr(self, f"_{name}")(equation, args, types)
        if is_scatter(equation):
            return [self._scatter(equation, args)]
        if name == KERNEL:
            return (self._call if is_large(equation) else self._kernel)(equation, args, types)
        # A dense factorisation has no zeros to gain from being written out.
        largest = min(self.arrays.largest, _MOST_CARRIED)
        replay = _Replay(Arrays(self.graph, largest), self.survey) if name in DENSE else self
        return replay.run(self.survey.inside(equation), args)

    def _call(self, equation: Any, args: list[Value], types: list[Any]) -> list[Value]:
        arrays, pairs = self.arrays, zip(args, equation.invars, strict=True)
        given = [arrays.flat(x) for x, var in pairs if has_data(var.aval)]
        filled = list(filter(has_data, types))
        results = iter(self.graph.call(self.survey.callee(equation), given, filled))
        return [
            Lazy.of(next(results), x.shape) if has_data(x) else _no_data(arrays, x) for x in types
        ]

    def _kernel(self, equation: Any, args: list[Value], types: list[Any]) -> list[Value]:
        """A kernel within a kernel, with its own choice of what to write out."""
        jaxpr = self.survey.inside(equation)
        member = _Replay(Arrays(self.graph, largest_unrolled(jaxpr)), self.survey)
        axes = equation.params["program"].batches
        return over_members(
            member.arrays, functools.partial(member.start, jaxpr), axes, args, types
        )

    def _scatter(self, equation: Any, args: list[Value]) -> Value:
        def combine(*pair: Node) -> Node:
            if (jaxpr := equation.params["update_jaxpr"]) is None:
                return pair[1]
            (result,) = self.run(jaxpr, [from_nodes([x], ()) for x in pair])
            return self.arrays.scalars(result).item()

        return scatter(self.arrays, equation, combine, *args)

    def _is_carried_as_scalars(self, like: Any) -> bool:
        return like.size == 0 or (like.size <= _MOST_CARRIED and self.arrays.is_small(like.shape))

    def _flatten(self, values: Sequence[Value], types: Sequence[Any]) -> list[Node]:
        """The nodes that carry `values` into or out of a region."""
        nodes: list[Node] = []
        for x, like in zip(values, types, strict=True):
            small = self._is_carried_as_scalars(like)
            nodes += self.arrays.scalars(x).flat if small else [self.arrays.flat(x)]
        return nodes

    def _unflatten(self, nodes: Sequence[Node], types: Sequence[Any]) -> list[Value]:
        rest = iter(nodes)
        return [
            from_nodes([next(rest) for _ in range(like.size)], like.shape)
            if self._is_carried_as_scalars(like)
            else Lazy.of(next(rest), like.shape)
            for like in types
        ]

    def _outputs(self, nodes: Sequence[Node], types: Sequence[Any]) -> list[Value]:
        """The arrays that leave a loop or a switch, which is told their slots."""
        values, control = self._unflatten(nodes, types), self.graph.latest_control
        for x in values:
            if not isinstance(x, Lazy):
                control.arrays.append([node.slot for node in x.flat if node.control is control])
        return values

    def _invariant(self, values: Sequence[Value]) -> list[Value]:
        """What a loop only reads, computed before it."""
        return [self.arrays.stored(x) for x in values]

    def _while(self, equation: Any, args: list[Value], types: list[Any]) -> list[Value]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        fixed = self._invariant(args[:second])
        arrays, is_batched = self.arrays, params["cond_jaxpr"].out_avals[0].ndim > 0

        def condition(values: list[Value]) -> Value:
            return self.run(params["cond_jaxpr"], [*fixed[:first], *values])[0]

        def carry(values: list[Value]) -> list[Node]:
            nodes = self._flatten(values, types)
            flags = condition(self._unflatten(nodes, types))
            go_on = reduce(arrays, SCALAR["or"], flags, range(flags.ndim))
            return [arrays.scalars(go_on).item(), *nodes]

        def kept(flags: Value, new: Value, old: Value, like: Any) -> Value:
            """Under `vmap`, the members that have finished keep their values."""
            flags = arrays.reshape(flags, flags.shape + (1,) * (like.ndim - flags.ndim))
            return arrays.map(SCALAR["select_n"], [flags, old, new], like.dtype)

        def body(_: Node, *nodes: Node) -> list[Node]:
            old = self._unflatten(nodes, types)
            new = self.run(params["body_jaxpr"], [*fixed[first:], *old])
            if is_batched:
                new = list(map(functools.partial(kept, condition(old)), new, old, types))
            return carry(new)

        return self._outputs(self.graph.loop(carry(args[second:]), body)[1:], types)

    def _cond(self, equation: Any, args: list[Value], types: list[Any]) -> list[Value]:
        branches, index = equation.params["branches"], self.arrays.scalars(args[0]).item()
        if index.value is not None:
            return self.run(branches[int(index.value)], args[1:])
        bodies = [lambda b=b: self._flatten(self.run(b, args[1:]), types) for b in branches]
        return self._outputs(self.graph.switch(index, bodies), types)

    def _scan(self, equation: Any, args: list[Value], types: list[Any]) -> list[Value]:
        arrays, params = self.arrays, equation.params
        jaxpr, length, carry = params["jaxpr"], params["length"], carry_of(equation)
        fixed, carried = self._invariant(args[: carry.start]), carry.stop - carry.start

        def step(count: Node, state: list[Value]) -> list[Value]:
            i = length - 1 - count if params["reverse"] else count
            rows = [row_of(arrays, x, i) for x in stacks]
            results = self.run(jaxpr, [*fixed, *state[:carried], *rows])
            pairs = zip(state[carried:], results[carried:], strict=True)
            return results[:carried] + [
                with_row(arrays, x, i, y) if x.size else x for x, y in pairs
            ]

        def blank(like: Any) -> Value:
            if self._is_carried_as_scalars(like):
                return arrays.constant(np.zeros(like.shape, like.dtype))
            return Lazy.of(self.graph.allocate(like.size, like.dtype), like.shape)

        def body(count: Node, *nodes: Node) -> list[Node]:
            return self._flatten(step(count, self._unflatten(nodes, types)), types)

        state, stacks = args[carry], args[carry.stop :]
        state += map(blank, types[carried:])
        if length <= max(params["unroll"], 1):
            for count in range(length):
                state = step(self.graph.index(count), state)
            return state
        stacks = [arrays.lazy(x) if x.size else x for x in stacks]
        return self._outputs(self.graph.count(length, self._flatten(state, types), body), types)
