"""Writes a graph as the LLVM function that runs one group of batch members.

Every lane runs every instruction. Where lanes want different things, a mask says whose results
count: a loop goes on while any lane wants to, and a branch is taken if any lane takes it.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

from ..graph._nodes import BOOL, Call, Control, Node, Region
from . import _memory
from ._arithmetic import instruction
from ._assembly import Function, literal, memory_type, ramp, scalar_type, vector
from ._batch import Batch, rows_of_group
from ._buffers import Buffer, Buffers, Move
from ._flags import Flags
from ._lanes import find_strides, loop_lanes
from ._memory import ALL, Address, Position
from ._schedule import Schedule
from ._shuffles import MOVES, moved, resized
from ._spills import Spills

_MOST_STAGED = 4096
"""In a batch, inputs and outputs up to this size are interleaved, so that lanes need no gathers."""
_LONGEST_BLOCK = 1500
"""LLVM's time grows faster than the length of a block, and as its square among loads and stores."""
_MOST_IN_REGISTERS = 32
"""In a large kernel, a loop that carries more values updates them in memory."""


class Writer:
    """The function `@group(ptr %buffers, ptr %scratch, i64 %group)`, for so many `members` at once.

    `%buffers` is as in `handler`. A single member uses vectors of `width` lanes for its own loops.
    `has_windows` is as in `with_frame`.

    Attributes:
        text: The function, with all that it refers to.
        scratch: The bytes of `%scratch`.
    """

    def __init__(
        self,
        schedule: Schedule,
        batch: Batch,
        members: int,
        width: int,
        flags: Flags,
        has_windows: bool = False,
    ) -> None:
        self._schedule, self._batch, self._members, self._flags = schedule, batch, members, flags
        self._lanes, self._width = members, width if members == 1 else 1
        root, most = schedule.root, _MOST_STAGED if members > 1 else 0
        staged = [x for x in root.inputs if (x.size or 0) <= most and not batch.is_shared(x.slot)]
        self._buffers = buffers = Buffers(schedule, members, staged, most)
        private = {x for x in buffers.of.values() if self._layout(x) != "shared"}
        self._strides = find_strides(schedule, buffers, private, self._width)

        self._out = out = Function({})
        self._values = Spills(out, schedule.is_large)
        self._counters: dict[Node, str] = {}
        self._masks: dict[Region, str | None] = {root: ALL}
        # The addresses that have been worked out in the regions around the current one.
        self._in_reach: dict = {}
        for node, buffer in buffers.of.items():
            if buffer.place == "constant":
                data = "".join(f"\\{byte:02x}" for byte in node.value.tobytes())
                name, size = f"@table{buffer.number}", node.value.nbytes
                out.globals[name] = f'{name} = private constant [{size} x i8] c"{data}", align 64'
        self._move(buffers.at_entry, root)
        self._region(root)
        out.lines.append("ret void")
        parameters = "ptr %buffers", "ptr noalias align 64 %scratch", "i64 %group"
        group = self._values.placed(out.definition("void", "group", parameters), has_windows)
        self.text = "\n".join([*out.globals.values(), group])
        self.scratch = buffers.scratch

    def _region(self, region: Region) -> None:
        before = self._buffers.before
        for item in self._schedule.items[region]:
            if item in before:
                self._move(before[item], region)
            self._split_if_long()
            if isinstance(item, Control):
                (self._switch if item.kind == "branch" else self._loop)(item)
            elif isinstance(item, Call):
                self._call(item)
            elif item.size is not None:
                self._write(item)
            else:
                self._define(item, self._operation(item))
        self._move(self._buffers.after[region], region)

    def _split_if_long(self) -> None:
        if len(self._out.lines) - self._out.began > _LONGEST_BLOCK:
            self._out.split()
            self._values.end_stretch()

    def _define(self, node: Node, name: str) -> None:
        self._values.define(node, name, *self._storage(node))

    def _storage(self, node: Node) -> tuple[str, int]:
        """The type of a value as it is held, and its bytes."""
        lanes = self._lanes if self._strides.get(node, 0) is None else node.width
        bits = self._flags.bits if node.dtype == BOOL and lanes > 1 else 8 * node.dtype.itemsize
        return vector(self._flags.element(node.dtype, lanes), lanes), math.ceil(bits * lanes / 8)

    def _operation(self, node: Node) -> str:
        lanes, out, flags = self._lanes_of(node), self._out, self._flags
        if node.op == "load":
            address = self._address(self._buffers.of[node.args[0]])
            if node.width == 1:
                value = _memory.load(out, address, self._position(node.args[1]), lanes)
                return flags.held(out, value, node.dtype, lanes)
            value = _memory.load(out, address, Position(self._scalar(node.args[1]), 1), node.slot)
            return resized(out, value, scalar_type(node.dtype), node.slot, lanes)
        if node.op in MOVES:
            return moved(out, flags, node, self._scalar)
        if self._strides.get(node) is not None:
            return instruction(out, node, [self._scalar(arg) for arg in node.args], 1)
        if flags.is_logic(node, lanes):
            return flags.logic(out, node, [self._held(arg, lanes) for arg in node.args], lanes)
        value = instruction(out, node, [self._value(arg, lanes) for arg in node.args], lanes)
        return flags.held(out, value, node.dtype, lanes)

    def _write(self, node: Node) -> None:
        if node.op in ("empty", "result"):
            return
        buffer = self._buffers.of[node]
        address, mask = self._address(buffer), self._mask_for(buffer, node.region)
        if node.op == "zeros":
            _memory.copy(self._out, address, None, mask, self._members)
        elif (width := node.args[2].width) > 1:
            value, first = self._scalar(node.args[2]), Position(self._scalar(node.args[1]), 1)
            value = resized(self._out, value, scalar_type(node.dtype), width, node.slot)
            _memory.store(self._out, address, first, value, mask, node.slot)
        else:
            value, position = self._value(node.args[2], self._lanes), self._position(node.args[1])
            _memory.store(self._out, address, position, value, mask, self._lanes)

    def _call(self, call: Call) -> None:
        """A callee's arrays are not interleaved, so only a single member can call one."""
        out, own = self._out, len(self._batch.mapped) + len(self._schedule.root.results)
        table, *pointers = (
            self._address(self._buffers.of[x]).base for x in (call, *call.args, *call.results)
        )
        frame = out.put(f"getelementptr ptr, ptr %buffers, i64 {own + 1}")
        pointers.append(out.put(f"getelementptr i8, ptr {table}, i64 {call.table}"))
        pointers.append(out.put(f"load ptr, ptr {frame}"))
        for k, pointer in enumerate(pointers):
            entry = out.put(f"getelementptr ptr, ptr {table}, i64 {k}")
            out.lines.append(f"store ptr {pointer}, ptr {entry}")
        out.call("void", call.target, ("ptr", table))

    def _move(self, moves: Sequence[Move], region: Region) -> None:
        for target, source in moves:
            ends = self._address(target), self._address(source)
            _memory.copy(self._out, *ends, self._mask_for(target, region), self._members)

    def _loop(self, control: Control) -> None:
        out, (body,) = self._out, control.bodies
        carried = [body.inputs[slot] for slot in self._scalar_slots(control)]
        stored = []
        if self._values.enabled and control.kind == "while" and len(carried) > _MOST_IN_REGISTERS:
            stored = [x for x in carried if x.slot]
            carried = [body.inputs[0]]
        for node in stored:
            self._split_if_long()
            first = self._held(control.args[node.slot], self._lanes_of(node))
            self._values.carry(node, first, *self._storage(node))
        start = [self._held(control.args[x.slot], self._lanes_of(x)) for x in carried]
        bounds = [self._scalar(x) for x in control.head]
        head, inside, done, counter = (out.name() for _ in range(4))
        entry = out.jump(head)
        out.begin(head)
        phis, now = len(out.lines), {node: out.name() for node in carried}

        mask, rounds = self._masks[control.region], loop_lanes(control, self._buffers, self._width)
        diverges = control.kind == "while" and body.inputs[0] in self._strides
        if control.kind == "count":
            first, stop = bounds
            go_on = out.put(f"icmp slt i64 {counter}, {stop}")
        elif diverges:
            wanted = self._flags.plain(out, now[body.inputs[0]], BOOL, self._lanes)
            active = self._within(mask, wanted)
            mask, go_on = active, out.any(active, self._lanes)
        else:
            go_on = now[body.inputs[0]]
        out.branch(go_on, inside, done)

        with self._values.loop(), self._entering(body, inside, mask):
            for node, name in now.items():
                self._define(node, name)
            lanes, self._counters[body.counter] = self._lanes, counter
            if rounds > 1:
                # The last vector overlaps the one before it, and so needs no mask.
                last = str(control.head[1].value - rounds)
                self._counters[body.counter] = out.intrinsic("smin", "i64", counter, last)
                self._lanes = rounds
            self._region(body)
            new = [self._held(body.results[x.slot], self._lanes_of(x)) for x in carried]
            self._lanes = lanes
            if diverges:
                new = [
                    self._blend(mask, x, y, self._values.read(x)) if x in self._strides else y
                    for x, y in zip(carried, new, strict=True)
                ]
            self._update(stored, body, mask if diverges else ALL)
        entries = [
            (now[x], self._type(x), *pair) for x, *pair in zip(carried, start, new, strict=True)
        ]
        if control.kind == "count":
            entries.append((counter, "i64", first, out.put(f"add i64 {counter}, {rounds}")))
        end = out.jump(head)
        out.lines[phis - 1] += "".join(
            f"\n{name} = phi {type} [{a}, {entry}], [{b}, {end}]" for name, type, a, b in entries
        )
        out.begin(done)
        for node, name in now.items():
            self._define(control.outputs[node.slot], name)
        for node in stored:
            self._values.alias(control.outputs[node.slot], node)

    def _update(self, stored: Sequence[Node], body: Region, mask: str | None) -> None:
        """Give what a loop carries in memory its next values. Any that change places go first."""
        pairs, own = [(x, body.results[x.slot]) for x in stored], set(stored)
        pairs = [(x, result) for x, result in pairs if result is not x]
        moved = {x: self._held(result, self._lanes_of(x)) for x, result in pairs if result in own}
        for node, result in pairs:
            self._split_if_long()
            new = moved.get(node) or self._held(result, self._lanes_of(node))
            if mask is not ALL and node in self._strides:
                new = self._blend(mask, node, new, self._values.read(node))
            self._values.write(node, new)

    def _switch(self, control: Control) -> None:
        out, (index,), outer = self._out, control.head, self._masks[control.region]
        outputs = [control.outputs[slot] for slot in self._scalar_slots(control)]
        lanes, now = self._lanes_of(index), ["zeroinitializer"] * len(outputs)
        type, done, arrivals = vector(scalar_type(index.dtype), lanes), out.name(), []
        for case, body in enumerate(control.bodies):
            # The last branch also takes the indices beyond it, so that every lane has one.
            test = "uge" if body is control.bodies[-1] else "eq"
            number = literal(case, scalar_type(index.dtype), lanes)
            chosen = out.put(f"icmp {test} {type} {self._value(index, lanes)}, {number}")
            takers = chosen if lanes == 1 else self._within(outer, chosen)
            inside, onward = out.name(), out.name()
            skipped = out.branch(out.any(takers, lanes), inside, onward)
            mask = outer if lanes == 1 else takers
            with self._entering(body, inside, mask):
                self._region(body)
                new = [self._held(body.results[x.slot], self._lanes_of(x)) for x in outputs]
            if lanes == 1:
                arrivals.append((new, out.jump(done)))
                out.begin(onward)
            else:
                if case:
                    new = [self._blend(mask, *each) for each in zip(outputs, new, now, strict=True)]
                now = self._join(onward, outputs, [(now, skipped), (new, out.jump(onward))])
        if lanes == 1:
            out.lines.append("unreachable")
            now = self._join(done, outputs, arrivals)
        self._values.end_stretch()
        for output, name in zip(outputs, now, strict=True):
            self._define(output, name)

    def _join(
        self, block: str, nodes: Sequence[Node], arrivals: Sequence[tuple[Sequence[str], str]]
    ) -> list[str]:
        """Begin a block, in which `nodes` have the values of the block that led there."""
        self._out.begin(block)
        ways = [", ".join(f"[{xs[k]}, {way}]" for xs, way in arrivals) for k in range(len(nodes))]
        return [self._out.put(f"phi {self._type(x)} {w}") for x, w in zip(nodes, ways, strict=True)]

    @contextlib.contextmanager
    def _entering(self, body: Region, block: str, mask: str | None) -> Iterator[None]:
        self._out.begin(block)
        self._masks[body], outer = mask, self._in_reach
        self._in_reach = dict(outer)
        self._values.end_stretch()
        yield
        self._values.end_stretch()
        self._in_reach = outer

    def _within(self, mask: str | None, condition: str) -> str:
        if mask is ALL:
            return condition
        return self._out.put(f"and <{self._lanes} x i1> {mask}, {condition}")

    def _blend(self, mask: str | None, node: Node, new: str, old: str) -> str:
        type = self._type(node)
        return self._out.put(f"select <{self._lanes} x i1> {mask}, {type} {new}, {type} {old}")

    def _mask_for(self, buffer: Buffer, region: Region) -> str | None:
        """Idle lanes may be overwritten in a buffer that was made while they were idle."""
        mask = self._masks[region]
        return ALL if buffer.place == "scratch" and mask == self._masks[buffer.region] else mask

    def _scalar_slots(self, control: Control) -> list[int]:
        return [k for k in self._schedule.slots[control] if control.outputs[k].size is None]

    def _lanes_of(self, node: Node) -> int:
        return self._lanes if node in self._strides else node.width

    def _type(self, node: Node) -> str:
        lanes = self._lanes_of(node)
        return vector(self._flags.element(node.dtype, lanes), lanes)

    def _scalar(self, node: Node) -> str:
        """A uniform value, or the first lane's of one with a stride."""
        if node.value is not None:
            return self._flags.literal(node.value, node.dtype, node.width)
        return self._counters.get(node) or self._values.read(node)

    def _value(self, node: Node, lanes: int) -> str:
        """As an instruction takes it."""
        return self._flags.plain(self._out, self._held(node, lanes), node.dtype, lanes)

    def _held(self, node: Node, lanes: int) -> str:
        out, flags, stride = self._out, self._flags, self._strides.get(node, 0)
        if node.value is not None:
            return flags.literal(node.value, node.dtype, lanes)
        if lanes == node.width or stride is None:
            return self._scalar(node)
        if (node, lanes) not in (at_hand := self._splats):
            value = flags.held(out, self._scalar(node), node.dtype, lanes, now=1)
            value = out.splat(value, flags.element(node.dtype, lanes), lanes)
            if stride:
                value = out.put(f"add <{lanes} x i64> {value}, {ramp(stride, lanes)}")
            at_hand[node, lanes] = value
        return at_hand[node, lanes]

    @property
    def _splats(self) -> dict:
        return self._values.at_hand if self._values.enabled else self._in_reach

    def _position(self, node: Node) -> Position:
        return Position(self._scalar(node), self._strides.get(node, 0))

    def _layout(self, buffer: Buffer) -> str:
        if self._members == 1 or buffer.place == "constant":
            return "shared"
        if buffer.place == "input" and self._batch.is_shared(buffer.number):
            return "shared"
        return "interleaved" if buffer.place == "scratch" else "separate"

    def _address(self, buffer: Buffer) -> Address:
        if buffer not in self._in_reach:
            layout = self._layout(buffer)
            self._in_reach[buffer] = Address(layout, self._base(buffer), buffer.dtype, buffer.size)  # type: ignore[arg-type]
        return self._in_reach[buffer]

    def _base(self, buffer: Buffer) -> str:
        out, batch = self._out, self._batch
        if buffer.place == "constant":
            return f"@table{buffer.number}"
        if buffer.place == "scratch":
            return out.put(f"getelementptr i8, ptr %scratch, i64 {buffer.offset}")
        is_input = buffer.place == "input"
        entry = buffer.number + (0 if is_input else len(batch.mapped))
        pointer = out.put(f"getelementptr ptr, ptr %buffers, i64 {entry}")
        base = out.put(f"load ptr, ptr {pointer}, !invariant.load !{{}}")
        has = batch.mapped[buffer.number] if is_input else (True,) * len(batch.sizes)
        if not any(has):
            return base
        row, rows = f"[{buffer.size} x {memory_type(buffer.dtype)}]", vector("i64", self._members)
        index = rows_of_group(out, batch, has, self._members)
        return out.put(f"getelementptr {row}, ptr {base}, {rows} {index}")
