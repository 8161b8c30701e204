"""Chooses the instructions whose bits must not depend on the lanes, as LLVM's own choice would."""

import operator

from ._folding import is_unsigned
from ._live import Live
from ._nodes import Node

PRODUCT_NEGATED, TERM_NEGATED = 1, 2
"""The `slot` of an operation "fma" whose product, or whose other term, is subtracted."""


def fuse(live: Live) -> None:
    """Make each sum and a product that only it uses one operation, "fma".

    A "max" or "min" gets the `slot` one if the signs of zeros cannot matter, which is faster.
    """
    reals = [node for node in live.uses if node.dtype.kind == "f"]
    for node in reals:
        if node.op in ("max", "min"):
            node.slot = int(all(map(is_unsigned, node.args)))
    for node in reals:
        if node.op in ("add", "sub") and (product := _product_in(live, node)):
            first = product is node.args[0]
            if node.op == "sub":
                node.slot = TERM_NEGATED if first else PRODUCT_NEGATED
            node.op, node.args = "fma", (*product.args, node.args[first])
            del live.uses[product]
    for items in live.items.values():
        items[:] = [x for x in items if type(x) is not Node or x in live.uses]


def _product_in(live: Live, node: Node) -> Node | None:
    # The later product is the likelier to be waited for.
    for term in sorted(node.args, key=operator.attrgetter("order"), reverse=True):
        if term.op == "mul" and live.uses[term] == 1 and term.region is node.region:
            return term
    return None
