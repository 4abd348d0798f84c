"""Traced access to buffers and scratch space, and loops through scratch space for long rows.

The time to compile grows faster than the length of the code, so past `UNROLLED` assets the heavy
operations become loops.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.control import loop
from gpupricer.fusion.graph import ACCUMULATORS, Memory
from gpupricer.fusion.traced import Traced

UNROLLED = 12


@dataclass(frozen=True)
class TracedRows:
    """Memory laid out as (rows, width, columns) from `start`."""

    xp: Namespace
    memory: Memory
    width: int
    start: Any = 0
    columns: Any = 1
    own_column: Any = 0

    @classmethod
    def scratch(cls, xp: Namespace, rows: int, width: int, dtype: str | None = None) -> "TracedRows":
        return cls(xp, xp.graph.new_scratch(dtype or xp.real, rows * width), width)

    def _addresses(self, row: Any, column: Any) -> Array:
        within = self.xp.asarray(np.arange(self.width)[:, None], dtype="uint64")
        return (within + row * self.width) * self.columns + self.start + column

    def own_addresses(self, row: Any) -> Array:
        return self._addresses(row, self.own_column)

    def read(self, offsets: Traced) -> Array:
        return self.xp.record("load", self.memory.dtype, offsets + self.start, value=self.memory)

    def gather(self, row: Any, columns: Any) -> Array:
        return self.xp.record("load", self.memory.dtype, self._addresses(row, columns), value=self.memory)

    def load(self, row: Any, varying: bool = True) -> Traced:
        """`varying=False` is a promise that every path stored the same values."""
        graph, memory = self.xp.graph, self.memory
        addresses = self.own_addresses(row).nodes.flat
        nodes = [
            [graph.pinned("reload", memory.dtype, address, value=memory, varying=varying)] for address in addresses
        ]
        return Traced(self.xp, np.array(nodes), memory.dtype)

    def pick(self, rows: Traced) -> Traced:
        return self.load(rows)

    def store(self, row: Any, values: Traced) -> None:
        graph, memory = self.xp.graph, self.memory
        addresses = self.own_addresses(row).nodes.flat
        for address, value in zip(addresses, self.xp.astype(values, memory.dtype).nodes.flat, strict=True):
            graph.stores[memory].append(graph.pinned("store", memory.dtype, address, value, value=memory))


def accumulate(xp: Namespace, place: Any, value: Traced) -> None:
    """Add each path's value to one of the kernel's accumulators, which may differ from path to path."""
    address, graph = xp.asarray(place, dtype="uint64").node, xp.graph
    graph.stores[ACCUMULATORS].append(
        graph.pinned("accumulate", xp.real, address, xp.astype(value, xp.real).node, value=ACCUMULATORS)
    )


def by_counter(array: Traced) -> Callable[[Array], Traced]:
    """Lets the next loop take an array's elements by its counter. They go to scratch space, unless they are there."""
    xp, nodes = array.xp, list(array.nodes.flat)
    if all(node.op == "frozen" for node in nodes):
        element = by_counter(Traced(xp, np.array([node.args[0] for node in nodes]), array.dtype))
        return lambda number: xp.apply("frozen", element(number))
    each = ((node, xp.graph.constant(slot, "uint64")) for slot, node in enumerate(nodes))
    if all(xp.graph.is_still_held(node) and (node.value, *node.args) == (nodes[0].value, slot) for node, slot in each):
        rows = TracedRows(xp, nodes[0].value, 1)
    else:
        rows = TracedRows.scratch(xp, len(nodes), 1, array.dtype)
        for row, node in enumerate(nodes):
            rows.store(row, Traced(xp, node, array.dtype))
    return lambda number: rows.load(number)[0]


def rolled(xp: Namespace, count: int, width: int, make: Callable[[Array], Sequence[Array]]) -> Array:
    """The `width` arrays that `make(0)`, ..., `make(count - 1)` each give, stacked, with `make` traced once."""
    made = TracedRows.scratch(xp, count, width)
    loop(0, xp.asarray(count, dtype="uint64"), lambda row, _: made.store(row, xp.stack(make(row))), None)
    return xp.concat([made.load(row) for row in range(count)])
