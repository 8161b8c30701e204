"""Keeps a block of scalar arithmetic away from XLA's fusion pass.

That pass would copy shared subexpressions into every result and pass the rest through memory. A
ready-made fusion, or else the body of a reduction, is emitted as it stands, which compiles and
runs several times faster. Both rely on details of XLA, so each is used only where it is tested.
"""

import collections
import itertools
from collections.abc import Container, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ._fusion import DEEPEST, IS_TESTED, LARGEST, as_fusion
from ._graph import Node
from ._stablehlo import Block, avals, most_instructions, write

_REDUCES_IN_ORDER = jax.__version_info__ < (0, 13)


def evaluate(operations: Sequence[Node], wanted: Container[Node], values: dict[Node, Any]) -> None:
    """Add those of `operations` that are `wanted` to the traced `values`."""
    pieces = list(_pieces(_depth_first(operations, wanted)))
    passed_on = {node for inputs, _ in pieces for node in inputs}
    for inputs, piece in pieces:
        outputs = tuple(node for node in piece if node in wanted or node in passed_on)
        primitive = _shielded_p if inputs and len(piece) > 2 else _plain_p
        results = primitive.bind(*map(values.get, inputs), block=Block(inputs, piece, outputs))
        values.update(zip(outputs, results, strict=True))


def _depth_first(operations: Sequence[Node], wanted: Container[Node]) -> list[Node]:
    """An order in which few values cross a cut."""
    waiting, order = set(operations), []
    stack = [(node, False) for node in reversed(operations) if node in wanted]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node in waiting:
            waiting.remove(node)
            stack += [(node, True), *((arg, False) for arg in node.args)]
    return order


def _pieces(operations: Sequence[Node]) -> Iterator[tuple[tuple[Node, ...], tuple[Node, ...]]]:
    """Runs of operations that are small enough for a block, each after its inputs."""
    depths: dict[Node, int] = {}
    outside: dict[Node, None] = {}
    size = 0
    for node in operations:
        outside.update((arg, None) for arg in node.args if arg not in depths)
        depths[node] = 1 + max(depths.get(arg, 0) for arg in node.args)
        size += most_instructions(node)
        if size + 2 * len(outside) >= LARGEST or depths[node] >= DEEPEST or node is operations[-1]:
            yield tuple(arg for arg in outside if arg.value is None), tuple(depths)
            depths, outside, size = {}, {}, 0


def _shield(context: Any, *args: ir.Value, block: Block) -> Sequence[ir.Value]:
    module = context.module_context
    # A fusion is not StableHLO, which is all that exports and the partitioner can read.
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if IS_TESTED and alone and not module.lowering_parameters.for_export:
        return as_fusion(context, *args, block=block)
    rule = mlir.lower_fun(_as_reduction) if _REDUCES_IN_ORDER else write
    return rule(context, *args, block=block)


def _as_reduction(*args: jax.Array, block: Block) -> list[jax.Array]:
    """A reduction that ignores its accumulator. A length of two keeps it from being simplified.

    It is second best, as XLA allocates a buffer for each of its operations on every call.
    """
    # A reduction cannot mix precisions, so narrower reals cross it in the widest.
    given, dtypes = ([node.dtype for node in nodes] for nodes in (block.inputs, block.outputs))
    widest = jnp.result_type(*(x for x in (*given, *dtypes) if x.kind == "f"), np.float16)
    ins, outs = _slots(given, widest), _slots(dtypes, widest)
    slots = list(dict.fromkeys([*ins, *outs]))
    zeros = {slot: np.zeros((), slot[0]) for slot in slots}

    def reducer(_: Any, element: list[jax.Array]) -> list[Any]:
        results = _plain_p.bind(*map(lax.convert_element_type, element, given), block=block)
        return list((zeros | in_slots(outs, results)).values())

    def in_slots(slots: list[tuple[Any, int]], values: Sequence[jax.Array]) -> dict[Any, jax.Array]:
        return {s: lax.convert_element_type(x, s[0]) for s, x in zip(slots, values, strict=True)}

    operands = zeros | in_slots(ins, args)
    pairs = [lax.broadcast(operand, (2,)) for operand in operands.values()]
    # The barrier uses every result: StableHLO's pruning of unused ones mixes up the slots.
    results = lax.optimization_barrier(lax.reduce(pairs, list(zeros.values()), reducer, (0,)))
    reduced = dict(zip(slots, results, strict=True))
    return [lax.convert_element_type(reduced[s], x) for s, x in zip(outs, dtypes, strict=True)]


def _slots(dtypes: Sequence[Any], real: Any) -> list[tuple[Any, int]]:
    """A reducer's results have the types of its operands, so the two share numbered slots."""
    counters: dict[Any, Any] = collections.defaultdict(itertools.count)
    carried = [real if dtype.kind == "f" else dtype for dtype in dtypes]
    return [(dtype, next(counters[dtype])) for dtype in carried]


def _primitive(name: str, rule: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, block: avals(block.outputs))
    mlir.register_lowering(primitive, rule, cacheable=False)
    return primitive


_plain_p = _primitive("hybridjax_block", write)
_shielded_p = _primitive("hybridjax_shielded_block", _shield)
