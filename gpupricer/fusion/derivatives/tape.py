"""What each trip of a loop must keep for the reverse sweep, and what it can work out again.

A loop's *scope* is its body and the branches in it. A loop inside has its own, and is run again on the reverse sweep.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gpupricer.fusion.derivatives.replay import Program, as_recorded
from gpupricer.fusion.derivatives.rules import OWN, RULES, places_read
from gpupricer.fusion.graph import Block, Memory, Node, reached

# A loop whose tape would take more numbers than this for each path keeps checkpoints, and runs again between them.
TAPE_SLOTS = 3072
# Each level of checkpoints is another copy of the loop to compile and run, so it must cover this many of the next.
_LEAST_FAN = 4
_COSTLY = ("result", "load", "exp", "log", "log_of_normal", "sqrt", "divide", "into_call_spread")


@dataclass
class TapePlan:
    # Stored on each trip, and worked out from those on the reverse sweep.
    kept: set[Node]
    redone: set[Node]
    # What those need from outside the loop.
    outer: set[Node]
    # All that goes into making the tape again from a checkpoint, and the carries and memory that a checkpoint holds.
    remade: set[Node]
    carries: list[Node]
    memories: list[Memory]
    # Whether the reverse sweep reads those memories, so that each trip must keep them too.
    keeps_memories: bool
    # The tape has `fan` trips, and each further level has `fan` checkpoints of the level below.
    fan: int = 1
    levels: int = 1

    @property
    def is_empty(self) -> bool:
        return not (self.kept or self.keeps_memories)

    def fit(self, trips: int, slots: int) -> None:
        held = sum(memory.slots for memory in self.memories)
        trip, checkpoint, self.fan = len(self.kept) + held * self.keeps_memories, len(self.carries) + held, trips
        while self.fan * (trip + (self.levels - 1) * checkpoint) > slots and self.fan > _LEAST_FAN:
            self.levels += 1
            self.fan = 2 ** math.ceil(math.log2(trips) / self.levels)


class Planner:
    """`longest` bounds the trips of loops whose bounds are not constants: the outermost first, then those inside."""

    def __init__(self, program: Program, active: set[Node], longest: Sequence[int], slots: int) -> None:
        self._program, self._active, self._slots = program, active, slots
        self.plans: dict[Block, TapePlan] = {}
        self._plan(program.root, longest)

    def _scope(self, block: Block) -> Iterator[Node]:
        yield from block.carries
        for node in self._program.blocks[block]:
            yield node
            if node.op == "loop" and not node.value.repeats:
                yield from self._scope(node.value)

    def _read_by(self, node: Node) -> Sequence[Node]:
        """The values that a node's own derivative needs."""
        if node.op == "watched":
            return node.args[1:]
        if node.op not in RULES:
            return node.args[: 2 if node.op == "loop" else 1]
        rules = (rule for rule, arg in zip(RULES[node.op], node.args, strict=True) if rule and arg in self._active)
        return [node if place == OWN else node.args[place] for rule in rules for place in places_read(rule)]

    def _sources(self, node: Node) -> Sequence[Node]:
        program = self._program
        blocks = [program.block_of[node], *([node.value.home] if node.op == "result" else [])]
        is_alias = node.op == "carry" and not node.home.repeats
        return *program.inputs(node)[: 1 if is_alias else None], *filter(None, map(program.loop_of.get, blocks))

    def _plan(self, block: Block, longest: Sequence[int]) -> TapePlan:
        program, scope, inside = self._program, set(self._scope(block)), self._program.within(block)
        first = block.counter.number if block.counter else 0
        wanted: list[Node] = []
        for node in as_recorded(scope & self._active):
            wanted += self._read_by(node)
            if node.op == "loop" and node.value.repeats:
                wanted += self._wanted_by_loop(node, longest)

        def is_rewritten(memory: Memory) -> bool:
            return any(store.number > first for store in program.stores[memory])

        def is_kept(node: Node) -> bool:
            if node not in scope or not node.varying or node.op in ("store", "loop", "negative", "frozen"):
                return False
            if node.op in ("carry", "reload"):
                return node.home.repeats if node.op == "carry" else is_rewritten(node.value)
            is_address = node.op in ("add", "convert") and node.dtype == "uint64"
            return node.op in _COSTLY or not (is_address or node in self._active)

        def passed_on(nodes: Iterable[Node]) -> list[Memory]:
            """Memory that takes values from one trip to the next, which it must be given before the first."""
            read = {node.value for node in nodes if node.op == "reload" and is_rewritten(node.value)}
            return sorted(memory for memory in read if not inside.issuperset(program.stores[memory]))

        def until_kept(node: Node) -> Sequence[Node]:
            if is_kept(node):
                return list(filter(None, [program.loop_of.get(program.block_of[node])]))
            return self._sources(node) if node in inside else ()

        needed = reached(wanted, until_kept)
        kept = set(filter(is_kept, needed))
        redone = (needed & inside) - kept
        reread = passed_on(redone)
        starts = [*kept, *(store for memory in reread for store in program.stores[memory])]
        remade = reached(starts, lambda node: self._sources(node) if node in inside else ())
        carries, memories = as_recorded(remade.intersection(block.carries)), passed_on((remade & inside) | redone)
        self.plans[block] = TapePlan(kept, redone, needed - inside, remade, carries, memories, bool(reread))
        return self.plans[block]

    def _wanted_by_loop(self, loop: Node, longest: Sequence[int]) -> list[Node]:
        first, stop = loop.args[:2]
        is_constant = first.op == stop.op == "constant"
        plan = self._plan(loop.value, longest if is_constant else longest[1:])
        if not plan.is_empty:
            plan.fit(max(stop.value - first.value, 1) if is_constant else longest[0], self._slots)
        return [*plan.outer, *plan.remade]
