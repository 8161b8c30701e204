"""A jaxpr as a call of machine code."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array

from .codegen._batch import Batch
from .codegen._buffers import ALIGNMENT
from .codegen._flags import Flags
from .codegen._handler import handler
from .codegen._machine import cores, host
from .codegen._schedule import Schedule
from .codegen._targets import register
from .codegen._writer import Writer
from .graph._nodes import Callee
from .replay._replay import graph_of, has_data
from .replay._survey import Survey

_GRAIN = 50_000
"""The operations that a thread takes at a time: some ten times what it costs to wake one."""


def new_survey() -> Survey:
    """One that compiles the large kernels which it meets."""
    return Survey(
        lambda jaxpr, axes, *rest: _compile(jaxpr, Batch.of(axes, len(jaxpr.in_avals)), *rest)
    )


def call_natively(
    jaxpr: Any,
    batch: Batch,
    args: Sequence[Array],
    largest: int | None = None,
    hot: bool = True,
    survey: Survey | None = None,
) -> list[Any]:
    """The results of a closed jaxpr for every member of a batch, stacked.

    `largest` overrides the size up to which arrays are written out as scalars.
    """
    shapes = [ShapedArray(batch.sizes + x.shape, x.dtype) for x in jaxpr.out_avals]
    filled = [like for like in shapes if has_data(like)]
    if not filled:
        return [np.zeros(like.shape, like.dtype) for like in shapes]
    name, scratch = _compile(jaxpr, batch, survey or new_survey(), hot, largest)
    given = itertools.compress(args, map(has_data, jaxpr.in_avals))
    types = (*filled, ShapedArray((scratch,), np.uint8))
    results = iter(_call_p.bind(*given, target=name, types=types))
    return [
        next(results) if has_data(like) else np.zeros(like.shape, like.dtype) for like in shapes
    ]


def _compile(
    jaxpr: Any, batch: Batch, survey: Survey, hot: bool, largest: int | None = None
) -> Callee:
    """The kernel takes the arguments that have data, and gives the results that do."""
    given = itertools.compress(batch.mapped, map(has_data, jaxpr.in_avals))
    batch, graph = batch._replace(mapped=tuple(given)), graph_of(jaxpr, survey, largest)
    double = any(x.dtype == np.float64 for x in (*jaxpr.in_avals, *jaxpr.out_avals))
    width = host().vector_bytes // (8 if double else 4)
    lanes = 1 if graph.callees else min(width, 1 << (batch.members - 1).bit_length())
    is_bulky = lanes == width and host().has_masks
    schedule = Schedule(graph, width if hot and lanes == 1 else 1, is_bulky)
    flags = Flags(1 if host().has_masks else 64 if double else 32)
    # Plain code gives each value its own place on the stack, which vectors could overflow.
    optimised = hot or lanes > 1
    writer = Writer(schedule, batch, lanes, width, flags, optimised and host().has_masks)
    groups, outputs = math.ceil(batch.members / lanes), len(graph.root.results) + 1
    grain = max(1, int(_GRAIN / (1 + schedule.cost(schedule.root))))
    threads = min(cores(), math.ceil(groups / grain))
    entry = handler(len(batch.mapped), outputs, groups, grain, threads, writer.scratch)
    name = register(writer.text + entry, optimised, graph.callees)
    return Callee(name, threads * writer.scratch + ALIGNMENT)


def _custom_call(context: Any, *args: ir.Value, target: str, types: Sequence[Any]) -> Any:
    """In StableHLO's own form. XLA can lose the attribute with which `jax.ffi` marks a call."""

    def row_major(avals: Sequence[Any]) -> ir.Attribute:
        orders: Any = (np.arange(x.ndim)[::-1].copy() for x in avals)
        return ir.ArrayAttr.get(
            [ir.DenseElementsAttr.get(x, type=ir.IndexType.get()) for x in orders]
        )

    return stablehlo.CustomCallOp(
        [ir.RankedTensorType.get(x.shape, mlir.dtype_to_ir_type(x.dtype)) for x in types],
        args,
        target,
        backend_config=ir.DictAttr.get({}),
        api_version=ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 4),
        operand_layouts=row_major(context.avals_in),
        result_layouts=row_major(types),
    ).results


_call_p = Primitive("hybridjax_machine_code")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *_, target, types: types)
mlir.register_lowering(_call_p, _custom_call)
