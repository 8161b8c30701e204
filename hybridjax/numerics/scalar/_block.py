"""Keeps a block of scalar arithmetic away from XLA's fusion pass.

That pass would copy shared subexpressions into every result and pass the rest through memory. A
ready-made fusion, or else the body of a reduction, is emitted as it stands, which compiles and
runs several times faster. Both rely on details of XLA, so each is used only where it is tested.
"""

import collections
import itertools
import math
from collections.abc import Container, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from ._graph import Node
from ._stablehlo import Block, avals, most_instructions, scalar_type, write

_VERSION = jaxlib.version.__version_info__[:3]
# XLA aborts on a fusion that it does not expect, so this bound moves one tested release at a time.
_TAKES_FUSIONS = _VERSION <= (0, 12, 1)
_HAS_ONE_EMITTER = _VERSION >= (0, 12, 1)
_REDUCES_IN_ORDER = _VERSION < (0, 13)

# The newer emitter aborts on a block of over 2000 instructions. The older recurses along each
# chain of operations, and would overflow its stack.
_LARGEST = 1800 if _HAS_ONE_EMITTER else math.inf
_DEEPEST = 400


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
        if size + len(outside) >= _LARGEST or depths[node] >= _DEEPEST or node is operations[-1]:
            yield tuple(arg for arg in outside if arg.value is None), tuple(depths)
            depths, outside, size = {}, {}, 0


def _shield(context: Any, *args: ir.Value, block: Block) -> Sequence[ir.Value]:
    module = context.module_context
    # A fusion is not StableHLO, which is all that exports and the partitioner can read.
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if _TAKES_FUSIONS and alone and not module.lowering_parameters.for_export:
        return _as_fusion(context, args, block)
    rule = mlir.lower_fun(_as_reduction) if _REDUCES_IN_ORDER else write
    return rule(context, *args, block=block)


def _as_fusion(context: Any, args: Sequence[ir.Value], block: Block) -> Sequence[ir.Value]:
    """A fusion in a function of its own, where no pass changes its operands or results.

    Inside a fusion only the parameters keep a layout. XLA's newer emitter needs the first result
    to have one, so a parameter goes first. The older one needs all results alike, and every
    parameter of the function used, as a tuple always is; the `small_call` mark selects it.
    """
    extra, marks = (1, "") if _HAS_ONE_EMITTER else (0, ', xla_cpu_small_call = "true"')
    types = [scalar_type(node.dtype) for node in (*block.inputs[:extra], *block.outputs)]
    given = args if _HAS_ONE_EMITTER else [stablehlo.tuple(args)]
    with ir.InsertionPoint(context.module_context.module.body):
        signature = [x.type for x in given], types
        function: Any = func.FuncOp("block", signature, visibility="private")  # type: ignore[call-arg]
    name = context.module_context.symbol_table.insert(function).value
    with ir.InsertionPoint(function.add_entry_block()):
        operands = list(function.arguments)
        if not _HAS_ONE_EMITTER:
            operands = [stablehlo.get_tuple_element(operands[0], i) for i in range(len(args))]
        kind = {"fusion_kind": ir.Attribute.parse("#mhlo<fusion_kind kLoop>")}
        fusion = ir.Operation.create("mhlo.fusion", types, operands, kind, regions=1)
        func.ReturnOp(fusion.results)
    body = fusion.regions[0].blocks.append(*(x.type for x in args))
    with ir.InsertionPoint(body):
        results = write(context, *body.arguments, block=block)
        ir.Operation.create("mhlo.return", [], [*body.arguments[:extra], *results])
    call = func.CallOp(types, name, given)
    attributes = ir.Attribute.parse(f'{{inlineable = "false"{marks}}}')
    call.attributes["mhlo.frontend_attributes"] = attributes
    return call.results[extra:]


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
