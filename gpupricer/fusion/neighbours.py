"""Finds loads and accumulations of neighbouring numbers at a different place on each path, as in interpolation."""

from itertools import groupby

from gpupricer.fusion.graph import Node, Schedule


def neighbours(schedule: Schedule) -> dict[Node, tuple[Node, Node]]:
    """For each such node, it and another in the same straight code, by address. A load may be in two pairs."""
    found: dict[Node, tuple[Node, Node]] = {}
    runs = (run for nodes in schedule.blocks.values() for _, run in groupby(nodes, lambda node: node.op == "loop"))
    for nodes in runs:
        scattered = (node for node in nodes if node.op in ("load", "accumulate") and node.args[0].varying)
        by_address = {(node.value, *terms_of(node.args[0])): node for node in scattered}
        for (memory, terms, offset), node in by_address.items():
            if following := by_address.get((memory, terms, offset + 1)):
                unpaired = [each for each in (node, following) if each not in found]
                if node.op == "load" or len(unpaired) == 2:
                    found |= dict.fromkeys(unpaired, (node, following))
    return found


def is_widened(node: Node) -> bool:
    """Whether it is a 32-bit index as part of an address."""
    return node.op == "convert" and node.dtype == "uint64" and node.args[0].dtype == "uint32"


def terms_of(address: Node) -> tuple[tuple[Node, ...], int]:
    """What it is the sum of: other things, and a constant."""
    if address.op == "constant":
        return (), address.value
    if address.op != "add":
        return (address,), 0
    (left, first), (right, second) = map(terms_of, address.args)
    return left + right, first + second
