"""A function of the log return for each step and asset, read from tables of evenly spaced nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion import Stored, Table, frozen, in_order, split_place, to_index, with_slope
from gpupricer.montecarlo.path import column_table


@dataclass(frozen=True)
class Lookup:
    # All the tables in turn, how many numbers that is, and the nodes of one. Each ends in two flat cells at both ends.
    values: Stored
    size: int
    nodes: int
    # For each step and asset: where its table starts, and a path's place in that as a line in the log return.
    first: Table
    origin: Table
    scale: Table

    @classmethod
    def of(cls, tables: HostArray, numbers: HostArray, origin: HostArray, scale: HostArray) -> "Lookup":
        """`tables` is shaped (tables, nodes), and the others (steps, assets). `numbers` says which table each reads."""
        nodes = tables.shape[1]
        columns = map(column_table, (numbers * np.float64(nodes), origin, scale))
        return cls(Stored.of(tables.ravel()), tables.size, nodes, *columns)

    def linear(self, xp: Namespace, log_return: Array, step: Array, most_bend: Any = 0.0) -> tuple[Array, Array, Array]:
        """The value, its rise for each node, and the change in that up to a limit. A kernel omits what is not used."""
        place = log_return * self.scale[step] + self.origin[step]
        share, below, rise, free = self._cell(xp, place, step)
        bend = in_order(xp, in_order(xp, free, -most_bend)[1], most_bend)[0]
        # The rise jumps at each node. A path's derivative would miss that, and so is given the jumps' mean rate.
        return below + share * rise, rise + with_slope(xp, place, xp.zeros_like(place), lambda: bend), bend

    def spline(self, xp: Namespace, log_return: Array, step: Array) -> tuple[Array, Array]:
        """The value and the rise of the quadratic B-spline, whose rise has no jumps however uneven the table is."""
        share, below, rise, bend = self._cell(xp, log_return * self.scale[step] + (self.origin[step] - 0.5), step)
        return below + 0.5 * rise + share * (rise + 0.5 * share * bend), rise + share * bend

    def _cell(self, xp: Namespace, place: Array, step: Array) -> tuple[Array, Array, Array, Array]:
        """How far past a node the place is, that node's value, and the first and second differences from there on."""
        cell, share = split_place(xp, frozen(xp, place), self.nodes - 2.5)
        index = cell + to_index(xp, frozen(xp, self.first[step]), self.size - self.nodes)
        below, above = self.values.element(index), self.values.element(index + 1)
        rise = above - below
        return with_slope(xp, place, share, lambda: 1.0), below, rise, self.values.element(index + 2) - above - rise
