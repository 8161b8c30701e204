"""Turns the live part of a graph back into JAX operations."""

import collections
import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ._block import evaluate
from ._graph import Call, Graph, Node, Region, TooLarge
from ._replay import Replay

MOST_OPERATIONS = 24_000
"""Beyond this many live scalar operations, compiling them takes too long."""

ANY_LENGTH = sys.maxsize
SHORT = 4
"""The longest axis that is still taken apart in a large function."""

Values = dict[Node, Any]


def scalarised(
    function: Callable[..., Sequence[Any]], longest: int, *args: jax.Array
) -> Sequence[Any]:
    """`function(*args)`, a flat list of arrays, traced as scalar code.

    Arrays with an axis of over `longest` stay whole, and more of them if the code gets too large.
    """
    jaxpr = jax.make_jaxpr(function)(*args)
    for length in dict.fromkeys([longest, min(longest, SHORT)]):
        with contextlib.suppress(TooLarge):
            return _traced(jaxpr, length, args)
    return jaxpr_as_fun(jaxpr)(*args)


def _traced(jaxpr: Any, longest: int, args: Sequence[jax.Array]) -> Sequence[Any]:
    graph = Graph()
    replay = Replay(graph, longest)
    results = replay.run(jaxpr, [graph.input(arg.dtype, arg.shape) for arg in args])
    pairs = zip(results, jaxpr.out_avals, strict=True)
    graph.root.results = [replay.whole(value, like.dtype) for value, like in pairs]
    values = dict(zip(graph.root.inputs, args, strict=True))
    return _Schedule(graph).emit(graph.root, values, range(len(results)))


class _Schedule:
    """Finds what is live, and cuts each region into blocks of arithmetic between its calls."""

    def __init__(self, graph: Graph) -> None:
        self.live: set[Node | Call] = set()
        self.slots: dict[Call, set[int]] = collections.defaultdict(set)
        self.needs: dict[Call, set[Node]] = collections.defaultdict(set)
        self.exported: set[Node] = set()
        self._pending: list[Node] = []
        for call in graph.effects:
            self._keep_call(call)
        self._export(graph.root.results, graph.root)
        while self._pending:
            self._keep(self._pending.pop())
        if len(self.live) > MOST_OPERATIONS:
            raise TooLarge
        self.stages: dict[Region, dict[int, list[Any]]] = collections.defaultdict(dict)
        self._assign_stages()

    def _use(self, node: Node, user: Region) -> None:
        if node.value is not None:
            return
        if user is not node.region:
            self.needs[user.path[len(node.region.path)].call].add(node)  # type: ignore[index]
            self.exported.add(node)
        if node not in self.live:
            self.live.add(node)
            self._pending.append(node)

    def _export(self, nodes: Sequence[Node], user: Region, call: Call | None = None) -> None:
        self.exported.update(nodes)
        if call is not None:
            self.needs[call].update(node for node in nodes if node.region is user)
        for node in nodes:
            self._use(node, user)

    def _keep(self, node: Node) -> None:
        for arg in node.args:
            self._use(arg, node.region)
        if node.op is None and (call := node.call or node.region.call):
            self._keep_call(call)
            self._keep_slot(call, node.index)

    def _keep_call(self, call: Call) -> None:
        if call in self.live:
            return
        self.live.add(call)
        self._export(call.args[:1] if call.bodies else call.args, call.region, call)
        if _is_loop(call):
            self._keep_slot(call, 0)
            self._keep_slot(call, 1)
        if call.region.call is not None:
            self._keep_call(call.region.call)

    def _keep_slot(self, call: Call, index: int) -> None:
        self.slots[call].add(index)
        for body in call.bodies:
            self._export([body.results[index]], body)
        if _is_loop(call):
            self._export([call.args[index]], call.region, call)

    def _assign_stages(self) -> None:
        """Even stages are blocks of arithmetic and odd ones calls, each as early as it can be."""
        stage: dict[Any, int] = collections.defaultdict(lambda: -1)
        for item in sorted(self.live, key=lambda item: item.order):
            if isinstance(item, Call):
                stage[item] = max((stage[node] for node in self.needs[item]), default=-1) | 1
            elif item.op is not None:
                local = [arg for arg in item.args if arg.region is item.region]
                stage[item] = (max((stage[arg] for arg in local), default=0) + 1) & ~1
                self.exported.update(arg for arg in local if stage[arg] != stage[item])
            else:
                stage[item] = stage[item.call]
                continue
            self.stages[item.region].setdefault(stage[item], []).append(item)

    def emit(self, region: Region, values: Values, slots: Sequence[int]) -> list[Any]:
        """Trace a region, given the values of its inputs and of the regions around it."""
        for stage, items in sorted(self.stages[region].items()):
            if stage % 2 == 0:
                evaluate(items, self.exported, values)
                continue
            for call in items:
                self._call(call, values)
        return [_value(region.results[slot], values) for slot in slots]

    def _call(self, call: Call, values: Values) -> None:
        slots = sorted(self.slots[call])
        if call.run is not None:
            outputs = call.run(*(_value(node, values) for node in call.args))
            results = [outputs[slot] for slot in slots]
        elif _is_loop(call):
            (body,) = call.bodies
            inputs = [body.inputs[slot] for slot in slots]
            # Given one flag, XLA would take it for a counter and copy the body to analyse it.
            results = lax.while_loop(
                lambda carry: carry[0] & ~carry[1],
                lambda carry: self.emit(
                    body, values | dict(zip(inputs, carry, strict=True)), slots
                ),
                [_value(call.args[slot], values) for slot in slots],
            )
        else:
            branches = [lambda b=body: self.emit(b, dict(values), slots) for body in call.bodies]
            results = lax.switch(values[call.args[0]], branches)
        values.update(zip((call.outputs[slot] for slot in slots), results, strict=True))


def _is_loop(call: Call) -> bool:
    return bool(call.bodies) and call.bodies[0].loop


def _value(node: Node, values: Values) -> Any:
    return values[node] if node.value is None else node.value
