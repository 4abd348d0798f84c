"""Options on one lognormal quantity: vanillas, digitals and geometric Asians."""

from typing import Any, NamedTuple

from gpupricer.arrays import Array, Namespace
from gpupricer.curve import accrued
from gpupricer.methods.averaging import Averaging
from gpupricer.methods.columns import SIGNS, Columns
from gpupricer.methods.timeline import Timeline, market_grid
from gpupricer.models import Market
from gpupricer.numerics import TINY, black, normal_cdf, normal_pdf
from gpupricer.products import Asian, Digital, Vanilla, event_dates


def terminal_terms(product: Vanilla | Digital, market: Market[Any], start: float) -> tuple[float, ...]:
    maturity = product.maturity
    rate, dividend = market.accrued(start, maturity)
    variance = accrued(market.first("vol"), start, maturity, power=2)
    return SIGNS[product.type], market.first("spot"), product.strike, rate, rate - dividend, variance


def asian_refusal(product: Asian, market: Market[Any]) -> str | None:
    return None if product.average == "geometric" else "there is a formula only where the average is geometric"


def geometric_asian_terms(product: Asian, market: Market[Any], start: float) -> tuple[float, ...]:
    timeline = Timeline.of(market, market_grid(market, event_dates(product), product.maturity), start)
    taken, given, variance = Averaging.of(product, timeline).geometric_exchange(product.strike)
    return SIGNS[product.type], taken, given, market.accrued(start, product.maturity)[0], 0.0, variance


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


class _BlackTerms(NamedTuple):
    """What the Greeks of a flat trade are made of. `low` and `high` are d2 and d1."""

    discount: Array
    total_vol: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, xp: Namespace, trades: Columns) -> "_BlackTerms":
        total_vol, carry = trades.vol * xp.sqrt(trades.maturity), (trades.rate - trades.dividend) * trades.maturity
        low = (xp.log(trades.spot / trades.strike) + carry) / total_vol - 0.5 * total_vol
        return cls(xp.exp(-trades.rate * trades.maturity), total_vol, low, low + total_vol)


def flat_terms(trades: Columns) -> tuple[Array, ...]:
    """As `terminal_terms`, to the bit."""
    rate, dividend = trades.rate * trades.maturity, trades.dividend * trades.maturity
    return trades.sign, trades.spot, trades.strike, rate, rate - dividend, trades.vol * trades.vol * trades.maturity


def _greeks(trades: Columns, price: Array, delta: Array, gamma: Array) -> list[Array]:
    """Whatever a European pays, its other Greeks follow from these."""
    _, spot, _, maturity, rate, dividend, vol, holds_forward = trades
    theta = rate * price - (rate - dividend) * spot * delta - 0.5 * (vol * spot) ** 2 * gamma
    vega, rho = vol * maturity * spot * spot * gamma, maturity * ((1 - holds_forward) * spot * delta - price)
    return [delta, gamma, vega, rho, theta]


def option_greeks(xp: Namespace, trades: Columns, price: Array) -> list[Array]:
    """Not finite at a vol of 0."""
    (_, total_vol, _, high), kept = _BlackTerms.of(xp, trades), xp.exp(-trades.dividend * trades.maturity)
    delta = xp.where(trades.sign == 0, kept, kept * trades.sign * normal_cdf(xp, trades.sign * high))
    return _greeks(trades, price, delta, xp.abs(trades.sign) * kept * normal_pdf(xp, high) / (trades.spot * total_vol))


def digital_greeks(xp: Namespace, trades: Columns, price: Array) -> list[Array]:
    discount, total_vol, low, high = _BlackTerms.of(xp, trades)
    delta = trades.sign * discount * normal_pdf(xp, low) / (trades.spot * total_vol)
    return _greeks(trades, price, delta, -delta * high / (trades.spot * total_vol))
