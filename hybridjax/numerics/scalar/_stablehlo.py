"""Writes scalar operations as StableHLO, many times faster than JAX would trace and lower them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ._graph import Node

_NAMES = {
    lax.abs_p: "abs",
    lax.add_p: "add",
    lax.and_p: "and",
    lax.convert_element_type_p: "convert",
    lax.div_p: "divide",
    lax.floor_p: "floor",
    lax.is_finite_p: "is_finite",
    lax.max_p: "maximum",
    lax.min_p: "minimum",
    lax.mul_p: "multiply",
    lax.neg_p: "negate",
    lax.not_p: "not",
    lax.or_p: "or",
    lax.sqrt_p: "sqrt",
    lax.sub_p: "subtract",
}
_COMPARISONS = {lax.eq_p, lax.ne_p, lax.lt_p, lax.le_p, lax.gt_p, lax.ge_p}


class Block(NamedTuple):
    """A straight run of scalar `operations`, of which the `outputs` are used elsewhere."""

    inputs: tuple[Node, ...]
    operations: tuple[Node, ...]
    outputs: tuple[Node, ...]


def write(context: Any, *args: ir.Value, block: Block) -> list[ir.Value]:
    """The block's operations at the insertion point. This is a lowering rule."""
    values = dict(zip(block.inputs, args, strict=True))
    type_of, attribute = functools.cache(scalar_type), functools.cache(ir.Attribute.parse)

    def create(node: Node, name: str, operands: list[ir.Value], **attributes: Any) -> ir.Value:
        types = [type_of(node.dtype)]
        return ir.Operation.create(f"stablehlo.{name}", types, operands, attributes).result

    for node in block.operations:
        for arg in node.args:
            if arg not in values:
                values[arg] = mlir.ir_constant(np.asarray(arg.value))
        operands = [values[arg] for arg in node.args]
        if node.op in _NAMES:
            values[node] = create(node, _NAMES[node.op], operands)
        elif node.op in _COMPARISONS:
            direction = attribute(f"#stablehlo<comparison_direction {node.op.name.upper()}>")
            values[node] = create(node, "compare", operands, comparison_direction=direction)
        elif _is_select(node):
            values[node] = create(node, "select", [operands[0], operands[2], operands[1]])
        else:
            rule = mlir.lower_fun(functools.partial(node.op.bind, **node.params), False)
            own = context.replace(avals_in=avals(node.args), avals_out=avals([node]))
            (values[node],) = rule(own, *operands)
    return [values[node] for node in block.outputs]


def most_instructions(node: Node) -> int:
    """A bound on how many instructions an operation becomes. A hyperbolic sine takes 17."""
    return 1 if node.op in _NAMES or node.op in _COMPARISONS or _is_select(node) else 32


def _is_select(node: Node) -> bool:
    return node.op is lax.select_n_p and node.args[0].dtype == bool


def scalar_type(dtype: np.dtype) -> ir.Type:
    """The MLIR type of a scalar."""
    return ir.RankedTensorType.get((), mlir.dtype_to_ir_type(dtype))


def avals(nodes: Sequence[Node]) -> list[Any]:
    """The JAX types of scalar nodes."""
    return [jax.core.ShapedArray((), node.dtype) for node in nodes]
