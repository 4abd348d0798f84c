"""A CPU kernel that takes a tile of paths through its code a stage at a time (see stages.py).

Each stage is a short loop over the tile's vectors. A value that a later stage needs waits in a *slot*, in memory.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.kernel import Trace
from gpupricer.fusion.llvm import Writer
from gpupricer.fusion.stages import Planner, Stage

# Carries, each with the value that it is to take.
Moves = Sequence[tuple[Node, Node]]


class StagedWriter(Writer):
    def __init__(self, trace: Trace, lanes: int, tile: int) -> None:
        super().__init__(trace, lanes, tile)
        self.planner, self.slots = Planner(trace, self.neighbours), dict[Node, str]()
        self.spare_slots: dict[int, str] = {}
        # The present stage's accumulators, each with its sum before and after a trip.
        self.running: list[tuple[Node, str, str]] = []
        self.places_read: dict[Node, list[str]] = {}

    @contextmanager
    def stage(self) -> Iterator[None]:
        shared, self.names = self.names, ChainMap({}, self.names)
        before, phis, kind = self.label, len(self.lines) + 2, self.total_type
        with self.counting_from_0(str(self.tile), self.lanes) as self.offset:
            yield
            body = self.label
        for accumulate, so_far, total in self.running:
            self.lines.insert(phis, f"{so_far} = phi {kind} [zeroinitializer, %{before}], [{total}, %{body}]")
            self.add_to(self.total(shared[accumulate.args[0]]), kind, total)
        self.names, self.running, self.places_read = shared, [], {}
        self.pairs_read.clear()

    def write_accumulation(self, node: Node) -> None:
        """In a register until the stage ends, since each trip would wait for the last one's store."""
        so_far = total = f"%running{next(self.numbers)}"
        value = self.widened(node.args[1])
        for first in range(0, self.lanes, self.total_lanes):
            part = self.part(self.vector("float64"), value, first, self.total_lanes)
            total = self.emit(f"fadd contract {self.total_type} {total}, {part}")
        self.running.append((node, so_far, total))

    def slot(self, node: Node) -> str:
        node = node.value if node.op == "result" else node
        if node not in self.slots:
            self.slots[node] = self.allocated(f"slot{next(self.numbers)}", _held_as(node), self.tile)
        return self.slots[node]

    def in_slot(self, node: Node) -> str:
        return self.element(self.slot(node), _held_as(node), self.offset)

    def keep(self, node: Node, value: str) -> None:
        """Were it not volatile, LLVM would make a masked store of a choice, which is slow on AMD."""
        kind = self.vector(_held_as(node))
        if node.dtype == "bool":
            value = self.emit(f"sext {self.vector('bool')} {value} to {kind}")
        self.lines.append(f"store volatile {kind} {value}, ptr {self.in_slot(node)}, align 32")

    def name(self, node: Node) -> str:
        if node in self.names:
            return self.names[node]
        if node in self.planner.folded:
            value = self.expression(node)
        else:
            kind = self.vector(_held_as(node))
            value = self.emit(f"load {kind}, ptr {self.in_slot(node)}, align 32")
            if node.dtype == "bool":
                value = self.emit(f"icmp slt {kind} {value}, zeroinitializer")
        self.names[node] = value
        return value

    def each_place(self, index: Node) -> Iterator[str]:
        if index not in self.slots:
            return super().each_place(index)
        if index not in self.places_read:
            first = self.in_slot(index)
            self.places_read[index] = [self.fetched(first, index.dtype, str(lane)) for lane in range(self.lanes)]
        return iter(self.places_read[index])

    def write_block(self, block: Block) -> None:
        self.write_staged(self.trace.schedule.blocks[block], block, ())

    def write_staged(self, nodes: list[Node], block: Block, last_moves: Moves) -> None:
        run: list[Node] = []
        for node in nodes:
            if node.op != "loop":
                run.append(node)
                continue
            self.write_run(run, self.entering(node, block))
            self.write_loop(node)
            run = []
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
            self.write_staged(schedule.blocks[body], body, [(carry, end) for carry, _, end in schedule.carried(loop)])

    def write_run(self, nodes: list[Node], moves: Moves) -> None:
        """Code with no loop in it. The moves come last, and all at once."""
        self.write_nodes([node for node in nodes if not node.varying])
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

    def write_stage(self, stage: Stage, moves: Moves) -> None:
        for node in stage.nodes:
            self.write_nodes([node])
            if node in stage.passed_on or node in stage.lasting:
                self.keep(node, self.names[node])
        for carry, value in [(carry, self.wide(value)) for carry, value in moves]:
            self.keep(carry, value)

    def found_in_memory(self, node: Node, run: dict[Node, None]) -> str | None:
        """The slot of a value that needs no copy: a row of scratch space, or the same choice of slots for all paths."""
        if self.trace.schedule.is_still_held(node):
            return self.row(node)
        if node.op != "select" or node.args[0].varying:
            return None
        condition, *options = node.args
        if all(each.varying and each not in run and each not in self.planner.folded for each in options):
            return self.emit(f"select i1 {self.names[condition]}, {', '.join(f'ptr {self.slot(x)}' for x in options)}")
        return None

    def is_there(self, carry: Node, value: Node) -> bool:
        return value.op in ("carry", "result") and self.slot(value) == self.slot(carry)


def _held_as(node: Node) -> str:
    return "uint64" if node.dtype == "bool" else node.dtype
