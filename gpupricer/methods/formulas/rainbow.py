"""The best and the worst of two assets (Stulz, 1982), and bounds on the best of any number."""

from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.columns import SIGNS
from gpupricer.methods.timeline import Timeline, market_grid
from gpupricer.models import Market
from gpupricer.numerics import TINY, black
from gpupricer.numerics.bivariate import bivariate_cdf
from gpupricer.products import BestOf, Exercisable


def refusal(product: Exercisable, market: Market[Any]) -> str | None:
    return None if market.assets == 2 else f"the formula is for 2 assets, and spot has {market.assets}"


def terms(product: Exercisable, market: Market[Any], start: float) -> tuple[float, ...]:
    timeline = Timeline.of(market, market_grid(market, [], product.maturity), start)
    total_vols = np.sqrt(timeline.variance.sum(axis=0))
    # Vols that change at different times lower the correlation of the totals.
    overlap = np.sqrt(timeline.variance).prod(axis=1).sum() / total_vols.prod() if total_vols.all() else 1.0
    discount = timeline.discount[-1]
    correlation = timeline.correlation[0, 1] * overlap
    return SIGNS[product.type], discount * product.strike, *discount * timeline.forward[-1], *total_vols, correlation


def price(xp: Namespace, *columns: Array, best: bool) -> Array:
    """From `terms`, in which the strike and the two forwards are discounted to today."""
    sign, strike, first, second, first_total_vol, second_total_vol, correlation = columns
    assets = [(first, xp.maximum(first_total_vol, TINY)), (second, xp.maximum(second_total_vol, TINY))]
    apart = 2 * (1 - correlation) * first_total_vol * second_total_vol
    ratio_variance = (first_total_vol - second_total_vol) ** 2 + apart
    ratio_total_vol = xp.sqrt(xp.maximum(ratio_variance, TINY))
    call, below = -strike, []
    for (forward, total_vol), (other, other_total_vol) in (assets, assets[::-1]):
        in_the_money = xp.log(forward / xp.maximum(strike, TINY * forward)) / total_vol + 0.5 * total_vol
        ahead = xp.log(forward / other) / ratio_total_vol + 0.5 * ratio_total_vol
        linked = (total_vol - correlation * other_total_vol) / ratio_total_vol
        call = call + forward * bivariate_cdf(xp, in_the_money, ahead, linked)
        below.append(total_vol - in_the_money)
    call = call + strike * bivariate_cdf(xp, below[0], below[1], correlation)
    mean = second + black(xp, 1.0, first, second, ratio_variance)
    if not best:
        call = sum(black(xp, 1.0, forward, strike, total_vol**2) for forward, total_vol in assets) - call
        mean = first + second - mean
    return xp.where(sign == 0, mean - strike, xp.maximum(xp.where(sign > 0, call, call - (mean - strike)), 0.0))


def best_of_bounds(product: BestOf, market: Market[Any]) -> tuple[float, float]:
    maturity = product.maturity
    forwards, variances = market.spots * np.exp(market.carry(maturity)), market.variance(maturity)
    calls, puts = (black(np, sign, forwards, product.strike, variances) for sign in (1.0, -1.0))
    # The put is at least what is left of the strike once every asset has been bought.
    least_put = max(product.strike - forwards.sum(), 0.0)
    low, high = {
        "call": (calls.max(), calls.sum()),
        "put": (least_put, puts.min()),
        "forward": (forwards.max() - product.strike, calls.sum() - least_put),
    }[product.type]
    return float(market.discount(maturity) * low), float(market.discount(maturity) * high)
