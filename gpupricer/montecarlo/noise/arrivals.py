"""How many jumps each step has. Counts are drawn with the noise, so that every market and every grid has the same.

After the spots' own normals come a row of counts for each asset, and then the sums of that many normals. A market whose
intensity is not the one that was drawn weighs each path by a likelihood ratio, since a count has no derivative.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace, rows, total
from gpupricer.fusion import Table, frozen
from gpupricer.methods.timeline import Timeline, changes
from gpupricer.models import Market
from gpupricer.montecarlo.noise.draws import Draws
from gpupricer.montecarlo.path import Jumped
from gpupricer.numerics import TINY

# No step expects more jumps than this, which keeps its table short.
_MOST_EXPECTED = 8
# The counts that are tried, and the chance below which one is left out. A table's length is a multiple of the last
# figure, so that few kernels are needed.
_COUNTS, _NEVER, _LEVELS_AT_ONCE = 256, 1e-11, 4
# No normal reaches this.
_OUT_OF_REACH = 1e3
# A likelihood ratio needs jumps to weigh, so paths for derivatives expect at least this many.
_FEWEST_WEIGHED = 0.1


def arrival_steps(market: Market[Any], maturity: float) -> int:
    jumps = market.jumps
    return max(math.ceil(jumps.intensity.max() * maturity / _MOST_EXPECTED), 1) if jumps else 1


@dataclass(frozen=True)
class Arrivals:
    # Shaped (assets, 1).
    intensity: Array
    # For each step, shaped (levels, assets, 1). The count is the number of these that its normal is above.
    levels: Table
    # Whether markets may have other intensities.
    is_weighed: bool

    @classmethod
    def of(cls, timeline: Timeline, is_weighed: bool = False) -> "Arrivals | None":
        if timeline.jumps is None:
            return None
        from scipy.special import ndtri, pdtrc

        least = _FEWEST_WEIGHED / (timeline.times[-1] * timeline.assets) if is_weighed else 0.0
        intensity = np.maximum(timeline.jumps.intensity, least)
        expected = np.outer(changes(timeline.times), intensity)
        count = np.count_nonzero(pdtrc(np.arange(_COUNTS), expected.max()) > _NEVER)
        counts = np.arange(_LEVELS_AT_ONCE * max(math.ceil(count / _LEVELS_AT_ONCE), 1))
        levels = np.clip(-ndtri(pdtrc(counts[:, None], expected[:, None])), -_OUT_OF_REACH, _OUT_OF_REACH)
        return cls(intensity[:, None], Table(levels[..., None]), is_weighed)

    @property
    def own_rows(self) -> range:
        return range(assets := self.intensity.shape[0], 3 * assets)

    def likelihood(self, xp: Namespace, jumped: Jumped) -> Array:
        """Of a step's counts in a market, over that as they were drawn. Its slope holds at an intensity of 0."""
        drawn = frozen(xp, self.intensity)
        ratio = jumped.intensity / drawn
        of_others = xp.maximum(jumped.count - 1, 0.0) * xp.log(xp.maximum(ratio, TINY))
        each = xp.where(frozen(xp, jumped.count > 0), ratio, 1.0) * xp.exp(
            of_others + (drawn - jumped.intensity) * jumped.years
        )
        return math.prod(rows(each))


@dataclass(frozen=True)
class ArrivalDraws(Draws):
    plain: Draws
    arrivals: Arrivals
    xp: Namespace

    def start(self) -> Any:
        return self.plain.start()

    def draw(self, state: Any, number: Array) -> tuple[Any, Array]:
        xp, (state, normals), assets = self.xp, self.plain.draw(state, number), self.arrivals.own_rows.start
        spots, picks, sizes = (normals[part * assets : (part + 1) * assets, :] for part in range(3))
        counts = total(xp.astype(picks > level, normals.dtype) for level in rows(self.arrivals.levels[number + 1]))
        others = [normals[3 * assets :, :]] if normals.shape[0] > 3 * assets else []
        return state, xp.concat([spots, counts, xp.sqrt(counts) * sizes, *others])

    def weight(self, state: Any) -> Array | None:
        return self.plain.weight(state)
