"""A trace as LLVM IR: explicit vectors of paths, with what all paths share kept in scalars.

The kernel is `void kernel(i64 begin, i64 end, ptr sums, parameters...)`. It does the work items in that range,
each of `BLOCK` paths, and writes a row of sums for each. One with tallies is last given `TALLY_LANES` numbers of
working space for each.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count

from gpupricer.fusion.graph import MAX_LANES, Block, Node
from gpupricer.fusion.kernel import BLOCK, Parameter, Trace
from gpupricer.fusion.neighbours import neighbours

_TYPES = {"bool": "i1", "uint32": "i32", "uint64": "i64", "int64": "i64", "float32": "float", "float64": "double"}
_BYTES = {"uint32": 4, "uint64": 8, "int64": 8, "float32": 4, "float64": 8}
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
_AVX512 = {"ldexp": "scalef", "exponent": "getexp"}
# Sums are kept in this many lanes whatever the vector width, so the width changes no bit of them.
SUM_LANES = 8
# Tallies are many, and in half as many lanes they stay in cache for longer.
TALLY_LANES = SUM_LANES // 2
_SUM = f"<{SUM_LANES} x double>"


def render(trace: Trace, lanes: int) -> str:
    assert MAX_LANES % lanes == 0 == lanes % SUM_LANES
    return _Writer(trace, lanes).module()


def parameters_of(trace: Trace) -> tuple[Parameter, ...]:
    return *trace.parameters, *[Parameter("totals", "float64", pointer=True)] * trace.has_tallies


def _kind(dtype: str) -> int:
    return 0 if "float" in dtype else 2 if dtype == "int64" else 1


def _literal(node: Node) -> str:
    if "float" in node.dtype:
        return f"0x{struct.pack('>d', node.value).hex()}"
    return str(int(node.value))


def _conversion(source: str, target: str) -> str:
    if "float" in source:
        return "fptoui" if "int" in target else "fpext" if target == "float64" else "fptrunc"
    if "float" in target:
        return "sitofp" if source == "int64" else "uitofp"
    return "zext" if source == "uint32" else "trunc" if target == "uint32" else "bitcast"


class _Writer:
    def __init__(self, trace: Trace, lanes: int) -> None:
        self.trace, self.lanes = trace, lanes
        self.total_lanes = TALLY_LANES if trace.has_tallies else SUM_LANES
        self.total_type = f"<{self.total_lanes} x double>"
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.names: dict[Node, str] = {}
        self.neighbours, self.pairs_read = neighbours(trace.schedule), dict[tuple[Node, Node], list[str]]()
        self.numbers = count()
        self.label = "entry"

    def module(self) -> str:
        has_tallies = self.trace.has_tallies
        pairs = "%tallies" if has_tallies else str(len(self.trace.pairs))
        if not has_tallies:
            self.lines.append(f"%totals = alloca {_SUM}, i64 {max(len(self.trace.pairs), 1)}, align 64")
        self.lines += [
            f"%{space}.by_lane = alloca i64, i64 {2 * self.lanes}, align 64" for space in ("places", "values")
        ]
        for memory in self.trace.scratch:
            self.lines.append(f"%{memory.name} = alloca {self.vector(memory.dtype)}, i64 {memory.slots}, align 64")
        with self.counting("%begin", "%end") as item:
            with self.counting("0", pairs) as pair:
                self.lines.append(f"store {self.total_type} zeroinitializer, ptr {self.total(pair)}")
            self.write_item(item)
            with self.counting("0", pairs) as pair:
                total = self.emit(f"load {self.total_type}, ptr {self.total(pair)}")
                reduced = self.call(
                    "double", f"vector.reduce.fadd.v{self.total_lanes}f64", "double 0.0", f"{self.total_type} {total}"
                )
                slot = self.emit(f"add i64 {self.emit(f'mul i64 {item}, {pairs}')}, {pair}")
                address = self.emit(f"getelementptr double, ptr %sums, i64 {slot}")
                self.lines.append(f"store double {reduced}, ptr {address}")
        parameters = ", ".join(
            f"{'ptr noalias' if parameter.pointer else _TYPES[parameter.dtype]} %{parameter.name}"
            for parameter in parameters_of(self.trace)
        )
        # Without these attributes LLVM keeps to 256-bit vectors on most AVX-512 processors.
        attributes = 'nounwind "min-legal-vector-width"="2048" "prefer-vector-width"="512"'
        head = f"define void @kernel(i64 %begin, i64 %end, ptr noalias %sums, {parameters}) {attributes} {{\nentry:"
        return "\n".join([*self.declarations, head, *self.lines, "ret void\n}\n"])

    def write_item(self, item: str) -> None:
        row = self.emit(f"udiv i64 {item}, %blocks")
        self.job, self.replica = (self.emit(f"{op} i64 {row}, %replicas") for op in ("udiv", "urem"))
        start = self.emit(f"mul i64 {self.emit(f'urem i64 {item}, %blocks')}, {BLOCK}")
        stop = self.call("i64", "umin.i64", "i64 %count", f"i64 {self.emit(f'add i64 {start}, {BLOCK}')}")
        with self.counting(start, stop, self.lanes) as self.position:
            self.write_block(self.trace.schedule.root)
            if self.trace.features:
                self.write_sums()

    def write_sums(self) -> None:
        wide = self.vector("float64")
        left = self.emit(f"uitofp i64 {self.emit(f'sub i64 %count, {self.position}')} to double")
        ramp = f"<{', '.join(f'double {lane}.0' for lane in range(self.lanes))}>"
        inside = self.emit(f"fcmp olt {wide} {ramp}, {self.splat(left, 'float64')}")
        parts: dict[Node, list[str]] = {}
        for node in self.trace.features:
            value = self.widened(node)
            parts[node] = self.parts(
                self.emit(f"select {self.vector('bool')} {inside}, {wide} {value}, {wide} zeroinitializer")
            )
        for number, (left_node, right_node) in enumerate(self.trace.pairs):
            address = self.total(str(number))
            total = self.emit(f"load {_SUM}, ptr {address}, align 64")
            for factors in zip(parts[left_node], parts[right_node], strict=True):
                total = self.call(_SUM, f"fmuladd.v{SUM_LANES}f64", *(f"{_SUM} {x}" for x in (*factors, total)))
            self.lines.append(f"store {_SUM} {total}, ptr {address}, align 64")

    def write_tally(self, node: Node) -> None:
        total, *parts = self.parts(self.widened(node.args[1]))
        for part in parts:
            total = self.emit(f"fadd contract {_SUM} {total}, {part}")
        halves = [self.part(_SUM, total, first, TALLY_LANES) for first in (0, TALLY_LANES)]
        address, kind = self.total(self.names[node.args[0]]), self.total_type
        added, held = self.emit(f"fadd {kind} {halves[0]}, {halves[1]}"), self.emit(f"load {kind}, ptr {address}")
        total = self.emit(f"fadd {kind} {held}, {added}")
        self.lines.append(f"store {kind} {total}, ptr {address}")

    def write_scattered_tally(self, node: Node) -> None:
        """A lane at a time, since two may meet. Neighbours are added at once, where their totals' lanes adjoin."""
        together = self.neighbours.get(node, (node,))
        self.names[node] = self.widened(node.args[1])
        if not all(each in self.names for each in together):
            return
        wide, size = self.vector("float64"), len(together)
        interleaved = [lane + part * self.lanes for lane in range(self.lanes) for part in range(size)]
        values = self.shuffled(wide, self.names[together[0]], self.names[together[-1]], interleaved)
        places, kind = self.each_lane(self.names[together[0].args[0]], "i64", "places"), f"<{size} x double>"
        for place, value in zip(places, self.each_lane(values, "double", "values", size), strict=True):
            address = self.emit(f"getelementptr double, ptr {self.total(place)}, i64 {TALLY_LANES - 1}")
            total = self.emit(f"fadd {kind} {self.emit(f'load {kind}, ptr {address}, align 8')}, {value}")
            self.lines.append(f"store {kind} {total}, ptr {address}, align 8")

    def each_lane(self, vector: str, element: str, space: str, size: int = 0) -> Iterator[str]:
        """As numbers, or vectors of a size. Memory is quicker than shuffles, and LLVM leaves a volatile store in."""
        kind = f"<{size} x {element}>" if size else element
        self.lines.append(
            f"store volatile <{self.lanes * max(size, 1)} x {element}> {vector}, ptr %{space}.by_lane, align 64"
        )
        for lane in range(self.lanes):
            yield self.emit(f"load {kind}, ptr {self.emit(f'getelementptr {kind}, ptr %{space}.by_lane, i64 {lane}')}")

    def widened(self, node: Node) -> str:
        """A node's value in every lane, in float64."""
        if node.dtype == "float64":
            return self.wide(node)
        return self.emit(f"fpext {self.vector(node.dtype)} {self.wide(node)} to {self.vector('float64')}")

    def parts(self, value: str) -> list[str]:
        return [self.part(self.vector("float64"), value, first, SUM_LANES) for first in range(0, self.lanes, SUM_LANES)]

    def write_block(self, block: Block) -> None:
        for node in self.trace.schedule.blocks[block]:
            if node.op == "loop":
                self.write_loop(node)
            elif node.op == "tally":
                (self.write_scattered_tally if node.args[0].varying else self.write_tally)(node)
            elif node.op == "store":
                stored = f"{self.vector(node.dtype)} {self.wide(node.args[1])}"
                self.lines.append(f"store {stored}, ptr {self.address(node)}, align {_BYTES[node.dtype]}")
            else:
                self.names[node] = self.expression(node)

    def write_loop(self, loop: Node) -> None:
        carried = self.trace.schedule.carried(loop)
        starts = [self.wide(start) for _, start, _ in carried]
        before, phis = self.label, len(self.lines) + 2
        self.names |= {carry: f"%carry{carry.number}" for carry, _, _ in carried}
        with self.counting(self.names[loop.args[0]], self.names[loop.args[1]]) as self.names[loop.value.counter]:
            self.write_block(loop.value)
            updates, after = [self.wide(update) for _, _, update in carried], self.label
        self.lines[phis:phis] = [
            f"{self.names[carry]} = phi {self.vector(carry.dtype)} [{start}, %{before}], [{update}, %{after}]"
            for (carry, _, _), start, update in zip(carried, starts, updates, strict=True)
        ]

    @contextmanager
    def counting(self, start: str, stop: str, step: int = 1) -> Iterator[str]:
        """A loop around the code written inside. Its head starts two lines on, where more phis may go."""
        loop, before = f"loop{next(self.numbers)}", self.label
        self.lines += [f"br label %{loop}.head", f"{loop}.head:", ""]
        phi = len(self.lines) - 1
        going = self.emit(f"icmp ult i64 %{loop}, {stop}")
        self.lines += [f"br i1 {going}, label %{loop}.body, label %{loop}.done", f"{loop}.body:"]
        self.label = f"{loop}.body"
        yield f"%{loop}"
        following = self.emit(f"add i64 %{loop}, {step}")
        self.lines[phi] = f"%{loop} = phi i64 [{start}, %{before}], [{following}, %{self.label}]"
        self.lines += [f"br label %{loop}.head", f"{loop}.done:"]
        self.label = f"{loop}.done"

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
                ramp = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
                return self.emit(f"add {kind} {self.wide(node.args[0])}, <{ramp}>")
            case "load" | "reload":
                return self.load(node)
        values = [self.wide(arg) if node.varying else self.names[arg] for arg in node.args]
        typed = [f"{self.type(arg.dtype, node.varying)} {x}" for arg, x in zip(node.args, values, strict=True)]
        if op in _BINARY:
            return self.emit(f"{_BINARY[op][_kind(node.args[0].dtype)]} {typed[0]}, {values[1]}")
        if op in _INTRINSICS:
            suffix = f"{f'v{self.lanes}' * node.varying}f{8 * _BYTES[node.dtype]}"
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

    def avx512(self, instruction: str, dtype: str, values: list[str]) -> str:
        """An instruction that LLVM has no portable name for, a register at a time."""
        element, size = _TYPES[dtype], 64 // _BYTES[dtype]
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

    def joined(self, parts: list[str], element: str, size: int) -> str:
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.shuffled(f"<{size} x {element}>", *pair, range(2 * size)) for pair in pairs]
            size *= 2
        return parts[0]

    def load(self, node: Node) -> str:
        align = _BYTES[node.dtype]
        if node.args[0].op == "lanes" or not node.args[0].varying:
            return self.emit(f"load {self.type(node.dtype, node.varying)}, ptr {self.address(node)}, align {align}")
        if node in self.neighbours:
            return self.load_pair(node)
        kind, pointers = self.vector(node.dtype), f"<{self.lanes} x ptr>"
        offsets = f"{self.vector('uint64')} {self.names[node.args[0]]}"
        addresses = self.emit(f"getelementptr {_TYPES[node.dtype]}, ptr %{node.value.name}, {offsets}")
        name, every = f"masked.gather.v{self.lanes}f{8 * align}.v{self.lanes}p0", f"{self.vector('bool')} splat (i1 1)"
        return self.call(kind, name, f"{pointers} {addresses}", f"i32 {align}", every, f"{kind} poison")

    def load_pair(self, node: Node) -> str:
        """Each lane reads two neighbours at once, which is several times quicker than gathering both."""
        pair, element = self.neighbours[node], _TYPES[node.dtype]
        if pair not in self.pairs_read:
            kind, starts = f"<2 x {element}>", self.names[node.args[0]]
            first = self.emit(f"getelementptr {element}, ptr %{node.value.name}, i64 {-pair.index(node)}")
            places = self.each_lane(starts, "i64", "places")
            addresses = (self.emit(f"getelementptr {element}, ptr {first}, i64 {place}") for place in places)
            read = [self.emit(f"load {kind}, ptr {address}, align {_BYTES[node.dtype]}") for address in addresses]
            self.pairs_read[pair] = [self.joined(read[parity::2], element, 2) for parity in range(2)]
        lanes = [lane // 2 * 2 + pair.index(node) + lane % 2 * self.lanes for lane in range(self.lanes)]
        even, odd = self.pairs_read[pair]
        return self.shuffled(self.vector(node.dtype), even, odd, lanes)

    def address(self, access: Node) -> str:
        memory, index = access.value, access.args[0]
        element = self.type(memory.dtype, varying=bool(memory.slots))
        first = self.names[index.args[0] if index.op == "lanes" else index]
        address = self.emit(f"getelementptr {element}, ptr %{memory.name}, i64 {first}")
        if access.op != "load" and not memory.slots and memory.has_later_paths:
            self.prefetch_next_paths(address, self.lanes * _BYTES[memory.dtype])
        return address

    def prefetch_next_paths(self, address: str, size: int) -> None:
        """A kernel walks more rows of a buffer at once than the processor's own prefetcher follows."""
        self.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
        for offset in range(size, 2 * size, 64):
            line = self.emit(f"getelementptr i8, ptr {address}, i64 {offset}")
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {line}, i32 0, i32 2, i32 1)")

    def total(self, pair: str) -> str:
        return self.emit(f"getelementptr {self.total_type}, ptr %totals, i64 {pair}")

    def wide(self, node: Node) -> str:
        """A node's value in every lane."""
        return self.names[node] if node.varying else self.splat(self.names[node], node.dtype)

    def splat(self, scalar: str, dtype: str) -> str:
        if not scalar.startswith("%"):
            return f"splat ({_TYPES[dtype]} {scalar})"
        vector = self.vector(dtype)
        single = self.emit(f"insertelement {vector} poison, {_TYPES[dtype]} {scalar}, i64 0")
        return self.emit(f"shufflevector {vector} {single}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def part(self, kind: str, vector: str, first: int, size: int) -> str:
        return self.shuffled(kind, vector, "poison", range(first, first + size))

    def shuffled(self, kind: str, vector: str, following: str, lanes: Sequence[int]) -> str:
        """Some lanes of a vector, which go on into the following one."""
        chosen = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(f"shufflevector {kind} {vector}, {kind} {following}, <{len(lanes)} x i32> <{chosen}>")

    def vector(self, dtype: str) -> str:
        return self.type(dtype, varying=True)

    def type(self, dtype: str, varying: bool) -> str:
        return f"<{self.lanes} x {_TYPES[dtype]}>" if varying else _TYPES[dtype]

    def call(self, returns: str, intrinsic: str, *typed: str) -> str:
        kinds = ", ".join(
            argument[: argument.rindex(">") + 1] if ">" in argument else argument.split()[0] for argument in typed
        )
        self.declarations[f"declare {returns} @llvm.{intrinsic}({kinds})"] = None
        return self.emit(f"call {returns} @llvm.{intrinsic}({', '.join(typed)})")

    def emit(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name
