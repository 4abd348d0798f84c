"""A trace as LLVM IR: explicit vectors of paths, with what all paths share kept in scalars.

The kernel is `void kernel(i64 begin, i64 end, ptr sums, parameters...)`. It does the work items in that range,
each of `BLOCK` paths, and writes a row of sums for each. One with accumulators is last given `ACCUMULATOR_SPACE`
numbers of working space for each.
"""

import struct

from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.kernel import BLOCK, Parameter, Trace
from gpupricer.fusion.llvm_builder import BYTES, TYPES
from gpupricer.fusion.llvm_sums import SUM_LANES, SumWriter
from gpupricer.fusion.order import is_datum, is_wide, just_in_time

# For floats, unsigned and signed integers. Fused multiply-add is the only fast-math licence.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "subtract": ("fsub contract", "sub", "sub"),
    "multiply": ("fmul contract", "mul", "mul"),
    "divide": ("fdiv", "", ""),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "left_shift": ("", "shl", "shl"),
    "right_shift": ("", "lshr", "ashr"),
    "less": ("fcmp olt", "icmp ult", "icmp slt"),
    "less_equal": ("fcmp ole", "icmp ule", "icmp sle"),
    "greater": ("fcmp ogt", "icmp ugt", "icmp sgt"),
    "greater_equal": ("fcmp oge", "icmp uge", "icmp sge"),
    "equal": ("fcmp oeq", "icmp eq", "icmp eq"),
    "not_equal": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "round": "nearbyint"}
# Tapes are a power of two long. Without a few spare slots each, a step's rows would compete for one cache set.
_STAGGER = 3
_AVX512 = {"ldexp": "scalef", "exponent": "getexp"}


def parameters_of(trace: Trace) -> tuple[Parameter, ...]:
    return (*trace.parameters, Parameter("totals", "float64", pointer=True)) if trace.accumulates else trace.parameters


def _kind(dtype: str) -> int:
    return 0 if "float" in dtype else 2 if dtype == "int64" else 1


def _literal(node: Node) -> str:
    if "float" in node.dtype:
        return f"0x{struct.pack('>d', node.value).hex()}"
    return str(int(node.value))


def _conversion(source: str, target: str) -> str:
    if "float" in source:
        return {"float64": "fpext", "float32": "fptrunc", "uint32": "fptosi"}[target]
    if "float" in target:
        return "sitofp" if source == "int64" else "uitofp"
    return "zext" if source == "uint32" else "trunc" if target == "uint32" else "bitcast"


class Writer(SumWriter):
    def __init__(self, trace: Trace, lanes: int, tile: int) -> None:
        assert trace.most_lanes % tile == tile % lanes == lanes % SUM_LANES == 0
        super().__init__(trace, lanes, tile)
        # Philox's keys are spread across the lanes where they are made, and not again on each step.
        mixed = (arg for node in trace.schedule.live if node.op == "xor" and node.varying for arg in node.args)
        self.keys, self.spread = {arg for arg in mixed if not arg.varying}, dict[Node, str]()
        self.read_in_place: dict[Node, dict[str, str]] = {}
        self.pairs_read: dict[tuple[Node, Node], list[str]] = {}

    def module(self) -> str:
        for space in ("places", "values"):
            self.allocated(f"{space}.by_lane", "uint64", 2 * self.lanes)
        for memory in self.trace.scratch:
            self.allocated(memory.name, memory.dtype, (memory.slots + _STAGGER) * self.tile)
        with self.counting("%begin", "%end") as item:
            self.write_item(item)
        parameters = ", ".join(
            f"{'ptr noalias' if parameter.pointer else TYPES[parameter.dtype]} %{parameter.name}"
            for parameter in parameters_of(self.trace)
        )
        # Without these attributes LLVM keeps to 256-bit vectors on most AVX-512 processors.
        attributes = 'nounwind "min-legal-vector-width"="2048" "prefer-vector-width"="512"'
        first = "ptr noalias %space, i64 %begin, i64 %end, ptr noalias %sums"
        head = f"define void @kernel({first}, {parameters}) {attributes} {{\nentry:"
        size = f"define i64 @space_bytes() {{\nret i64 {self.space_bytes}\n}}"
        return "\n".join([*self.declarations, size, head, *self.allocations, *self.lines, "ret void\n}\n"])

    def write_item(self, item: str) -> None:
        row = self.emit(f"udiv i64 {item}, %blocks")
        self.job, self.replica = (self.emit(f"{op} i64 {row}, %replicas") for op in ("udiv", "urem"))
        start = self.emit(f"mul i64 {self.emit(f'urem i64 {item}, %blocks')}, {BLOCK}")
        stop = self.call("i64", "umin.i64", "i64 %count", f"i64 {self.emit(f'add i64 {start}, {BLOCK}')}")
        with self.summing(item, start, stop):
            self.write_block(self.trace.schedule.root)

    def write_block(self, block: Block) -> None:
        # With a few assets the trace's own order is quicker, since it overlaps their chains of operations.
        nodes = self.trace.schedule.blocks[block]
        spares_registers = is_wide(nodes)
        self.write_nodes(just_in_time(self.trace, block) if spares_registers else nodes, spares_registers)

    def write_nodes(self, nodes: list[Node], spares_registers: bool = False) -> None:
        for node in nodes:
            if node.op == "loop":
                self.write_loop(node)
            elif node.op == "accumulate":
                (self.write_scattered_accumulation if node.args[0].varying else self.write_accumulation)(node)
            elif node.op == "store":
                stored = f"{self.vector(node.dtype)} {self.wide(node.args[1])}"
                self.lines.append(f"store {stored}, ptr {self.address(node)}, align {BYTES[node.dtype]}")
            elif spares_registers and self.can_be_read_again(node):
                self.read_in_place[node] = {}
            else:
                self.names[node] = self.expression(node)
                if node in self.keys:
                    self.spread[node] = super().wide(node)

    def wide(self, node: Node) -> str:
        return self.spread.get(node) or super().wide(node)

    def can_be_read_again(self, node: Node) -> bool:
        return is_datum(node) or ("float" in node.dtype and self.trace.schedule.is_still_held(node))

    def name(self, node: Node) -> str:
        """Read once in each basic block. Held between them, it would be copied to the stack, and compile slowly."""
        if node not in self.read_in_place:
            return self.names[node]
        if self.label not in (by_label := self.read_in_place[node]):
            by_label[self.label] = self.load(node)
        return by_label[self.label]

    def write_loop(self, loop: Node) -> None:
        starts = [self.wide(start) for _, start, _ in self.trace.schedule.carried(loop)]
        first, stop = (self.names[bound] for bound in loop.args[:2])
        carried, before, phis = self.trace.schedule.carried(loop), self.label, len(self.lines) + 2
        self.names.update({carry: f"%carry{next(self.numbers)}" for carry, _, _ in carried})
        with self.counting(first, stop) as self.names[loop.value.counter]:
            self.write_block(loop.value)
            updates, after = [self.wide(update) for _, _, update in carried], self.label
        self.lines[phis:phis] = [
            f"{self.names[carry]} = phi {self.vector(carry.dtype)} [{start}, %{before}], [{update}, %{after}]"
            for (carry, _, _), start, update in zip(carried, starts, updates, strict=True)
        ]

    def expression(self, node: Node) -> str:
        """Write what computes a node, and return its name."""
        op, kind = node.op, self.type(node.dtype, node.varying)
        match op:
            case "constant":
                return _literal(node)
            case "parameter":
                return f"%{node.value}"
            case "job" | "replica" | "position":
                return str(getattr(self, op))
            case "result":
                return self.names[node.value]
            case "lanes":
                return self.lane_numbers(self.names[node.args[0]])
            case "load" | "reload":
                return self.load(node)
        values = [self.wide(arg) if node.varying else self.name(arg) for arg in node.args]
        typed = [f"{self.type(arg.dtype, node.varying)} {x}" for arg, x in zip(node.args, values, strict=True)]
        if node in self.trace.schedule.compared_differences:
            return self.emit(f"fsub {typed[0]}, {values[1]}")
        if op in _BINARY:
            return self.emit(f"{_BINARY[op][_kind(node.args[0].dtype)]} {typed[0]}, {values[1]}")
        if op in _INTRINSICS:
            suffix = f"{f'v{self.lanes}' if node.varying else ''}f{8 * BYTES[node.dtype]}"
            return self.call(kind, f"{_INTRINSICS[op]}.{suffix}", *typed)
        match op:
            case "ldexp" | "exponent":
                return self.avx512(_AVX512[op], node.dtype, values)
            case "negative":
                return self.emit(f"fneg {typed[0]}")
            case "select":
                return self.emit(f"select {', '.join(typed)}")
            case "bitcast":
                return self.emit(f"bitcast {typed[0]} to {kind}")
            case "convert":
                return self.emit(f"{_conversion(node.args[0].dtype, node.dtype)} {typed[0]} to {kind}")
        raise NotImplementedError(op)

    def lane_numbers(self, first: str) -> str:
        own, ramp = self.emit(f"add i64 {first}, {self.offset}"), ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        return self.emit(f"add {self.vector('uint64')} {self.splat(own, 'uint64')}, <{ramp}>")

    def avx512(self, instruction: str, dtype: str, values: list[str]) -> str:
        """An instruction that LLVM has no portable name for, a register at a time."""
        element, size = TYPES[dtype], 64 // BYTES[dtype]
        register, name = f"<{size} x {element}>", f"x86.avx512.mask.{instruction}.p{'d' if size == 8 else 's'}.512"
        unmasked = f"{register} zeroinitializer", f"i{size} -1", "i32 4"
        parts = [
            self.call(
                register,
                name,
                *(f"{register} {self.part(self.vector(dtype), v, first, size)}" for v in values),
                *unmasked,
            )
            for first in range(0, self.lanes, size)
        ]
        return self.joined(parts, element, size)

    def load(self, node: Node) -> str:
        align = BYTES[node.dtype]
        if node.args[0].op == "lanes" or not node.args[0].varying:
            return self.emit(f"load {self.type(node.dtype, node.varying)}, ptr {self.address(node)}, align {align}")
        if node in self.neighbours:
            return self.load_pair(node)
        return self.gathered(f"%{node.value.name}", node.dtype, self.name(node.args[0]))

    def load_pair(self, node: Node) -> str:
        """Each lane reads two neighbours at once, which is several times quicker than gathering both."""
        pair, element = self.neighbours[node], TYPES[node.dtype]
        if pair not in self.pairs_read:
            first = self.emit(f"getelementptr {element}, ptr %{node.value.name}, i64 {-pair.index(node)}")
            kind, addresses = f"<2 x {element}>", self.lane_addresses(first, element, node.args[0])
            read = [self.emit(f"load {kind}, ptr {address}, align {BYTES[node.dtype]}") for address in addresses]
            self.pairs_read[pair] = [self.joined(read[parity::2], element, 2) for parity in range(2)]
        lanes = [lane // 2 * 2 + pair.index(node) + lane % 2 * self.lanes for lane in range(self.lanes)]
        even, odd = self.pairs_read[pair]
        return self.shuffled(self.vector(node.dtype), even, odd, lanes)

    def row(self, access: Node) -> str:
        """The address of the tile's first path."""
        memory, index = access.value, access.args[0]
        element = f"[{self.tile if memory.slots else 1} x {TYPES[memory.dtype]}]"
        first = self.names[index.args[0] if index.op == "lanes" else index]
        return self.emit(f"getelementptr {element}, ptr %{memory.name}, i64 {first}")

    def address(self, access: Node) -> str:
        memory, address = access.value, self.row(access)
        if memory.slots or access.args[0].varying:
            address = self.element(address, memory.dtype, self.offset)
        if access.op != "load" and not memory.slots and memory.has_later_paths:
            self.prefetch_next_paths(address, self.lanes * BYTES[memory.dtype])
        return address

    def prefetch_next_paths(self, address: str, size: int) -> None:
        """A kernel walks more rows of a buffer at once than the processor's own prefetcher follows."""
        self.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
        for offset in range(size, 2 * size, 64):
            line = self.emit(f"getelementptr i8, ptr {address}, i64 {offset}")
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {line}, i32 0, i32 2, i32 1)")
