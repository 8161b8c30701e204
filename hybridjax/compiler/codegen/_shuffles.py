"""The instructions that move the values of a single batch member between lanes."""

from collections.abc import Callable, Sequence

from ..graph._nodes import Node, Vector
from ._assembly import Function, vector
from ._flags import Flags

MOVES = {"gather", "lane", "any", "all"}


def moved(out: Function, flags: Flags, node: Node, name_of: Callable[[Node], str]) -> str:
    """Write one of the `MOVES`, and give its result."""
    if isinstance(node, Vector):
        return _gathered(out, flags, node, name_of)
    (source,), width = node.args, node.args[0].width
    if node.op == "lane":
        type = vector(flags.element(node.dtype, width), width)
        lane = out.put(f"extractelement {type} {name_of(source)}, i64 {node.slot}")
        return flags.plain(out, lane, node.dtype, width, now=1)
    whole = f"<{width} x i1> {flags.plain(out, name_of(source), node.dtype, width)}"
    bits = f"i{width}"
    chosen = out.put(f"and {bits} {out.put(f'bitcast {whole} to {bits}')}, {node.slot}")
    test, bound = ("ne", 0) if node.op == "any" else ("eq", node.slot)
    return out.put(f"icmp {test} {bits} {chosen}, {bound}")


def resized(out: Function, value: str, element: str, old: int, new: int) -> str:
    """With fewer lanes, or with the last one repeated."""
    lanes = [min(lane, old - 1) for lane in range(new)]
    return value if old == new else _shuffled(out, vector(element, old), value, "poison", lanes)


def _gathered(out: Function, flags: Flags, node: Vector, name_of: Callable[[Node], str]) -> str:
    element, width, result = flags.element(node.dtype, node.width), node.width, None
    type = vector(element, width)
    if any(source.value is not None for source in node.args):
        known = tuple(0 if x.value is None else x.value for x, _ in node.picks)
        result = flags.literal(known, node.dtype, width)
        if element in ("float", "i32") and any(known):
            result = _opaque(out, result, type, width)
    places = {
        source: [k for k, x in enumerate(node.picks) if x[0] is source] for source in node.args
    }
    for source in sorted(node.args, key=lambda source: (source.width == 1, -len(places[source]))):
        if source.value is not None:
            continue
        value, own = name_of(source), places[source]
        if source.width == 1:
            value = flags.held(out, value, node.dtype, width, now=1)
        if source.width > 1:
            lanes = [lane if x is source else None for x, lane in node.picks]
            value = _shuffled(out, vector(element, source.width), value, "poison", lanes)
        elif len(own) == 1:
            result = out.put(
                f"insertelement {type} {result or 'poison'}, {element} {value}, i64 {own[0]}"
            )
            continue
        else:
            value = out.splat(value, element, width)
        lanes = [k + width * (k in own) for k in range(width)]
        result = value if result is None else _shuffled(out, type, result, value, lanes)
    assert result is not None
    return result


def _opaque(out: Function, constant: str, type: str, width: int) -> str:
    """Hides a constant's lanes. LLVM may combine shuffles of known 32-bit lanes for ever."""
    floats = vector("float", width)
    fenced = out.intrinsic(
        "arithmetic.fence", floats, out.put(f"bitcast {type} {constant} to {floats}")
    )
    return out.put(f"bitcast {floats} {fenced} to {type}")


def _shuffled(
    out: Function, type: str, first: str, second: str, lanes: Sequence[int | None]
) -> str:
    mask = ", ".join(f"i32 {'poison' if lane is None else lane}" for lane in lanes)
    return out.put(f"shufflevector {type} {first}, {type} {second}, <{len(lanes)} x i32> <{mask}>")
