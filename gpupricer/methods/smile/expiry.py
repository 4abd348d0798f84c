"""The least squares for one expiry: a smooth local vol since the last, which reprices its quotes.

Any local vol gives prices that are free of arbitrage, so quotes that hold one are simply missed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.forward import Period, StrikeGrid
from gpupricer.methods.smile.spline import Spline, spaced_out
from gpupricer.models.local_vol import Quoted, Row
from gpupricer.numerics import black

BASIS_POINT = 1e-4
# Each basis point by which a price past the quotes is over its ceiling costs this much. All of them together cost no
# more than the second figure, so that they cannot outweigh a quote.
_CEILING_PENALTY, _MOST_CEILING_PENALTY = 0.05, 0.2
# The local vol pays the second figure for each unit of its log by which it is over so many times the highest quote or
# forward vol, or under the lowest by that factor.
_RANGE, _RANGE_PENALTY = 4.0, 30.0
# A price or a vega below these shares of the forward says next to nothing of the vol.
_LEAST_PRICE, _LEAST_VEGA = 1e-9, 2e-5
# Slopes of low precision will not do for a quote that is worth less than this share of the forward.
_LEAST_FOR_LOW_PRECISION = 1e-4
# The later expiries that set ceilings.
_LATER_ROWS = 6
# The most quotes in a row whose targets are each solved for on the grid.
_MOST_SOLVED = 48
# The change of vol by which a quote's vega is found.
_VOL_NUDGE = 1e-4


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


def _forward_vol(row: Row, before: Row | None) -> float:
    """At the money. Where the quotes' variance falls, it is the row's own vol."""
    time, total_vol = (before.time, before.total_vol) if before else (0.0, 0.0)
    gain = row.total_vol**2 - total_vol**2
    return float(np.sqrt(gain / (row.time - time) if gain > 0 else row.total_vol**2 / row.time))


class Frame(NamedTuple):
    """What a bump leaves as it was."""

    grid: StrikeGrid
    total_vol: float
    # The quotes that have a knot.
    knotted: list[int]
    ceilings: Ceilings
    # The least and the most of the log vol.
    bounds: HostArray

    @classmethod
    def of(cls, grid: StrikeGrid, rows: Sequence[Row], before: Row | None, knot_spacing: float) -> "Frame":
        """For the first of some rows."""
        row, forward_vol = rows[0], _forward_vol(rows[0], before)
        bounds = np.log([min(row.vols.min(), forward_vol) / _RANGE, max(row.vols.max(), forward_vol) * _RANGE])
        knotted = spaced_out(row.moneyness, row.total_vol, knot_spacing)
        return cls(grid, row.total_vol, knotted, Ceilings.of(row, rows[1:]), bounds)


class Weights(NamedTuple):
    """What a basis point of each quote's miss counts for, which is 0 if it is left out, and what curvature does."""

    quotes: HostArray
    curvature: float


class Expiry:
    """`calls` are those at `start`."""

    def __init__(self, quoted: Quoted, row: Row, frame: Frame, start: float, calls: HostArray) -> None:
        self.row, self.calls, self.frame, self.grid, self._ceilings = row, calls, frame, frame.grid, frame.ceilings
        self.quotes, self.strikes = len(row.vols), np.append(np.exp(row.moneyness), frame.ceilings.strikes)
        self.periods, self._from_today = (periods_between(quoted, time, row.time) for time in (start, 0.0))
        self.net_forward = max(1 - sum(period.drop for period in self._from_today), _LEAST_PRICE)
        self.signs = np.where(self.strikes < self.net_forward, -1.0, 1.0)
        self.spline = Spline(row.moneyness[frame.knotted], frame.total_vol)
        self._basis, self._at_strikes = self.spline.basis(self.grid.moneyness), self.grid.interpolation(self.strikes)

    def out_of_the_money(self, calls: HostArray, is_change: bool = False) -> HostArray:
        """From calls at the nodes, or from changes in them, to the same at the quoted strikes."""
        mean = calls[:, :1] + (0.0 if is_change else self.grid.strikes[0])
        forwards = mean - (0.0 if is_change else self.strikes[:, None])
        return np.asarray(self._at_strikes(calls) - (self.signs < 0)[:, None] * forwards)

    def _at_constant(self, vols: HostArray) -> HostArray:
        """Each quote's price on this very grid, so that most of the grid's error cancels, and all on a flat surface.

        That takes a solve for each, and so a long row with no cash dividends makes do with Black's formula.
        """
        if self.quotes > _MOST_SOLVED and self.net_forward == 1:
            prices = black(np, self.signs[: self.quotes], 1.0, self.strikes[: self.quotes], vols**2 * self.row.time)
        else:
            calls = self.grid.evolved(self.grid.payoff, vols[:, None], self._from_today)
            prices = self.out_of_the_money(calls)[..., 0].diagonal()
        return np.asarray(np.maximum(prices, 0.0) + _LEAST_PRICE)

    @cached_property
    def targets(self) -> HostArray:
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

    def _on_log_prices(self, weights: Weights, prices: HostArray) -> HostArray:
        """A ceiling counts only where it is passed."""
        each = min(_CEILING_PENALTY, _MOST_CEILING_PENALTY / max(len(self._ceilings.strikes), 1))
        of_ceilings = np.where(prices > self.targets, each, 0.0)[self.quotes :]
        return np.asarray(self._per_log * np.append(weights.quotes, of_ceilings))

    def misses(self, at: Misfit) -> HostArray:
        """Of the quotes, in basis points of vol, to first order."""
        return np.asarray(self._per_log * np.log(at.prices / self.targets))[: self.quotes]

    def vols(self, log_vols: HostArray) -> HostArray:
        return np.asarray(np.exp(self._basis @ log_vols)[None, :])

    def misfit(self, log_vols: HostArray, weights: Weights) -> Misfit:
        calls = self.grid.evolved(self.calls, self.vols(log_vols), self.periods)
        prices = np.maximum(self.out_of_the_money(calls)[0, :, 0], 0.0) + _LEAST_PRICE
        misses = self._on_log_prices(weights, prices) * np.log(prices / self.targets)
        penalties = weights.curvature * self.spline.curvatures @ log_vols, _RANGE_PENALTY * self._excess(log_vols)
        return Misfit(np.concatenate([misses, *penalties]), calls, prices)

    def _excess(self, log_vols: HostArray) -> HostArray:
        return np.asarray(log_vols - np.clip(log_vols, *self.frame.bounds))

    def penalty_slopes(self, log_vols: HostArray, weights: Weights) -> HostArray:
        of_range = np.diag(np.where(self._excess(log_vols), _RANGE_PENALTY, 0.0))
        return np.vstack([weights.curvature * self.spline.curvatures, of_range])

    def call_slopes(self, log_vols: HostArray, allow_low_precision: bool = False) -> HostArray:
        low_precision = allow_low_precision and bool(self.targets[: self.quotes].min() > _LEAST_FOR_LOW_PRECISION)
        return self.grid.slopes(self.calls, self.vols(log_vols), self.periods, self._basis, low_precision)

    def miss_slopes(self, at: Misfit, weights: Weights, call_slopes: HostArray) -> HostArray:
        on_prices = self._on_log_prices(weights, at.prices) / at.prices
        return np.asarray(on_prices[:, None] * self.out_of_the_money(call_slopes, is_change=True)[0])

    def quote_slopes(self, weights: Weights) -> HostArray:
        """Of the misses, to the quotes."""
        up, down = (self._at_constant(self.row.vols + size) for size in (_VOL_NUDGE, -_VOL_NUDGE))
        slopes = weights.quotes * self._per_log[: self.quotes] * np.log(down / up) / (2 * _VOL_NUDGE)
        return np.asarray(np.eye(len(self.strikes), self.quotes) * slopes)
