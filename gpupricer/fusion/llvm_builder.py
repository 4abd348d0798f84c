"""Lines of LLVM IR: values, vectors of them, and loops."""

from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from itertools import count

from gpupricer.fusion.graph import Node

TYPES = {"bool": "i1", "uint32": "i32", "uint64": "i64", "int64": "i64", "float32": "float", "float64": "double"}
BYTES = {"uint32": 4, "uint64": 8, "int64": 8, "float32": 4, "float64": 8}
# A thread may have as little as 128 kB of stack, and spilled registers need some of that.
_STACK_BYTES, _LINE = 2**15, 64


class Builder:
    def __init__(self, lanes: int) -> None:
        self.lanes, self.label, self.numbers = lanes, "entry", count()
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.allocations: list[str] = []
        self._stack_left, self.space_bytes = _STACK_BYTES, 0
        self.names: MutableMapping[Node, str] = {}

    def allocated(self, name: str, dtype: str, size: int) -> str:
        """An array on the stack or, once that has had its share, in the thread's `space`."""
        length = -(-size * BYTES.get(dtype, 1) // _LINE) * _LINE
        if length <= self._stack_left:
            self._stack_left -= length
            self.allocations.append(f"%{name} = alloca {TYPES[dtype]}, i64 {size}, align {_LINE}")
        else:
            self.allocations.append(f"%{name} = getelementptr i8, ptr %space, i64 {self.space_bytes}")
            self.space_bytes += length
        return f"%{name}"

    def element(self, array: str, dtype: str, place: str) -> str:
        return self.emit(f"getelementptr {TYPES[dtype]}, ptr {array}, i64 {place}")

    def add_to(self, address: str, kind: str, value: str) -> None:
        total = self.emit(f"fadd {kind} {self.emit(f'load {kind}, ptr {address}')}, {value}")
        self.lines.append(f"store {kind} {total}, ptr {address}")

    def fetched(self, array: str, dtype: str, place: str) -> str:
        return self.emit(f"load {TYPES[dtype]}, ptr {self.element(array, dtype, place)}")

    @contextmanager
    def counting(self, start: str, stop: str, step: int | str = 1) -> Iterator[str]:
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

    @contextmanager
    def counting_from_0(self, stop: str, step: int) -> Iterator[str]:
        """A loop that has at least one trip, and so lets LLVM load its constants beforehand. It can hold no other."""
        loop, before = f"loop{next(self.numbers)}", self.label
        self.lines += [f"br label %{loop}.body", f"{loop}.body:"]
        self.lines.append(f"%{loop} = phi i64 [0, %{before}], [%{loop}.next, %{loop}.body]")
        self.label = f"{loop}.body"
        yield f"%{loop}"
        self.lines.append(f"%{loop}.next = add i64 %{loop}, {step}")
        going = self.emit(f"icmp ult i64 %{loop}.next, {stop}")
        self.lines += [f"br i1 {going}, label %{loop}.body, label %{loop}.done", f"{loop}.done:"]
        self.label = f"{loop}.done"

    def each_lane(self, vector: str, element: str, space: str, size: int = 0) -> Iterator[str]:
        """As numbers, or vectors of a size. Memory is quicker than shuffles, and LLVM leaves a volatile store in."""
        kind = f"<{size} x {element}>" if size else element
        self.lines.append(
            f"store volatile <{self.lanes * max(size, 1)} x {element}> {vector}, ptr %{space}.by_lane, align 64"
        )
        for lane in range(self.lanes):
            yield self.emit(f"load {kind}, ptr {self.emit(f'getelementptr {kind}, ptr %{space}.by_lane, i64 {lane}')}")

    def gathered(self, pointer: str, dtype: str, indices: str) -> str:
        addresses = self.emit(f"getelementptr {TYPES[dtype]}, ptr {pointer}, {self.vector('uint64')} {indices}")
        name = f"masked.gather.v{self.lanes}{'f' if 'float' in dtype else 'i'}{8 * BYTES[dtype]}.v{self.lanes}p0"
        kind, unmasked = self.vector(dtype), f"{self.vector('bool')} splat (i1 1)"
        return self.call(
            kind, name, f"<{self.lanes} x ptr> {addresses}", f"i32 {BYTES[dtype]}", unmasked, f"{kind} poison"
        )

    def name(self, node: Node) -> str:
        return self.names[node]

    def wide(self, node: Node) -> str:
        """A node's value in every lane."""
        return self.name(node) if node.varying else self.splat(self.name(node), node.dtype)

    def widened(self, node: Node) -> str:
        """A node's value in every lane, in float64."""
        if node.dtype == "float64":
            return self.wide(node)
        return self.emit(f"fpext {self.vector(node.dtype)} {self.wide(node)} to {self.vector('float64')}")

    def splat(self, scalar: str, dtype: str) -> str:
        if not scalar.startswith("%"):
            return f"splat ({TYPES[dtype]} {scalar})"
        vector = self.vector(dtype)
        single = self.emit(f"insertelement {vector} poison, {TYPES[dtype]} {scalar}, i64 0")
        return self.emit(f"shufflevector {vector} {single}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def part(self, kind: str, vector: str, first: int, size: int) -> str:
        return self.shuffled(kind, vector, "poison", range(first, first + size))

    def joined(self, parts: list[str], element: str, size: int) -> str:
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.shuffled(f"<{size} x {element}>", *pair, range(2 * size)) for pair in pairs]
            size *= 2
        return parts[0]

    def shuffled(self, kind: str, vector: str, following: str, lanes: Sequence[int]) -> str:
        """Some lanes of a vector, which go on into the following one."""
        chosen = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(f"shufflevector {kind} {vector}, {kind} {following}, <{len(lanes)} x i32> <{chosen}>")

    def vector(self, dtype: str) -> str:
        return self.type(dtype, varying=True)

    def type(self, dtype: str, varying: bool) -> str:
        return f"<{self.lanes} x {TYPES[dtype]}>" if varying else TYPES[dtype]

    def call(self, returns: str, intrinsic: str, *typed: str) -> str:
        kinds = ", ".join(
            argument[: argument.rindex(">") + 1] if ">" in argument else argument.split()[0] for argument in typed
        )
        self.declarations[f"declare {returns} @llvm.{intrinsic}({kinds})"] = None
        return self.emit(f"call {returns} @llvm.{intrinsic}({', '.join(typed)})", has_value=returns != "void")

    def emit(self, instruction: str, has_value: bool = True) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}" if has_value else instruction)
        return name
