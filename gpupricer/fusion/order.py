"""An order for a block's operations that keeps few values alive, since registers are few on either target.

A trace takes each operation over all the assets in turn. Here each value is worked out just before it is needed, and
then goes at once to the stores and accumulators that it is near.
"""

from collections import defaultdict
from collections.abc import Iterator

from gpupricer.fusion.graph import Block, Memory, Node, Schedule
from gpupricer.fusion.kernel import Trace

_SINKS = ("store", "accumulate")
# A sink is near a value that it is at most this many operations from, if it needs no more than the second figure.
_REACH, _MOST_NEEDED = 4, 8
# The most accumulators, and rows of scratch space, that a block over just a few assets has.
_FEW_ROWS = 48


def is_datum(node: Node) -> bool:
    """A real number that all paths share, which is as cheap to read again as to hold."""
    return node.op == "load" and not node.varying and "float" in node.dtype


def is_wide(nodes: list[Node]) -> bool:
    """Whether a block is unrolled over many assets."""
    of_scratch = (node.args[0] for node in nodes if node.op in ("store", "reload") and node.value.slots)
    return sum(node.op == "accumulate" for node in nodes) + sum(row.op == "constant" for row in of_scratch) > _FEW_ROWS


def just_in_time(trace: Trace, block: Block) -> list[Node]:
    schedule, nodes = trace.schedule, trace.schedule.blocks[block]
    updates = (update for carry, update in zip(block.carries, block.updates, strict=True) if carry in schedule.live)
    outputs = updates if block.parent else trace.features
    before, users = _prerequisites(schedule, nodes), defaultdict(list)
    for node in nodes:
        for source in node.args:
            users[source].append(node)
    found: dict[Node, None] = {}

    def needed_for(goal: Node) -> Iterator[Node]:
        seen, pending = set[Node](), [(goal, False)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                yield node
            elif node in before and node not in found and node not in seen:
                seen.add(node)
                pending += [(node, True), *((source, False) for source in reversed(before[node]))]

    def is_cheap(sink: Node) -> bool:
        varying = (node for node in needed_for(sink) if node.varying)
        return all(count < _MOST_NEEDED and node.op != "loop" for count, node in enumerate(varying))

    def sinks_near(values: list[Node]) -> Iterator[Node]:
        for _ in range(_REACH):
            later = (user for value in values if value.varying for user in users[value] if user not in found)
            values = [user for user in dict.fromkeys(later) if user.op != "loop"]
            yield from (user for user in values if user.op in _SINKS)

    goals = [(goal, True) for goal in (*(node for node in nodes if node.op in ("loop", *_SINKS)), *outputs)][::-1]
    while goals:
        goal, is_due = goals.pop()
        if is_due or is_cheap(goal):
            placed = list(needed_for(goal))
            found |= dict.fromkeys(placed)
            goals += [(sink, False) for sink in sinks_near(placed)][::-1]
    return list(found)


def _prerequisites(schedule: Schedule, nodes: list[Node]) -> dict[Node, list[Node]]:
    """What each node reads, and the earlier accesses to memory that it must not pass."""
    loop_of = {node.value: node for node in nodes if node.op == "loop"}
    # By constant address, or under None where that could be anywhere: the last write, and the reads since.
    accesses: dict[Memory, dict[int | None, list[tuple[Node, bool]]]] = defaultdict(lambda: defaultdict(list))
    found = {}
    for node in nodes:
        whole = list(_within(schedule, node))
        found[node] = list(_read_by(schedule, whole))
        if node.op == "result" and node.value.home in loop_of:
            found[node].append(loop_of[node.value.home])
        for access in (each for each in whole if each.op in ("store", "reload")):
            held, writes, address = accesses[access.value], access.op == "store", access.args[0]
            place = address.value if address.op == "constant" else None
            for earlier in held.values() if place is None else (held[place], held[None]):
                found[node] += (other for other, wrote in earlier if writes or wrote)
            if writes and place is None:
                held.clear()
            held[place].append((node, writes))
    return found


def _within(schedule: Schedule, node: Node) -> Iterator[Node]:
    yield node
    for inner in schedule.blocks[node.value] if node.op == "loop" else ():
        yield from _within(schedule, inner)


def _read_by(schedule: Schedule, nodes: list[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from node.args[: 2 if node.op == "loop" else None]
        for _, start, update in schedule.carried(node) if node.op == "loop" else ():
            yield from (start, update)
