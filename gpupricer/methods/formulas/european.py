"""Options on one lognormal quantity: vanillas, digitals and geometric Asians."""

from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.curve import accrued
from gpupricer.methods.averaging import Averaging
from gpupricer.methods.law import Law, market_grid
from gpupricer.models import Market
from gpupricer.numerics import TINY, black, normal_cdf
from gpupricer.products import Asian, Digital, Vanilla, event_dates

# A forward is given the sign 0.
SIGNS = {"call": 1.0, "put": -1.0, "forward": 0.0}


def terminal_terms(product: Vanilla | Digital, market: Market[Any], start: float) -> tuple[float, ...]:
    maturity = product.maturity
    rate, dividend = accrued(market.model.rate, start, maturity), accrued(market.first("dividend"), start, maturity)
    variance = accrued(market.first("vol"), start, maturity, power=2)
    return SIGNS[product.type], market.first("spot"), product.strike, rate, rate - dividend, variance


def asian_refusal(product: Asian, market: Market[Any]) -> str | None:
    return None if product.average == "geometric" else "there is a formula only where the average is geometric"


def geometric_asian_terms(product: Asian, market: Market[Any], start: float) -> tuple[float, ...]:
    law = Law.of(market, market_grid(market, event_dates(product), product.maturity), start)
    taken, given, variance = Averaging.of(product, law).geometric_exchange(product.strike)
    return SIGNS[product.type], taken, given, accrued(market.model.rate, start, product.maturity), 0.0, variance


def option(
    xp: Namespace, sign: Array, level: Array, strike: Array, rate: Array, carry: Array, variance: Array
) -> Array:
    """Black's price. `rate`, `carry` and `variance` are totals over the option's life."""
    forward = level * xp.exp(carry)
    return xp.exp(-rate) * xp.where(sign == 0, forward - strike, black(xp, sign, forward, strike, variance))


def digital(
    xp: Namespace, sign: Array, level: Array, strike: Array, rate: Array, carry: Array, variance: Array
) -> Array:
    lead = sign * (xp.log(level / xp.maximum(strike, TINY * level)) + carry - 0.5 * variance)
    chance = normal_cdf(xp, lead / xp.sqrt(xp.maximum(variance, TINY)))
    # A spot that is certain to end on the strike is neither above nor below it.
    return xp.exp(-rate) * xp.where((variance <= 0) & (lead == 0), 0.0, chance)
