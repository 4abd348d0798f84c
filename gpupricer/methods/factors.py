"""What the tree and quantization share: the trades they take, and the market in independent factors."""

from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.methods.base import Trade, not_in_table
from gpupricer.models import Market
from gpupricer.numerics import correlation_factor
from gpupricer.products import Exercisable, exercise_dates

# The root of the rounding error that a singular correlation leaves in its zero eigenvalues.
_IDLE_LOADING = 1e-7


def grid_refusal(trade: Trade) -> str | None:
    """They need only a payout on the day's spots, and normal log returns."""
    market = trade.market
    if not (isinstance(trade.product, Exercisable) and market.is_lognormal):
        return not_in_table(trade)
    if market.assets > 1 and any(isinstance(vol, Curve) for vol in market.each("vol")):
        return "with several assets it needs each vol to be flat, not a curve"
    return None


def may_exercise_today(option: Exercisable) -> bool:
    return bool(option.exercise == "american" or exercise_dates(option)[0] == 0)


def variance_clock(market: Market[Any], times: HostArray) -> HostArray:
    """The share of the variance from the first time to the last that has passed at each. Time, if there is none."""
    variance = np.maximum.accumulate(market.variance(times).sum(axis=1))
    passed = variance - variance[0] if variance[-1] > variance[0] else times - times[0]
    return np.asarray(passed / passed[-1])


def loadings(market: Market[Any], start: float, maturity: float) -> HostArray:
    """Shaped (assets, factors): each log return up to maturity, per unit of independent standard normals.

    A factor that a singular correlation leaves with nothing to do is dropped.
    """
    factor = correlation_factor(market.correlation)
    total_vols = np.sqrt(np.maximum(np.diff(market.variance([start, maturity]), axis=0)[0], 0.0))
    return np.asarray(total_vols[:, None] * factor[:, abs(factor).max(axis=0) > _IDLE_LOADING])
