"""Writes a trace as a CPU kernel, in LLVM IR.

The kernel is `void kernel(ptr space, i64 begin, i64 end, ptr sums, parameters...)`. It does the work items in that
range, each of `BLOCK` paths, and writes a row of sums for each. One that accumulates is last given `ACCUMULATOR_SPACE`
numbers of working space for each accumulator.

It takes a tile of paths through its code a stage at a time (see stages.py). Each stage is a short loop over the tile's
vectors, and a value that a later stage needs waits in a *slot*, in memory. A tile of one vector needs no cuts.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.kernel import BLOCK, Parameter, Signature, Trace
from gpupricer.fusion.llvm_builder import BYTES, TYPES
from gpupricer.fusion.llvm_operations import Operations
from gpupricer.fusion.llvm_sums import SUM_LANES
from gpupricer.fusion.order import is_datum, is_wide, just_in_time
from gpupricer.fusion.stages import Planner, Stage

# Tapes are a power of two long. Without a few spare slots each, a step's rows would compete for one cache set.
_STAGGER = 3

# Carries, each with the value that it is to take.
Moves = Sequence[tuple[Node, Node]]


def parameters_of(kernel: Signature) -> tuple[Parameter, ...]:
    totals = Parameter("totals", "float64", pointer=True)
    return (*kernel.parameters, totals) if kernel.accumulates else kernel.parameters


class Writer(Operations):
    def __init__(self, trace: Trace, lanes: int, tile: int, register: int) -> None:
        assert trace.most_lanes % tile == tile % lanes == lanes % SUM_LANES == 0
        super().__init__(trace, lanes, tile, register)
        # Philox's keys are spread across the lanes where they are made, and not again on each step.
        mixed = (arg for node in trace.schedule.live if node.op == "xor" and node.varying for arg in node.args)
        self.keys, self.spread = {arg for arg in mixed if not arg.varying}, dict[Node, str]()
        self.planner, self.slots = Planner(trace, self.neighbours, may_cut=self.is_staged), dict[Node, str]()
        self.spare_slots: dict[int, str] = {}
        self.read_in_place: dict[Node, dict[str, str]] = {}
        self.places_read: dict[Node, list[str]] = {}

    def module(self) -> str:
        for space in ("places", "values"):
            self.allocated(f"{space}.by_lane", "uint64", 2 * self.lanes)
        for memory in self.trace.scratch:
            self.allocated(memory.name, memory.dtype, (memory.slots + _STAGGER) * self.tile)
        with self.counting("%begin", "%end") as item:
            self.write_item(item)
        parameters = ", ".join(
            f"{'ptr noalias' if parameter.pointer else TYPES[parameter.dtype]} %{parameter.name}"
            for parameter in parameters_of(self.trace.signature)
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

    def write_block(self, block: Block, last_moves: Moves = ()) -> None:
        nodes, run = self.trace.schedule.blocks[block], list[Node]()
        # With a few assets the trace's own order is quicker, since it overlaps their chains of operations.
        if is_wide(nodes):
            nodes = just_in_time(self.trace, block)
            self.read_in_place |= {node: {} for node in nodes if is_datum(node)}
        for node in nodes:
            if node.op == "loop":
                self.write_run(run, self.entering(node, block))
                self.write_loop(node)
                run = []
            elif node.op == "reload" and not node.varying:
                # What all the paths share comes first in a run, and this must not pass the stores before it.
                self.write_run(run, ())
                run = [node]
            elif node not in self.read_in_place:
                run.append(node)
        self.write_run(run, last_moves)

    def entering(self, loop: Node, block: Block) -> Moves:
        """A carry of the block that only the loop uses is changed where it lies."""
        moves = []
        for carry, start, _ in self.trace.schedule.carried(loop):
            if start in block.carries and self.planner.users[start] == [loop]:
                self.slots[carry] = self.slot(start)
            else:
                moves.append((carry, start))
        return moves

    def write_loop(self, loop: Node) -> None:
        body, schedule = loop.value, self.trace.schedule
        with self.counting(self.names[loop.args[0]], self.names[loop.args[1]]) as self.names[body.counter]:
            self.write_block(body, [(carry, end) for carry, _, end in schedule.carried(loop)])

    def write_run(self, nodes: list[Node], moves: Moves) -> None:
        """Code with no loop in it. The moves come last, and all at once."""
        for node in (node for node in nodes if not node.varying):
            self.write_node(node)
        run = dict.fromkeys(node for node in nodes if node.varying and node.op != "result")
        for node in list(run):
            if slot := self.found_in_memory(node, run):
                self.slots[node] = slot
                del run[node]
        moves = [(carry, value) for carry, value in moves if not self.is_there(carry, value)]
        stages = self.planner.stages(list(run), [value for _, value in moves])
        for stage in stages:
            own_moves = moves if stage is stages[-1] else ()
            self.slots |= {node: self.spare_slot(number) for node, number in stage.passed_on.items()}
            if stage.nodes or own_moves:
                with self.stage():
                    self.write_stage(stage, own_moves)

    def spare_slot(self, number: int) -> str:
        if number not in self.spare_slots:
            self.spare_slots[number] = self.allocated(f"spare{number}", "uint64", self.tile)
        return self.spare_slots[number]

    @contextmanager
    def stage(self) -> Iterator[None]:
        shared, self.names = self.names, ChainMap({}, self.names)
        with super().stage():
            yield
        self.names, self.places_read, self.pairs_read = shared, {}, {}

    def write_stage(self, stage: Stage, moves: Moves) -> None:
        for node in stage.nodes:
            self.write_node(node)
            if node in stage.passed_on or node in stage.lasting:
                self.keep(node, self.names[node])
        for carry, value in [(carry, self.wide(value)) for carry, value in moves]:
            self.keep(carry, value)

    def write_node(self, node: Node) -> None:
        if node.op == "accumulate":
            (self.write_scattered_accumulation if node.args[0].varying else self.write_accumulation)(node)
        elif node.op == "store":
            stored = f"{self.vector(node.dtype)} {self.wide(node.args[1])}"
            self.lines.append(f"store {stored}, ptr {self.address(node)}, align {BYTES[node.dtype]}")
        else:
            self.names[node] = self.expression(node)
            if node in self.keys:
                self.spread[node] = super().wide(node)

    def wide(self, node: Node) -> str:
        return self.spread.get(node) or super().wide(node)

    def name(self, node: Node) -> str:
        if node in self.names:
            return self.names[node]
        if node in self.read_in_place:
            # Once in each basic block. Held between them, it would be copied to the stack, and compile slowly.
            if self.label not in (by_label := self.read_in_place[node]):
                by_label[self.label] = self.load(node)
            return by_label[self.label]
        if node in self.planner.folded:
            value = self.expression(node)
        else:
            kind = self.vector(self.held_as(node))
            value = self.emit(f"load {kind}, ptr {self.in_slot(node)}, align 32")
            if node.dtype != self.held_as(node):
                value = self.emit(f"icmp slt {kind} {value}, zeroinitializer")
        self.names[node] = value
        return value

    def each_place(self, index: Node) -> Iterator[str]:
        if not (self.is_staged and index in self.slots):
            return super().each_place(index)
        if index not in self.places_read:
            first = self.in_slot(index)
            self.places_read[index] = [self.fetched(first, index.dtype, str(lane)) for lane in range(self.lanes)]
        return iter(self.places_read[index])

    def slot(self, node: Node) -> str:
        node = node.value if node.op == "result" else node
        if node not in self.slots:
            self.slots[node] = name = f"%slot{next(self.numbers)}"
            if self.is_staged:
                self.allocated(name[1:], self.held_as(node), self.tile)
            else:  # LLVM makes registers of it.
                self.allocations.append(f"{name} = alloca {self.vector(node.dtype)}, align 64")
        return self.slots[node]

    def in_slot(self, node: Node) -> str:
        return self.element(self.slot(node), self.held_as(node), self.offset)

    def keep(self, node: Node, value: str) -> None:
        """Were it not volatile, LLVM would make a masked store of a choice, which is slow on AMD."""
        kind = self.vector(self.held_as(node))
        if node.dtype != self.held_as(node):
            value = self.emit(f"sext {self.vector('bool')} {value} to {kind}")
        self.lines.append(
            f"store {'volatile' if self.is_staged else ''} {kind} {value}, ptr {self.in_slot(node)}, align 32"
        )

    def found_in_memory(self, node: Node, run: dict[Node, None]) -> str | None:
        """The slot of a value that needs no copy: a row of scratch space, or the same choice of slots for all paths."""
        if self.trace.schedule.is_still_held(node):
            return self.row(node)
        if node.op != "select" or node.args[0].varying or not self.is_staged:
            return None
        condition, *options = node.args
        if all(each.varying and each not in run and each not in self.planner.folded for each in options):
            return self.emit(f"select i1 {self.names[condition]}, {', '.join(f'ptr {self.slot(x)}' for x in options)}")
        return None

    def is_there(self, carry: Node, value: Node) -> bool:
        return value.op in ("carry", "result") and self.slot(value) == self.slot(carry)

    def held_as(self, node: Node) -> str:
        return "uint64" if node.dtype == "bool" and self.is_staged else node.dtype
