"""Replays a jaxpr on scalars. What is large or unknown stays an array operation."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .._traced import literal_value
from ._arrays import Elements, bind, product_in_loop, scan_as_loop, stack
from ._graph import Call, Graph, Node, Region
from ._rules import Nodes, constants, rule_for

SMALL = 32
"""The largest array that is taken apart when it comes from an array operation or a loop."""
LARGEST = 2048
"""The largest array of scalars that an operation may produce."""

Value = Node | Nodes
"""A whole array as one node, or an array of scalar nodes."""

_INLINED = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


class Replay:
    """Builds the graph of jaxprs. An array with an axis of over `longest` stays whole."""

    def __init__(self, graph: Graph, longest: int) -> None:
        self.graph, self.longest = graph, longest
        self._calls: dict[Any, Call] = {}
        self._elements: dict[Node, Nodes] = {}

    def run(self, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
        """The results of an open or closed jaxpr."""
        known = [self._literal(value) for value in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *args], strict=True))

        def look_up(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self._literal(literal_value(atom))
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [look_up(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [look_up(atom) for atom in jaxpr.outvars]

    def whole(self, value: Value, dtype: Any) -> Node:
        """`value` as one node."""
        if isinstance(value, Node) or value.ndim == 0:
            return value if isinstance(value, Node) else value.item()
        shape, parts = value.shape, list(value.flat)
        if all(node.value is not None for node in parts) and len(set(parts)) != 1:
            return self.graph.constant(np.reshape([node.value for node in parts], shape), dtype)
        like = [jax.ShapeDtypeStruct(shape, dtype)]
        if len(set(parts)) == 1:
            return self.graph.call(parts[:1], like, lambda x: [lax.broadcast(x, shape)]).outputs[0]
        call = self.graph.call(parts, like, lambda *xs: [stack(xs, shape)], movable=True)
        return call.outputs[0]

    def scalars(self, value: Value) -> Nodes:
        """`value` as an array of scalar nodes."""
        if not isinstance(value, Node):
            return value
        if value.shape == ():
            return np.array(value, object)
        if value.value is not None:
            return constants(self.graph, value.value, value.dtype)
        if value not in self._elements:
            like = [jax.ShapeDtypeStruct((), value.dtype)] * math.prod(value.shape)
            outer, self.graph.region = self.graph.region, value.region
            parts = self.graph.call([value], like, Elements).outputs
            self.graph.region = outer
            self._elements[value] = np.array(parts, object).reshape(value.shape)
        return self._elements[value]

    def _literal(self, value: Any) -> Node:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            return self.graph.call([], [value], lambda: [value]).outputs[0]
        return self.graph.constant(value, value.dtype)

    def _equation(self, equation: Any, args: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        types = [var.aval for var in equation.outvars]
        if name == "custom_vmap_call":
            return self.run(params["call"], args)
        if name in _INLINED:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in ("while", "cond", "scan"):
            return getattr(self, f"_{name}")(equation, args)
        if all(like.size == 0 for like in types) and not equation.effects:
            return [np.empty(like.shape, object) for like in types]
        rule = rule_for(equation)
        if rule is not None and self._suits_scalars(equation, args):
            results = rule(self.graph, equation, *map(self.scalars, args))
            if results is not None:
                results = results if equation.primitive.multiple_results else [results]
                return [np.asarray(result, object) for result in results]
        nodes = [self.whole(x, v.aval.dtype) for x, v in zip(args, equation.invars, strict=True)]
        return self._array_operation(equation, nodes)

    def _array_operation(self, equation: Any, nodes: list[Node]) -> list[Node]:
        """The results of an equation on whole arrays, or of an equal one before it."""
        key, path = (equation.primitive, *equation.params.items(), *nodes), self.graph.region.path
        call = self._calls.get(key)
        if call is None or call.region not in path or equation.effects:
            # Only inner loops need to be one kernel; an outer one compiles much sooner in pieces.
            inner = sum(region.loop for region in path) > 1
            run = product_in_loop if inner and equation.primitive is lax.dot_general_p else bind
            types = [var.aval for var in equation.outvars]
            call = self.graph.call(nodes, types, functools.partial(run, equation))
            self._calls[key] = call
        if equation.effects:
            self.graph.effects.append(call)
        return call.outputs

    def _is_small(self, like: Any) -> bool:
        return self._fits(like, SMALL)

    def _fits(self, like: Any, size: int) -> bool:
        plain = isinstance(like.dtype, np.dtype) and like.dtype.kind in "biuf"
        return plain and math.prod(like.shape) <= size and max((0, *like.shape)) <= self.longest

    def _suits_scalars(self, equation: Any, args: Sequence[Value]) -> bool:
        if not all(self._is_small(x) for x in args if isinstance(x, Node)):
            return False
        # A small matrix may be flattened on its way to another shape.
        flattens = equation.primitive is lax.reshape_p
        return flattens or all(self._fits(var.aval, LARGEST) for var in equation.outvars)

    def _unflatten(self, nodes: Sequence[Node], types: Sequence[Any]) -> list[Value]:
        rest = iter(nodes)
        return [
            np.array([next(rest) for _ in range(like.size)], object).reshape(like.shape)
            if self._is_small(like)
            else next(rest)
            for like in types
        ]

    def _flatten(self, values: Sequence[Value], types: Sequence[Any]) -> list[Node]:
        """The nodes that carry `values` into or out of a region."""
        nodes: list[Node] = []
        for value, like in zip(values, types, strict=True):
            small = self._is_small(like)
            nodes += self.scalars(value).flat if small else [self.whole(value, like.dtype)]
        return nodes

    def _while(self, equation: Any, args: list[Value]) -> list[Value]:
        params, types = equation.params, [var.aval for var in equation.outvars]
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def carry(values: list[Value]) -> list[Node]:
            (go_on,) = self.run(params["cond_jaxpr"], [*args[:first], *values])
            go_on = self.whole(go_on, bool)
            return [go_on, self.graph.apply(lax.not_p, go_on), *self._flatten(values, types)]

        start = carry(args[second:])
        with self.graph.nested(loop=True) as body:
            _, _, *inputs = [self.graph.input(node.dtype, node.shape) for node in start]
            operands = [*args[first:second], *self._unflatten(inputs, types)]
            body.results = carry(self.run(params["body_jaxpr"], operands))
        return self._unflatten(self.graph.call(start, start, bodies=[body]).outputs[2:], types)

    def _cond(self, equation: Any, args: list[Value]) -> list[Value]:
        branches, types = equation.params["branches"], [var.aval for var in equation.outvars]
        index = self.whole(args[0], np.int32)
        if index.value is not None:
            return self.run(branches[int(index.value)], args[1:])
        bodies: list[Region] = []
        for branch in branches:
            with self.graph.nested(loop=False) as body:
                body.results = self._flatten(self.run(branch, args[1:]), types)
            bodies.append(body)
        outputs = self.graph.call([index], bodies[0].results, bodies=bodies).outputs
        cases = zip(outputs, *(body.results for body in bodies), strict=True)
        return self._unflatten([xs[0] if len(set(xs)) == 1 else out for out, *xs in cases], types)

    def _scan(self, equation: Any, args: list[Value]) -> list[Value]:
        types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
        return self.run(jax.make_jaxpr(functools.partial(scan_as_loop, equation))(*types), args)
