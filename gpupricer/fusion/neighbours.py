"""Finds the loads that read neighbouring numbers at a different place on each path, as interpolation does."""

from gpupricer.fusion.graph import Node, Schedule


def neighbours(schedule: Schedule) -> dict[Node, tuple[Node, Node]]:
    """For each such load, the two of its block, in the order of their addresses."""
    found = {}
    for nodes in schedule.blocks.values():
        loads = {(node.value, *_terms(node.args[0])): node for node in nodes if node.op == "load" and node.varying}
        for (memory, terms, offset), node in loads.items():
            following = loads.get((memory, terms, offset + 1))
            if following and node not in found and following not in found:
                found[node] = found[following] = node, following
    return found


def _terms(address: Node) -> tuple[tuple[Node, ...], int]:
    """What it is the sum of: other nodes, and a constant."""
    if address.op == "constant":
        return (), address.value
    if address.op != "add":
        return (address,), 0
    (left, first), (right, second) = map(_terms, address.args)
    return left + right, first + second
