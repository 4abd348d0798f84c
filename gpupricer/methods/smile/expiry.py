"""The least squares for one expiry: a local vol since the last, whose log is linear between the quoted strikes.

Any local vol gives prices that are free of arbitrage, so quotes that hold one are simply missed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.forward import Period, StrikeGrid
from gpupricer.models.local_vol import Quoted, Row
from gpupricer.numerics import black

BASIS_POINT = 1e-4
# Misses are in basis points of vol. Beside them, the log vol pays these for its bends and its slopes, in standard
# deviations.
_FOR_BENDS, _FOR_SLOPES = 0.1, 0.05
# Past the quotes its slope costs this much. So does each basis point by which a price there is over its ceiling.
_FOR_OUTER_SLOPES, _FOR_CEILINGS = 0.5, 0.05
# Past this a miss counts by its size and not its square, so that a bad quote does not drag its neighbours.
ROBUST_SCALE = 1.0
# A price or a vega below these shares of the forward says next to nothing of the vol.
_LEAST_PRICE, _LEAST_VEGA = 1e-9, 2e-5
# Slopes of low precision will not do for a quote that is worth less than this share of the forward.
_LEAST_FOR_LOW_PRECISION = 1e-4
# The later expiries that set ceilings.
_LATER_ROWS = 6
# The change of vol by which a quote's vega is found.
_VOL_NUDGE = 1e-4


def hats(knots: HostArray, at: HostArray) -> HostArray:
    """The weight of each knot in linear interpolation that is flat past the ends, shaped (points, knots)."""
    return np.stack([np.interp(at, knots, own) for own in np.eye(len(knots))], axis=1)


def _rounded_hats(knots: HostArray, nodes: HostArray) -> HostArray:
    """With each corner averaged over a node's two cells. Else a price kinks as the spot takes a knot past a node."""
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    corners, cells = np.diff(slopes, axis=0, prepend=0, append=0), np.gradient(nodes)[:, None]
    rounding = np.maximum(cells - abs(nodes[:, None] - knots), 0.0) ** 3 / (6 * cells**2)
    return np.asarray(hats(knots, nodes) + rounding @ corners)


def periods_between(quoted: Quoted, start: float, end: float) -> list[Period]:
    cash = quoted.cash_dividends
    paid = {time: amount for time, amount in zip(cash.times, cash.values, strict=True) if amount} if cash else {}
    ends = sorted({end, *(time for time in paid if start < time < end)})
    drops = np.array([paid.get(time, 0.0) for time in ends]) / quoted.forward(ends)
    return list(map(Period, np.diff([start, *ends]).tolist(), drops.tolist()))


class Ceilings(NamedTuple):
    """Past an expiry's quotes, the most that options may be worth if the later expiries are to reach their own."""

    strikes: HostArray
    total_vols: HostArray

    @classmethod
    def of(cls, row: Row, later: Sequence[Row]) -> "Ceilings":
        """They leave a later quote about half the share of its variance that time alone would."""
        pairs = [
            (each.moneyness[beyond], each.vols[beyond] * (row.time * each.time) ** 0.25)
            for each in later[:_LATER_ROWS]
            for beyond in [(each.moneyness < row.moneyness[0]) | (each.moneyness > row.moneyness[-1])]
        ]
        moneyness, total_vols = np.hstack([np.empty((2, 0)), *pairs])
        return cls(np.exp(moneyness), total_vols)


class Misfit(NamedTuple):
    # Of each quote, then of each ceiling, and then the penalties.
    residuals: HostArray
    calls: HostArray
    # Out of the money, for the quotes and the ceilings.
    prices: HostArray


class Frame(NamedTuple):
    """What a bump leaves as it was."""

    grid: StrikeGrid
    # An outer knot lies this far past each end of the quotes.
    reach: float
    ceilings: Ceilings


class Expiry:
    """`calls` are those at `start`."""

    def __init__(self, quoted: Quoted, row: Row, frame: Frame, start: float, calls: HostArray) -> None:
        self.row, self.calls, (self.grid, reach, self._ceilings) = row, calls, frame
        self.quotes, self.strikes = len(row.vols), np.append(np.exp(row.moneyness), frame.ceilings.strikes)
        self.periods, self._from_today = (periods_between(quoted, time, row.time) for time in (start, 0.0))
        self.net_forward = max(1 - sum(period.drop for period in self._from_today), _LEAST_PRICE)
        self.signs = np.where(self.strikes < self.net_forward, -1.0, 1.0)
        self.knots = np.concatenate([row.moneyness[:1] - reach, row.moneyness, row.moneyness[-1:] + reach])
        self._basis = _rounded_hats(self.knots, self.grid.moneyness)
        gaps = np.diff(self.knots)[:, None] / reach
        slopes = np.diff(np.eye(len(self.knots)), axis=0) / gaps
        bends = np.diff(slopes, axis=0) / np.sqrt(0.5 * (gaps[1:] + gaps[:-1]))
        self._penalties = np.vstack(
            [_FOR_BENDS * bends, _FOR_SLOPES * slopes * gaps**0.5, _FOR_OUTER_SLOPES * slopes[[0, -1]]]
        )

    def out_of_the_money(self, calls: HostArray, is_change: bool = False) -> HostArray:
        """From calls at the nodes, or from changes in them, to the same at the quoted strikes."""
        mean = calls[:, :1] + (0.0 if is_change else self.grid.strikes[0])
        forwards = mean - (0.0 if is_change else self.strikes[:, None])
        return np.asarray(self.grid.at(calls, self.strikes) - (self.signs < 0)[:, None] * forwards)

    def _at_constant(self, vols: HostArray) -> HostArray:
        calls = self.grid.evolved(self.grid.payoff, vols[:, None], self._from_today)
        return np.maximum(self.out_of_the_money(calls)[..., 0].diagonal(), 0.0) + _LEAST_PRICE

    @cached_property
    def targets(self) -> HostArray:
        """Each quote's price on this very grid, so that most of the grid's error cancels, and all on a flat surface."""
        ceilings = black(
            np, self.signs[self.quotes :], self.net_forward, self._ceilings.strikes, self._ceilings.total_vols**2
        )
        return np.append(self._at_constant(self.row.vols), ceilings + _LEAST_PRICE)

    @cached_property
    def _per_log(self) -> HostArray:
        """Basis points of vol for each unit of the log price, in which a far quote is nearly linear."""
        root, total_vol = self.row.time**0.5, np.append(self.row.vols * self.row.time**0.5, self._ceilings.total_vols)
        distance = np.log(self.strikes / self.net_forward) / total_vol + total_vol / 2
        vegas = root * (self.strikes * np.exp(-0.5 * distance**2) / np.sqrt(2 * np.pi) + _LEAST_VEGA)
        return np.asarray(self.targets / (vegas * BASIS_POINT))

    def _weights(self, prices: HostArray) -> HostArray:
        """On the log prices. A ceiling counts only where it is passed."""
        return np.asarray(
            self._per_log * np.append(np.ones(self.quotes), _FOR_CEILINGS * (prices > self.targets)[self.quotes :])
        )

    def vols(self, log_vols: HostArray) -> HostArray:
        return np.asarray(np.exp(self._basis @ log_vols)[None, :])

    def misfit(self, log_vols: HostArray) -> Misfit:
        calls = self.grid.evolved(self.calls, self.vols(log_vols), self.periods)
        prices = np.maximum(self.out_of_the_money(calls)[0, :, 0], 0.0) + _LEAST_PRICE
        misses = self._weights(prices) * np.log(prices / self.targets)
        return Misfit(np.concatenate([misses, self._penalties @ log_vols]), calls, prices)

    def call_slopes(self, log_vols: HostArray, allow_low_precision: bool = False) -> HostArray:
        low_precision = allow_low_precision and bool(self.targets[: self.quotes].min() > _LEAST_FOR_LOW_PRECISION)
        return self.grid.slopes(self.calls, self.vols(log_vols), self.periods, self._basis, low_precision)

    def miss_slopes(self, at: Misfit, call_slopes: HostArray) -> HostArray:
        return np.asarray(
            (self._weights(at.prices) / at.prices)[:, None] * self.out_of_the_money(call_slopes, is_change=True)[0]
        )

    def jacobian(self, at: Misfit, call_slopes: HostArray) -> HostArray:
        return np.vstack([self.miss_slopes(at, call_slopes), self._penalties])

    def quote_slopes(self) -> HostArray:
        """Of the misses, to the quotes."""
        up, down = (self._at_constant(self.row.vols + size) for size in (_VOL_NUDGE, -_VOL_NUDGE))
        slopes = self._per_log[: self.quotes] * np.log(down / up) / (2 * _VOL_NUDGE)
        return np.asarray(np.eye(len(self.strikes), self.quotes) * slopes)
