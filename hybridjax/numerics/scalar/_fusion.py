"""A block as a ready-made XLA fusion, the fastest form to compile, to call and to run.

XLA expects only the fusions that it has made itself, and aborts on others unless they look alike.
Each detail here meets such an expectation, so `IS_TESTED` moves one release at a time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jaxlib.version
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from ._stablehlo import Block, scalar_type, write

IS_TESTED = jaxlib.version.__version_info__[:3] <= (0, 12, 1)
_HAS_NEW_EMITTER = jaxlib.version.__version_info__ >= (0, 12, 1)

LARGEST = 1800 if _HAS_NEW_EMITTER else math.inf
"""The most instructions in a block. The new emitter cannot take over 2000."""
DEEPEST = 400
"""The longest chain of operations in a block. The old emitter recurses along it."""


def as_fusion(context: Any, *args: ir.Value, block: Block) -> Sequence[ir.Value]:
    """A call of the fusion. In a function of its own, no pass changes its operands or results."""
    given, module = [arg.type for arg in args], context.module_context
    # In a fusion only parameters keep a layout, and the new emitter needs one in the first result.
    extra = int(_HAS_NEW_EMITTER)
    types = [*given[:extra], *(scalar_type(node.dtype) for node in block.outputs)]
    with ir.InsertionPoint(module.module.body):
        function: Any = func.FuncOp("block", (given, types), visibility="private")  # type: ignore[call-arg]
    with ir.InsertionPoint(function.add_entry_block()):
        kind = {"fusion_kind": ir.Attribute.parse("#mhlo<fusion_kind kLoop>")}
        fusion = ir.Operation.create("mhlo.fusion", types, [*function.arguments], kind, regions=1)
        func.ReturnOp(fusion.results)
    body = fusion.regions[0].blocks.append(*given)
    with ir.InsertionPoint(body):
        inputs = [*body.arguments]
        results = _entangled(inputs, write(context, *inputs, block=block))
        ir.Operation.create("mhlo.return", [], [*inputs[:extra], *results])

    marks = 'inlineable = "false"'
    if not _HAS_NEW_EMITTER:
        # The mark selects the old emitter even outside a loop. It needs every parameter of the
        # function used, so the barrier keeps constants from being moved in.
        marks += ', xla_cpu_small_call = "true"'
        args = tuple(stablehlo.OptimizationBarrierOp(args).results)
    call = func.CallOp(types, module.symbol_table.insert(function).value, args)
    call.attributes["mhlo.frontend_attributes"] = ir.Attribute.parse(f"{{{marks}}}")
    return call.results[extra:]


def _entangled(inputs: list[ir.Value], results: list[ir.Value]) -> list[ir.Value]:
    """`results`, with a dependence on all `inputs` that only LLVM sees through.

    StableHLO's simplifier might otherwise leave a parameter unused, or make a result a constant,
    whose layout the old emitter would miss in the others.
    """
    zero = mlir.ir_constant(np.int32(0))
    never = stablehlo.convert(scalar_type(np.dtype(bool)), stablehlo.popcnt(zero))
    by_type: dict[ir.Type, list[ir.Value]] = {}
    for value in inputs:
        by_type.setdefault(value.type, []).append(value)
    everything = _largest([stablehlo.convert(zero.type, _largest(xs)) for xs in by_type.values()])
    converted = functools.cache(lambda like: stablehlo.convert(like, everything))
    count = 1 if _HAS_NEW_EMITTER else len(results)
    tied = [stablehlo.select(never, converted(x.type), x) for x in results[:count]]
    return tied + results[count:]


def _largest(values: list[ir.Value]) -> ir.Value:
    if half := len(values) // 2:
        return stablehlo.maximum(_largest(values[:half]), _largest(values[half:]))
    return values[0]
