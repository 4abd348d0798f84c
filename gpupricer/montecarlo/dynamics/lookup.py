"""A function of the log return for each step and asset, read from tables of evenly spaced nodes."""

from dataclasses import dataclass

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
    # The most that the rise for each node may change by.
    most_bend: Table

    @classmethod
    def of(
        cls, tables: HostArray, numbers: HostArray, origin: HostArray, scale: HostArray, most_bend: HostArray
    ) -> "Lookup":
        """`tables` is shaped (tables, nodes), and the others (steps, assets). `numbers` says which table each reads."""
        nodes = tables.shape[1]
        columns = map(column_table, (numbers * np.float64(nodes), origin, scale, most_bend))
        return cls(Stored.of(tables.ravel()), tables.size, nodes, *columns)

    def at(self, xp: Namespace, log_return: Array, step: Array) -> tuple[Array, Array, Array]:
        """The value, its rise for each node, and the change in that. A kernel leaves out what is not used."""
        place, first = log_return * self.scale[step] + self.origin[step], frozen(xp, self.first[step])
        cell, share = split_place(xp, frozen(xp, place), self.nodes - 2.5)
        index = cell + to_index(xp, first, self.size - self.nodes)
        below, above = self.values.element(index), self.values.element(index + 1)
        rise = above - below
        most = self.most_bend[step]
        bend = in_order(xp, in_order(xp, self.values.element(index + 2) - above - rise, -most)[1], most)[0]
        value = below + with_slope(xp, place, share, lambda: 1.0) * rise
        # The rise jumps at each node. A path's derivative would miss that, and so is given the jumps' mean rate.
        return value, rise + with_slope(xp, place, xp.zeros_like(place), lambda: bend), bend
