"""Coarse and fine time grids on the same Brownian paths, so that their prices differ by little but their bias."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, HostArray
from gpupricer.fusion import Paths, Table, loop
from gpupricer.methods.timeline import changes
from gpupricer.montecarlo.noise.draws import Draws

# A coarse step is this many fine ones, which Giles (2008) found to be nearly the cheapest ratio.
RATIO = 4


def refined(times: HostArray) -> tuple[HostArray, NDArray[np.intp]]:
    """A finer grid, and its node for each of these times. A dividend's step has no length, and stays whole."""
    nodes = np.cumsum([0, *np.where(np.diff(times) > 0, RATIO, 1)])
    return np.interp(np.arange(nodes[-1] + 1), nodes, times), nodes


def coarsened(kept: NDArray[np.intp]) -> NDArray[np.intp]:
    """The nodes of a coarser grid, which has all of those that must be kept."""
    numbers = np.cumsum([0, *np.ceil(np.diff(kept) / RATIO)])
    return np.asarray(np.interp(np.arange(numbers[-1] + 1), numbers, kept).round(), np.intp)


@dataclass(frozen=True)
class Merging:
    # The fine node at each coarse one.
    nodes: Table
    # For each fine step, the root of its share of its coarse step.
    weight: Table

    @classmethod
    def of(cls, fine_times: HostArray, nodes: NDArray[np.intp]) -> "Merging":
        whole = np.repeat(changes(fine_times[nodes]), [1, *np.diff(nodes)])
        shares = np.divide(changes(fine_times), whole, out=np.ones(len(whole)), where=whole > 0)
        return cls(Table(nodes), Table(np.sqrt(shares)))


@dataclass(frozen=True)
class MergedDraws(Draws):
    fine: Draws
    merging: Merging
    paths: Paths
    factors: int
    # The rows that are jumps, which simply add up.
    added: range

    def start(self) -> Any:
        return self.fine.start()

    def draw(self, state: Any, number: Array) -> tuple[Any, Array]:
        xp, nodes = self.paths.xp, self.merging.nodes

        def add(step: Array, so_far: tuple[Any, Array]) -> tuple[Any, Array]:
            following, normals = self.fine.draw(so_far[0], step)
            scaled = self.merging.weight[step + 1] * normals
            if self.added:
                scaled = xp.stack([(normals if row in self.added else scaled)[row, ...] for row in range(self.factors)])
            return following, so_far[1] + scaled

        return loop(nodes[number], nodes[number + 1], add, (state, xp.stack([self.paths.zero] * self.factors)))

    def weight(self, state: Any) -> Array | None:
        return self.fine.weight(state)
