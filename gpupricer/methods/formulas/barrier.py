"""Continuously monitored barriers, by reflection (Reiner and Rubinstein, 1991).

Levels are logs relative to today's spot, mirrored for an up barrier so that the barrier is always below.
The reflected terms are huge powers times tiny tails at low vol, so they are multiplied in logs.
"""

import math
from typing import Any, NamedTuple

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.columns import SIGNS
from gpupricer.methods.formulas.european import option
from gpupricer.models import Market
from gpupricer.numerics import TINY, log_normal_cdf, normal_cdf
from gpupricer.products import Barrier, Touch
from gpupricer.products.barrier import knock_of

_LEAST_VARIANCE = 1e-20
# The series for a negative rate is that of an exponential, and this many terms sum it to the last digit below e^8.
_SERIES_TERMS = 40
# Just inside the range of float64: the largest argument of exp, and the farthest normal tail.
_LARGEST_EXPONENT, _FARTHEST_TAIL = 700.0, 38.0


def refusal(product: Barrier | Touch, market: Market[Any]) -> str | None:
    if product.monitoring != "continuous":
        return "there is a formula only where monitoring is continuous"
    is_flat = not market.pillars(product.maturity).size
    return None if is_flat else "the barrier formula needs a flat rate, dividend and vol, not a curve"


def terms(product: Barrier | Touch, market: Market[Any], start: float) -> tuple[float, ...]:
    """They start with the side and the level of one barrier, or with the levels of two."""
    spot, rate, dividend, vol = market.flat(product.maturity)
    life, knock = product.maturity - start, knock_of(product)
    where = (knock.lower, knock.upper) if knock.is_double else knock.levels[0]
    # A put struck at 0 stands for no option.
    vanilla = (SIGNS[knock.vanilla.type], knock.vanilla.strike) if knock.vanilla else (SIGNS["put"], 0.0)
    payoff = *vanilla, knock.knocks_out, knock.at_hit, knock.if_hit, knock.if_missed
    return *where, *payoff, spot, rate * life, (rate - dividend) * life, max(vol**2 * life, _LEAST_VARIANCE)


class Legs(NamedTuple):
    """The knock-out's value with no rebate, the chance of no hit, and the value of 1 paid at a hit."""

    out: Array
    missed: Array
    hit_value: Array


def value_of(xp: Namespace, legs: Legs, *columns: Array) -> Array:
    """From all but the first two of `terms`, in which `rate`, `carry` and `variance` are totals over the life."""
    sign, strike, is_out, at_hit, if_hit, if_missed, spot, rate, carry, variance = columns
    rest = option(xp, sign, spot, strike, rate, carry, variance) - legs.out
    vanilla = xp.where(is_out > 0, legs.out, xp.where(sign == 0, rest, xp.maximum(rest, 0.0)))
    at_maturity = if_hit * xp.maximum(1 - legs.missed, 0.0) + if_missed * legs.missed
    return vanilla + xp.where(at_hit > 0, at_hit * legs.hit_value, 0.0) + xp.exp(-rate) * at_maturity


def weighted_tail(xp: Namespace, log_weight: Array, x: Array) -> Array:
    return xp.exp(xp.minimum(log_weight + log_normal_cdf(xp, x), _LARGEST_EXPONENT))


def _survives_above(xp: Namespace, level: Array, barrier: Array, drift: Array, variance: Array) -> Array:
    """The chance of ending above a level, itself at or above the barrier, without ever touching the barrier."""
    total_vol = xp.sqrt(variance)
    reflected = weighted_tail(xp, 2 * drift * barrier / variance, (drift - level + 2 * barrier) / total_vol)
    return xp.maximum(normal_cdf(xp, (drift - level) / total_vol) - reflected, 0.0)


def paid_at_hit(
    xp: Namespace, barrier: Array, drift: Array, variance: Array, rate: Array, log_weight: Array = 0.0
) -> Array:
    """The value of 1 paid when the barrier is touched, if that is before maturity, times a weight."""
    total_vol, squared = xp.sqrt(variance), drift * drift + 2 * rate * variance
    root = xp.copysign(xp.sqrt(xp.maximum(squared, 0.0)), drift)
    both = xp.where(drift + root == 0, TINY, drift + root)
    # drift - root is written as -2 rate variance / (drift + root), which does not cancel.
    real = weighted_tail(xp, log_weight + barrier * both / variance, (barrier + root) / total_vol)
    real = real + weighted_tail(xp, log_weight - 2 * rate * barrier / both, (barrier - root) / total_vol)

    # A negative rate can make the root imaginary. Then expand in the moments of the driftless hitting time.
    distance, growth = xp.minimum(-barrier / total_vol, _FARTHEST_TAIL), xp.maximum(-0.5 * squared / variance, 0.0)
    edge = distance * xp.exp(-0.5 * distance * distance) * math.sqrt(2 / math.pi)
    series = moment = 2 * normal_cdf(xp, -distance)
    for order in range(1, _SERIES_TERMS):
        moment = xp.maximum(edge - distance * distance * moment, 0.0) / (2 * order - 1)
        series = series + moment * growth**order * (1 / math.factorial(order))
    tilt = xp.exp(xp.where(squared < 0, log_weight - distance * drift / total_vol, 0.0))
    return xp.where(squared < 0, tilt * series, real)


def price(xp: Namespace, *columns: Array) -> Array:
    """From `terms`."""
    side, level, sign, strike, *_, spot, rate, carry, variance = columns
    barrier, drift = side * xp.log(level / spot), side * (carry - 0.5 * variance)
    forward, discount = spot * xp.exp(carry), xp.exp(-rate)

    def gain_if_surviving_above(lowest: Array) -> Array:
        in_shares = _survives_above(xp, lowest, barrier, drift + side * variance, variance)
        return discount * (forward * in_shares - strike * _survives_above(xp, lowest, barrier, drift, variance))

    # The option that pays away from the barrier, then the other by put-call parity.
    forward_out = gain_if_surviving_above(barrier)
    away = side * gain_if_surviving_above(xp.maximum(side * xp.log(xp.maximum(strike / spot, TINY)), barrier))
    out = xp.where(sign == 0, forward_out, xp.maximum(xp.where(sign == side, away, away - side * forward_out), 0.0))
    missed = _survives_above(xp, barrier, barrier, drift, variance)
    return value_of(xp, Legs(out, missed, paid_at_hit(xp, barrier, drift, variance, rate)), *columns[2:])
