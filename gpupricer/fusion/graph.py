"""The record of a traced function: scalar operations on one path, with counted loops.

Pure nodes are shared and belong to no block until `schedule` places them. Loops, and accesses to memory
that the kernel writes, stay in the block that made them.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# No target runs more paths in lockstep than this, and each group of them starts at a multiple of its size.
MAX_LANES = 32
# A CPU may take more through a kernel together, unless that needs them to have more in common.
MAX_TILE = 4 * MAX_LANES
_LANE_BITS = MAX_LANES.bit_length() - 1
# Past this, compiling would take longer than it saves.
_MOST_NODES = 40_000
# Addresses that are constants are known to be apart, and need no register.
_FOLDED = {"add": operator.add, "multiply": operator.mul}
_KEEPS_ZERO = ("abs", "negative", "maximum", "minimum", "multiply", "divide", "sqrt", "select", "convert")


class UntraceableError(Exception):
    """The function does something that cannot be recorded, so it has to run eagerly."""


@dataclass(eq=False, slots=True)
class Block:
    """The body of the kernel, of a loop, or of a branch (a loop of at most one trip)."""

    parent: "Block | None" = None
    repeats: bool = False
    depth: int = 0
    carries: list["Node"] = field(default_factory=list)
    updates: list["Node"] = field(default_factory=list)
    counter: "Node | None" = None


@dataclass(eq=False, slots=True)
class Node:
    """One operation. `value` is its static part: a constant, a name, a memory or a loop's body."""

    number: int
    op: str
    dtype: str
    args: tuple["Node", ...]
    value: Any
    # False where all paths in lockstep share the value.
    varying: bool
    # The outermost block in which it can be computed.
    home: Block


Edges = Callable[[Node], Iterable[Node]]


def reached(starts: Iterable[Node], edges: Edges) -> set[Node]:
    found, pending = set[Node](), list(starts)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += edges(node)
    return found


class Memory(NamedTuple):
    """A flat array: a pointer parameter or, if it has `slots`, scratch space private to each path."""

    name: str
    dtype: str
    slots: int = 0


# Sums over the paths, which a kernel returns in place of Gram matrices. There are as many as its `accumulators` says.
ACCUMULATORS = Memory("accumulators", "float64")


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.root = self.block = Block()
        self.stores: dict[Memory, list[Node]] = defaultdict(list)
        self.scratch: list[Memory] = []
        self.most_lanes = MAX_TILE
        self._shared: dict[tuple[Any, ...], Node] = {}

    def new_scratch(self, dtype: str, slots: int) -> Memory:
        self.scratch.append(Memory(f"scratch{len(self.scratch)}", dtype, slots))
        return self.scratch[-1]

    def pinned(self, op: str, dtype: str, *args: Node, value: Any = None, varying: bool = True) -> Node:
        """A node that keeps its place in the current block."""
        return self._append(op, dtype, args, value, varying, self.block)

    def pure(self, op: str, dtype: str, *args: Node, value: Any = None) -> Node:
        """A node that depends on its arguments alone. Asking twice gives the same one."""
        key = (op, dtype, args, value.hex() if isinstance(value, float) else value)
        node = self._shared.get(key)
        if node is None:
            node = self._simplified(op, dtype, args)
        if node is None:
            home, varying = self.root, op == "lanes"
            for arg in args:
                varying |= arg.varying
                if arg.home.depth > home.depth:
                    home = arg.home
            node = self._shared[key] = self._append(op, dtype, args, value, varying, home)
        return node

    def constant(self, value: Any, dtype: str) -> Node:
        return self.pure("constant", dtype, value=np.dtype(dtype).type(value).item())

    def lanes(self, first: Node, aligned: bool) -> Node:
        """first, first + 1, ... across the paths in lockstep, so that a load from it needs no gather."""
        return self.pure("lanes", first.dtype, first, value=aligned)

    def is_still_held(self, node: Node) -> bool:
        """Whether it was read from scratch space that nothing has written to since."""
        is_scratch = node.op == "reload" and node.value.slots
        return bool(is_scratch) and all(store.number < node.number for store in self.stores[node.value])

    def _append(self, op: str, dtype: str, args: tuple[Node, ...], value: Any, varying: bool, home: Block) -> Node:
        if len(self.nodes) >= _MOST_NODES:
            raise UntraceableError(f"it unrolls to over {_MOST_NODES:,} operations")
        self.nodes.append(Node(len(self.nodes), op, dtype, args, value, varying, home))
        return self.nodes[-1]

    def _simplified(self, op: str, dtype: str, args: tuple[Node, ...]) -> Node | None:
        if len(args) != 2:
            return None
        left, right = args
        if op in _FOLDED and dtype == "uint64" and left.op == right.op == "constant":
            return self.constant(_FOLDED[op](left.value, right.value) % 2**64, dtype)
        if op == "subtract" and dtype == "uint64" and left.op == "add" and left.args[1] is right:
            return left.args[0]
        if op in ("add", "multiply") and (left.op == "constant" or right.op == "lanes"):
            left, right = right, left
        number = right.value if right.op == "constant" else None
        if (op in ("add", "subtract") and number == 0) or (op in ("multiply", "divide") and number == 1):
            return left
        if left.op != "lanes" or right.varying:
            return None
        first, aligned = left.args[0], left.value
        if op == "add":
            return self.lanes(self.pure(op, dtype, first, right), aligned=False)
        if aligned and number is not None:
            if op == "right_shift" and number >= _LANE_BITS:
                self.most_lanes = math.gcd(self.most_lanes, 1 << number)
                return self.pure(op, dtype, first, right)
            if op == "and" and (number + 1) % MAX_LANES == 0:
                self.most_lanes = math.gcd(self.most_lanes, number + 1)
                return self.lanes(self.pure(op, dtype, first, right), aligned=True)
        return None


class Schedule:
    """The nodes that the outputs need, in order, block by block.

    A pure node sinks to the innermost block that holds all its uses, so a branch not taken skips it,
    and then rises out of every loop that it does not depend on.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        self.root = graph.root
        self.live = _live(graph, outputs)
        self.is_still_held, self.compared_differences = graph.is_still_held, _compared_differences(self.live)
        self.blocks: dict[Block, list[Node]] = defaultdict(list)
        self._used_in: dict[Node, Block] = dict.fromkeys(outputs, graph.root)
        for node in reversed(graph.nodes):
            if node in self.live:
                self._place(node)
        for nodes in self.blocks.values():
            nodes.reverse()

    def carried(self, loop: Node) -> list[tuple[Node, Node, Node]]:
        """Each value that a loop carries and something needs, with its start and its update."""
        body = loop.value
        triples = zip(body.carries, loop.args[2:], body.updates, strict=True)
        return [triple for triple in triples if triple[0] in self.live]

    def _place(self, node: Node) -> None:
        if node.op == "loop":
            block = node.home
            self._use(node.args[:2], block)
            for _, start, update in self.carried(node):
                self._use([start], block)
                self._use([update], node.value)
        else:
            block = node.home if node.op in ("store", "accumulate", "reload") else self._best_block(node)
            self._use(node.args, block)
        if node.op not in ("carry", "counter"):
            self.blocks[block].append(node)

    def _best_block(self, node: Node) -> Block:
        best = block = self._used_in.get(node, node.home)
        while block is not node.home and block.parent is not None:
            if block.repeats:
                best = block.parent
            block = block.parent
        return best

    def _use(self, nodes: Iterable[Node], block: Block) -> None:
        for node in nodes:
            common, other = block, self._used_in.get(node, block)
            while common is not other:
                if common.depth < other.depth:
                    common, other = other, common
                common = common.parent or self.root
            self._used_in[node] = common


def _compared_differences(live: set[Node]) -> set[Node]:
    """The subtractions whose sign or zero something tests, which a target must not fuse with a multiplication.

    Fused, high - spot is not 0 where the two are equal, since only one of them has been rounded.
    """

    def sources(node: Node) -> Sequence[Node]:
        if node.op in ("carry", "result"):
            return [node.home.updates[node.value] if node.op == "carry" else node.value]
        return node.args if node.op in _KEEPS_ZERO and "float" in node.dtype else ()

    tested = (arg for node in live if node.dtype == "bool" or node.op in ("floor", "ceil") for arg in node.args)
    return {node for node in reached(tested, sources) if node.op == "subtract" and "float" in node.dtype}


def _live(graph: Graph, outputs: Sequence[Node]) -> set[Node]:
    loop_of = {node.value: node for node in graph.nodes if node.op == "loop"}
    live: set[Node] = set()
    # What is stored in scratch space matters only once something is seen to read it.
    unread = dict(graph.stores)
    pending = [*outputs, *(store for memory in graph.stores if not memory.slots for store in unread.pop(memory))]
    while pending:
        node = pending.pop()
        if node in live:
            continue
        live.add(node)
        if node.op == "carry":
            loop = loop_of[node.home]
            pending += [loop, loop.args[2 + node.value], node.home.updates[node.value]]
        elif node.op == "result":
            pending.append(node.value)
        else:
            pending += node.args[:2] if node.op == "loop" else node.args
        if node.op == "reload":
            pending += unread.pop(node.value, ())
        if node.op in ("store", "accumulate", "loop") and node.home in loop_of:
            pending.append(loop_of[node.home])
    return live
