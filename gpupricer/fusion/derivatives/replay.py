"""Reads a recorded graph as a program, and records it again into another. A transform changes what it passes."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from typing import Any

from gpupricer.fusion.control import loop, when
from gpupricer.fusion.graph import Block, Edges, Graph, Memory, Node, Schedule, reached
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Tracer


def as_recorded(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.number)


class Program:
    """The nodes that some outputs need, block by block. A loop's results come straight after it."""

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        schedule = Schedule(graph, list(outputs))
        self.outputs, self.root, self.scratch, self.carried = outputs, graph.root, graph.scratch, schedule.carried
        self.nodes, self.most_lanes = as_recorded(schedule.live), graph.most_lanes
        self.loop_of = {node.value: node for node in self.nodes if node.op == "loop"}
        self.result_of = {node.value: node for node in self.nodes if node.op == "result"}
        self.block_of = {node: node.home for node in self.nodes}
        self.block_of |= {node: block for block, own in schedule.blocks.items() for node in own if node.op != "result"}
        self.blocks: dict[Block, list[Node]] = defaultdict(list)
        self.stores: dict[Memory, list[Node]] = defaultdict(list)
        for node in self.nodes:
            if node.op not in ("carry", "counter"):
                self.blocks[self.block_of[node]].append(node)
            if node.op == "store":
                self.stores[node.value].append(node)

    def inputs(self, node: Node) -> Sequence[Node]:
        """The nodes whose values flow into this one, through loops and memory too."""
        if node.op in ("carry", "result"):
            carry = node.value if node.op == "result" else node
            return self.loop_of[carry.home].args[2 + carry.value], carry.home.updates[carry.value]
        if node.op == "reload":
            return *node.args, *self.stores[node.value]
        return node.args[:2] if node.op == "loop" else node.args

    def unfrozen_inputs(self, node: Node) -> Sequence[Node]:
        return () if node.op == "frozen" else self.inputs(node)

    def downstream(self, starts: Iterable[Node], inputs: Edges) -> set[Node]:
        users = defaultdict(list)
        for node in self.nodes:
            for source in inputs(node):
                users[source].append(node)
        return reached(starts, users.__getitem__)

    def within(self, block: Block) -> set[Node]:
        """A block's nodes and carries, with those of the blocks inside it."""
        inner = (self.within(node.value) for node in self.blocks[block] if node.op == "loop")
        return {*self.blocks[block], *block.carries, *filter(None, [block.counter])}.union(*inner)

    def job_data(self) -> list[Node]:
        """What derivatives are taken with respect to: the loads of the job's real numbers, and any watched values."""
        return [
            node for node in self.nodes if node.op == "watched" or (node.op == "load" and node.value.name == "reals")
        ]


class Replay:
    """`values` has each node's latest counterpart in the new graph. `only` limits a run to some of the nodes."""

    def __init__(self, program: Program, xp: Tracer) -> None:
        self.program, self.xp = program, xp
        self.values: dict[Node, Traced] = {}
        self._finals: dict[Node, Traced] = {}
        xp.graph.scratch += program.scratch
        xp.graph.most_lanes = min(xp.graph.most_lanes, program.most_lanes)

    def run(self, block: Block, only: Container[Node]) -> None:
        for node in self.program.blocks[block]:
            if node in only:
                self.visit(node, only)

    def visit(self, node: Node, only: Container[Node]) -> None:
        if node.op != "loop":
            self.values[node] = self._finals[node.value] if node.op == "result" else self.evaluate(node)
            return
        body, (first, stop) = node.value, (self.values[bound] for bound in node.args[:2])
        triples = [triple for triple in self.program.carried(node) if self._is_carried(triple[0], only)]
        starts = {carry: self.as_carried(carry, self.values[start]) for carry, start, _ in triples}
        if body.repeats:
            self._finals |= self.repeat(node, first, stop, starts, only)
        else:
            self.enter_branch(node, only)
            self._finals |= when(stop, lambda state: self.trip(body, first, state, only), starts)

    def repeat(self, node: Node, first: Traced, stop: Traced, state: dict[Node, Any], only: Container[Node]) -> Any:
        return loop(first, stop, lambda counter, held: self.trip(node.value, counter, held, only), state)

    def trip(self, body: Block, counter: Traced, state: dict[Node, Traced], only: Container[Node]) -> dict[Node, Any]:
        self.values |= dict.fromkeys(filter(None, [body.counter]), counter)
        if body.repeats:
            self.values |= state
        self.run(body, only)
        return {carry: self.values[body.updates[carry.value]] for carry in state}

    def enter_branch(self, node: Node, only: Container[Node]) -> None:
        """Within a branch, what it carries is what it started with."""
        for carry, start, _ in self.program.carried(node):
            if carry in only:
                self.values[carry] = self.as_carried(carry, self.values[start])

    def _is_carried(self, carry: Node, only: Container[Node]) -> bool:
        return (carry.home.repeats and carry in only) or self.wants_result(carry, only)

    def wants_result(self, carry: Node, only: Container[Node]) -> bool:
        return self.program.result_of.get(carry) in only

    def as_carried(self, carry: Node, start: Traced) -> Traced:
        return start

    def evaluate(self, node: Node) -> Traced:
        xp, graph, args = self.xp, self.xp.graph, [self.values[arg] for arg in node.args]
        if node.op == "word_to_real":
            return xp.word_to_real(args[0], node.dtype, *node.value)
        if node.op in xp.lowerings:
            return xp.apply(node.op, *args)
        operands = [arg.node for arg in args]
        if node.op not in ("store", "accumulate", "reload"):
            return Traced(xp, graph.pure(node.op, node.dtype, *operands, value=node.value), node.dtype)
        copy = graph.pinned(node.op, node.dtype, *operands, value=node.value, varying=node.varying)
        if node.op != "reload":
            graph.stores[node.value].append(copy)
        return Traced(xp, copy, node.dtype)
