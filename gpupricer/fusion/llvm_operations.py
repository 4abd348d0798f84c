"""The LLVM IR of each operation: on explicit vectors of paths, or on scalars where all the paths share a value."""

import struct

from gpupricer.fusion.graph import Node
from gpupricer.fusion.kernel import Trace
from gpupricer.fusion.llvm_builder import BYTES, TYPES
from gpupricer.fusion.llvm_sums import Sums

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


class Operations(Sums):
    def __init__(self, trace: Trace, lanes: int, tile: int, register: int) -> None:
        super().__init__(trace, lanes, tile, register)
        self.pairs_read: dict[tuple[Node, Node], list[str]] = {}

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
        return self.element(address, memory.dtype, self.offset) if memory.slots or access.args[0].varying else address
