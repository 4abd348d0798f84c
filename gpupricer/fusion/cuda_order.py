"""An order for a long kernel's operations that keeps few values alive, since a GPU thread has only 255 registers.

A trace takes each operation over all the assets in turn. Here each value is worked out just before it is needed.
"""

from collections.abc import Iterable, Iterator

from gpupricer.fusion.graph import Block, Node, Schedule

_ORDERED = ("loop", "store", "tally", "reload")


def just_in_time(schedule: Schedule, block: Block, outputs: Iterable[Node]) -> list[Node]:
    """A block's nodes. Those with effects keep their order, and `outputs` are wanted at its end."""
    waiting, found = set(schedule.blocks[block]), []
    pending = [(node, False) for node in reversed([*(n for n in schedule.blocks[block] if n.op in _ORDERED), *outputs])]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found.append(node)
        elif node in waiting:
            waiting.remove(node)
            pending += [(node, True), *((source, False) for source in reversed(list(_read_by(schedule, node))))]
    return found


def _read_by(schedule: Schedule, node: Node) -> Iterator[Node]:
    if node.op != "loop":
        yield from node.args
        return
    yield from node.args[:2]
    for _, start, update in schedule.carried(node):
        yield from (start, update)
    for inner in schedule.blocks[node.value]:
        yield from _read_by(schedule, inner)
