"""European options valued along a path: the controls, floors and regressors of other claims."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, rows
from gpupricer.montecarlo.path import MAX_CONTROLS
from gpupricer.numerics import TINY, approximate_time_value, black, time_value
from gpupricer.products.base import intrinsic


class Valuation(NamedTuple):
    """Discounted to today, and shaped (options, paths)."""

    value: Array
    time_value: Array


@dataclass(frozen=True)
class Europeans:
    """Calls or puts on several underlyings, with constants shaped (options, 1) and discounted to today."""

    type: str
    forward: Array
    strike: float
    log_moneyness: Array
    # Black's price today, which is their mean wherever the underlyings are lognormal.
    price: Array

    @classmethod
    def of(cls, type: str, forward: HostArray, strike: float, variance: HostArray, discount: float) -> "Europeans":
        """For a forward, which has no optionality to follow, calls stand in."""
        forward, strike = discount * forward[:, None], discount * strike
        price = black(np, -1.0 if type == "put" else 1.0, forward, strike, variance[:, None])
        log_moneyness = np.log(forward / np.maximum(strike, TINY * forward))
        return cls("put" if type == "put" else "call", forward, float(strike), log_moneyness, price)

    def at_maturity(self, xp: Namespace, growth: Array) -> Array:
        return intrinsic(xp, self.type, self.forward * growth, self.strike)

    def approximately(self, xp: Namespace, log_return: Array, growth: Array, total_vol: Array) -> Valuation:
        """To seven digits, which is all that a decision to exercise needs."""
        extra = approximate_time_value(
            xp, self.forward * growth, self.strike, self.log_moneyness + log_return, total_vol
        )
        return Valuation(self.at_maturity(xp, growth) + extra, extra)

    def gain(self, xp: Namespace, log_return: Array, total_vol: Array) -> Array:
        """The exact value less today's, for a control."""
        growth = xp.exp(log_return)
        extra = time_value(xp, self.forward * growth, self.strike, self.log_moneyness + log_return, total_vol)
        return self.at_maturity(xp, growth) + extra - self.price


def as_controls(xp: Namespace, gains: Array, most: int = MAX_CONTROLS) -> list[Array]:
    """One for each asset, or their sum if that would be too many."""
    return rows(gains) if gains.shape[0] <= most else [xp.sum(gains, axis=0)]


def lognormal_snapshot(xp: Namespace, log_return: Array, total_vol: Array) -> tuple[Array, Array]:
    """The arguments of `Europeans.gain`, with a value of each for every path."""
    return log_return, xp.broadcast_to(total_vol, log_return.shape)
