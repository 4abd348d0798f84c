"""Bermudans with up to three dates, on the host: thresholds by root finding, and two dates in closed form.

A call is priced as the put with spot and strike, and rate and yield, exchanged (McDonald and Schroder, 1998).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.models import Market
from gpupricer.numerics import black, normal_cdf
from gpupricer.numerics.bivariate import bivariate_cdf
from gpupricer.numerics.quadrature import gauss_legendre
from gpupricer.products import Vanilla, exercise_dates, sign_of

# A threshold this far below the strike is never reached.
_NEVER = 1e-12
_MOST_DATES = 3
# The first of three dates is integrated over this many standard deviations each way, beyond which lies 1e-17, in these
# panels.
_FAR, _PANELS = 8.5, 128
# The formulas divide by the vol. At this one they give their limit for 0.
_LEAST_VOL = 1e-10


@dataclass(frozen=True)
class Thresholds:
    """On each date between today and maturity, the spot beyond which to exercise: None if there is none."""

    times: tuple[float, ...]
    boundary: tuple[float | None, ...]


@dataclass(frozen=True)
class _Put:
    """A Bermudan put with a strike of 1. `dates` are always counted from the time of valuation."""

    rate: float
    dividend: float
    vol: float

    def hold(self, spot: HostArray, dates: tuple[float, ...]) -> HostArray:
        """The value if it is not exercised now."""
        first, carry = dates[0], self.rate - self.dividend
        if len(dates) == 1:
            put = black(np, -1.0, spot * math.exp(carry * first), 1.0, self.vol**2 * first)
            return np.asarray(math.exp(-self.rate * first) * put)
        later, total_vol = tuple(date - first for date in dates[1:]), self.vol * math.sqrt(first)
        edge = self._shortfall(spot, _threshold(self, later), first)
        exercised = math.exp(-self.rate * first) * normal_cdf(np, edge)
        exercised -= spot * math.exp(-self.dividend * first) * normal_cdf(np, edge - total_vol)
        if len(dates) == 2:
            last, linked = dates[1], np.array(-math.sqrt(first / dates[1]))
            paid = self._shortfall(spot, 1.0, last)
            in_shares = bivariate_cdf(np, total_vol - edge, paid - self.vol * math.sqrt(last), linked)
            held = math.exp(-self.rate * last) * bivariate_cdf(np, -edge, paid, linked)
            return np.asarray(exercised + held - spot * math.exp(-self.dividend * last) * in_shares)
        normals, weights = gauss_legendre(float(np.clip(edge, -_FAR, _FAR)), _FAR, _PANELS)
        reached = spot * np.exp(carry * first - 0.5 * total_vol**2 + total_vol * normals)
        density = weights * np.exp(-0.5 * normals**2) / math.sqrt(2 * math.pi)
        return np.asarray(exercised + math.exp(-self.rate * first) * (density @ self.hold(reached, later)))

    def _shortfall(self, spot: HostArray, level: float, time: float) -> HostArray:
        """The normal draw below which the spot is under a level at a time."""
        drift = (self.rate - self.dividend - 0.5 * self.vol**2) * time
        return (np.log(level / spot) - drift) / (self.vol * math.sqrt(time))


@lru_cache(maxsize=64)
def _threshold(put: _Put, later: tuple[float, ...]) -> float:
    """The spot below which exercise beats holding on for these later dates."""
    from scipy.optimize import brentq

    def advantage(spot: float) -> float:
        return 1 - spot - float(put.hold(np.array(spot), later))

    # At a rate of 0 the advantage vanishes with the spot, so the search starts where it has digits.
    lowest = _NEVER if put.rate > 0 else 1e-6
    if (put.rate <= 0 and put.dividend >= put.rate) or advantage(lowest) <= 0:
        return _NEVER
    return 1.0 if advantage(1.0) >= 0 else float(brentq(advantage, lowest, 1.0, xtol=1e-15))


def _as_put(product: Vanilla, market: Market[Any]) -> tuple[_Put, float, float]:
    """The put, its spot over its strike, and its strike."""
    spot, rate, dividend, vol = market.flat(product.maturity)
    vol = max(vol, _LEAST_VOL)
    if product.type == "put":
        return _Put(rate, dividend, vol), spot / product.strike, product.strike
    return _Put(dividend, rate, vol), product.strike / spot, spot


def refusal(product: Vanilla, market: Market[Any]) -> str | None:
    if product.exercise != "bermudan" or (exercise_dates(product) > 0).sum() > _MOST_DATES:
        return f"early exercise has a formula only for a Bermudan with up to {_MOST_DATES} exercise_times"
    if market.pillars(product.maturity).size or not product.strike:
        return "the Bermudan formula needs a positive strike and a flat rate, dividend and vol, not a curve"
    put = _as_put(product, market)[0]
    if put.dividend < put.rate < 0:
        return "with this negative rate and dividend the exercise region has two ends"
    return None


def price(product: Vanilla, market: Market[Any], start: float) -> float:
    put, moneyness, strike = _as_put(product, market)
    dates = exercise_dates(product)
    held = float(put.hold(np.array(moneyness), tuple(dates[dates > 0] - start)))
    return strike * max(held, 1 - moneyness if dates[0] == 0 else 0.0, 0.0)


def details(product: Vanilla, market: Market[Any]) -> Thresholds:
    put, dates = _as_put(product, market)[0], exercise_dates(product)
    times = dates[dates > 0][:-1].tolist()
    levels = [_threshold(put, tuple(dates[dates > time] - time)) for time in times]
    boundary = (None if level == _NEVER else product.strike * level ** -sign_of(product) for level in levels)
    return Thresholds(tuple(times), tuple(boundary))
