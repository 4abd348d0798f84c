"""Cuts straight code into stages so short that a processor can overlap them, from one vector of paths to the next.

A processor holds only a few dozen operations that wait for their operands. One long chain fills those places, and most
of its units then stand idle. A cut mends that, at the price of a trip to memory for each value that crosses it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import count, pairwise
from typing import NamedTuple

from gpupricer.fusion.graph import Node
from gpupricer.fusion.kernel import Trace
from gpupricer.fusion.neighbours import is_widened
from gpupricer.fusion.traced import COMPARISONS

# In cycles, on AMD's Zen 3. Other operations take the first figure on reals, and one cycle on integers. A conversion
# makes an index, which then goes through memory to the integer units.
_USUAL_LATENCY, _LATENCY = 3.5, {"multiply": 3, "select": 1.5, "divide": 13, "sqrt": 20, "convert": 20, "load": 18}
# The cycles that each of these adds to a trip through a stage, whose values are two registers wide.
_OPERATION, _SCATTERED, _READ, _WRITE, _TRIP = 0.6, 4.0, 0.3, 1.2, 1.0
# How many such operations can wait at once, and the share of its stage's work before it that each is spared waiting.
# These were fitted to local-vol, Heston and lognormal kernels, and are near their best over a wide range.
_WAITING, _HEAD_START = 16, 0.3
_LONGEST = 48


class Stage(NamedTuple):
    nodes: list[Node]
    # The values that only later stages of its run need, each with the number of a slot that is free until then.
    passed_on: dict[Node, int]
    # Those that outlast the run.
    lasting: set[Node]


class _Run(NamedTuple):
    nodes: list[Node]
    # What each node reads, and the place of each value's last reader. That is past the end if it outlasts the run.
    operands: list[list[Node]]
    last_use: dict[Node, int]

    def cycles(self, begin: int) -> Iterator[float]:
        """Of a trip through each stage that begins there, shortest first. Waiting limits it by Little's law."""
        busy, waited, ready, crossing = _TRIP, 0.0, dict[Node, float](), set[Node]()
        for place, node in enumerate(self.nodes[begin:], begin):
            starts = 0.0
            for operand in self.operands[place]:
                if operand not in ready:
                    ready[operand], busy = 0.0, busy + _READ
                if self.last_use[operand] == place:
                    crossing.discard(operand)
                starts = max(starts, ready[operand])
            if node in self.last_use:
                crossing.add(node)
            is_scattered = node.op in ("load", "accumulate") and node.args[0].varying
            cost = _SCATTERED if is_scattered else {"store": _WRITE, "reload": _READ}.get(node.op, _OPERATION)
            waited += max(starts - _HEAD_START * busy, 0.0) * cost / _OPERATION
            busy += cost
            ready[node] = starts + _LATENCY.get(node.op, _USUAL_LATENCY if "float" in node.dtype else 1)
            yield math.hypot(busy + _WRITE * len(crossing), waited / _WAITING)

    def cheapest_cuts(self, barred: set[int]) -> list[int]:
        """With both ends, by dynamic programming."""
        best = {0: (0.0, [0])}
        for begin in (place for place in range(len(self.nodes)) if place in best):
            so_far, cuts = best[begin]
            for end, cycles in enumerate(self.cycles(begin), begin + 1):
                if end in barred:
                    continue
                if end not in best or so_far + cycles < best[end][0]:
                    best[end] = so_far + cycles, [*cuts, end]
                if end - begin >= _LONGEST:
                    break
        return best[len(self.nodes)][1]

    def stages(self, cuts: list[int]) -> Iterator[Stage]:
        taken: dict[Node, int] = {}
        for begin, end in pairwise(cuts):
            kept = [node for node in self.nodes[begin:end] if self.last_use.get(node, 0) >= end]
            lasting = {node for node in kept if self.last_use[node] == len(self.nodes)}
            taken = {node: number for node, number in taken.items() if self.last_use[node] >= begin}
            free = (number for number in count() if number not in taken.values())
            passed_on = {node: next(free) for node in kept if node not in lasting}
            taken |= passed_on
            yield Stage(self.nodes[begin:end], passed_on, lasting)


class Planner:
    """Of one kernel's runs: the stretches of its code that hold no loop or branch."""

    def __init__(self, trace: Trace, neighbours: dict[Node, tuple[Node, Node]], may_cut: bool) -> None:
        schedule = trace.schedule
        self._neighbours, self._may_cut = neighbours, may_cut
        # A loop uses its starts, and a carry its update. None stands for the sums.
        self.users: dict[Node, list[Node | None]] = defaultdict(list, {node: [None] for node in trace.features})
        for node in schedule.live:
            for arg in node.args[: 2 if node.op == "loop" else None]:
                self.users[arg].append(node)
            for carry, start, update in schedule.carried(node) if node.op == "loop" else ():
                self.users[start].append(node)
                self.users[update].append(carry)
        # These are in no stage, and each of their users works them out again.
        self.folded = {node for node in schedule.live if node.op == "lanes"}

    def stages(self, nodes: list[Node], read_last: list[Node]) -> list[Stage]:
        """At least one. The last of them also makes the given reads, for carries."""
        own = set(nodes)
        self.folded.update(node for node in nodes if self._folds(node) and own.issuperset(self.users[node]))
        nodes = [node for node in nodes if node not in self.folded]
        operands = [list(dict.fromkeys(self._operands(node))) for node in nodes]
        last_use = {operand: place for place, each in enumerate(operands) for operand in each}
        last_use |= dict.fromkeys(read_last, len(nodes) - 1)
        lasting = (node for node in nodes if sum(user not in own for user in self.users[node]) > read_last.count(node))
        run = _Run(nodes, operands, last_use | dict.fromkeys(lasting, len(nodes)))
        cuts = run.cheapest_cuts(self._within_pairs(nodes)) if nodes and self._may_cut else [0, len(nodes)]
        return list(run.stages(cuts))

    def _folds(self, node: Node) -> bool:
        """Whether it costs little or nothing in its user's instruction, as in a minimum or a multiply-add."""
        if node.op == "multiply" and "float" in node.dtype:
            return [user and user.op for user in self.users[node]] in (["add"], ["subtract"])
        return node.op in (*COMPARISONS, "bitcast", "negative") or is_widened(node) or self._is_address(node)

    def _is_address(self, node: Node) -> bool:
        is_sum = node.op == "add" and node.dtype == "uint64"
        return is_sum and all(
            user and (user.op in ("load", "accumulate") or self._is_address(user)) for user in self.users[node]
        )

    def _operands(self, node: Node) -> Iterator[Node]:
        for arg in node.args:
            if arg in self.folded:
                yield from self._operands(arg)
            elif arg.varying:
                yield arg

    def _within_pairs(self, nodes: list[Node]) -> set[int]:
        """Neighbours in memory are taken at once, so no cut may part them."""
        places = {node: place for place, node in enumerate(nodes)}
        pairs = (sorted(places[each] for each in self._neighbours[node]) for node in nodes if node in self._neighbours)
        return {cut for first, second in pairs for cut in range(first + 1, second + 1)}
