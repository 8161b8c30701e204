"""Which values differ between the lanes of a vector. The others stay scalars.

The lanes are members of a batch; or, for a single member, neighbouring rounds of a loop.
"""

from ..graph._nodes import INDEX, Control, Node, Region
from ._buffers import Buffers
from ._schedule import Schedule

VARIES = None
Strides = dict[Node, int | None]
"""How much a value grows from lane to lane, or that it `VARIES` freely. Uniform ones are absent."""


def loop_lanes(control: Control, buffers: Buffers, width: int) -> int:
    """How many rounds of a loop run at once, given vectors of that width."""
    if control not in buffers.vectorised:
        return 1
    return min(width, 1 << control.head[1].value.bit_length() - 1)


def find_strides(schedule: Schedule, buffers: Buffers, private: set, width: int) -> Strides:
    """What is loaded from `private` buffers varies. Loops are vectorised up to `width`."""
    strides: Strides = {}

    def visit(region: Region) -> None:
        for item in schedule.items[region]:
            if isinstance(item, Control):
                (switch if item.kind == "branch" else loop)(item)
            elif item.size is None:
                if item.op == "load" and buffers.of[item.args[0]] in private:
                    strides[item] = VARIES
                elif not strides.keys().isdisjoint(item.args):
                    strides[item] = _stride_of(item, strides)

    def scalar_slots(control: Control) -> list[int]:
        return [slot for slot in schedule.slots[control] if control.outputs[slot].size is None]

    def switch(control: Control) -> None:
        for body in control.bodies:
            visit(body)
        for slot in scalar_slots(control):
            if any(
                x in strides for x in (*control.head, *(b.results[slot] for b in control.bodies))
            ):
                strides[control.outputs[slot]] = VARIES

    def loop(control: Control) -> None:
        (body,), slots = control.bodies, scalar_slots(control)
        if loop_lanes(control, buffers, width) > 1:
            strides[body.counter] = 1

        def spread(sources: list[Node]) -> bool:
            """Mark the carries that vary. If lanes leave at different times, all results do.

            A counter that only the loop reads stays uniform, which spares its loads the gathers.
            """
            diverges = control.kind == "while" and sources[0] in strides
            left = [s for s in slots if diverges and schedule.is_live(control.outputs[s])]
            new = [s for s in slots if s in left or sources[s] in strides]
            new = [slot for slot in new if body.inputs[slot] not in strides]
            for slot in new:
                strides[body.inputs[slot]] = strides[control.outputs[slot]] = VARIES
            return bool(new)

        spread(list(control.args))
        visit(body)
        while spread(body.results):
            visit(body)

    visit(schedule.root)
    return strides


def _stride_of(node: Node, strides: Strides) -> int | None:
    if node.dtype != INDEX or node.op not in ("add", "sub", "mul"):
        return VARIES
    a, b = (strides.get(arg, 0) for arg in node.args)
    if a is None or b is None:
        return VARIES
    if node.op == "mul":
        return VARIES if node.args[0].value is None else node.args[0].value * b
    return a + b if node.op == "add" else a - b
