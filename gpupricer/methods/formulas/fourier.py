"""Europeans with Heston's variance, with jumps, or with both. On the host.

The price at the expected variance is Black's, or Merton's series. Lewis's (2001) Fourier integral adds the rest.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.curve import accrued
from gpupricer.errors import InputError
from gpupricer.methods.columns import SIGNS
from gpupricer.methods.formulas import european
from gpupricer.models.heston import HestonMarket, Variance
from gpupricer.models.market import Jumps, Market
from gpupricer.numerics.quadrature import gauss_legendre
from gpupricer.products import Digital, Vanilla

_TOLERANCE = 1e-13
_MOST_PANELS = 2**14
# An octave that needs more panels only oscillates. It is left out if the one before it added less than this.
_NEGLIGIBLE = 1e-8
# The series takes the counts of jumps within so many standard deviations of their mean, up to so many either side.
_STD_DEVS, _MOST_TERMS = 12, 10**6


def of_lognormal(variance: Any, u: HostArray) -> HostArray:
    """The characteristic function E (S / F)^(i u + 1/2). Those of independent parts multiply."""
    return np.asarray(np.exp(-0.5 * variance * (u * u + 0.25)))


def of_jumps(jumps: Jumps, life: float | HostArray, u: HostArray) -> NDArray[Any]:
    return np.asarray(np.exp(life * jumps.log_moment(0.5 + 1j * u)))


def of_heston(model: Variance, life: float | HostArray, u: HostArray) -> NDArray[Any]:
    """In the form that keeps to one branch of the log and never divides by xi."""
    size, drag = u * u + 0.25, model.kappa - model.rho * model.xi * (0.5 + 1j * u)
    # drag^2 + xi^2 size, with the terms in u^2 collected, since they cancel as rho nears 1 or -1.
    root = np.sqrt(drag.real**2 + model.xi**2 * (0.25 + (1 - model.rho**2) * u * u) + 2j * drag.real * drag.imag)
    memory = -np.expm1(-root * life) / root
    exponent = -model.v0 * size * memory / (drag * memory + 1 + np.exp(-root * life))
    y = -0.5 * model.xi**2 * size * memory / (drag + root)
    # log(1 + y) / y, by its series where y is small enough for the log to lose digits.
    log_ratio = np.where(abs(y) < 1e-3, 1 - y * (1 / 2 - y * (1 / 3 - y * (1 / 4 - y / 5))), np.log(1 + y) / y)
    return np.asarray(np.exp(exponent + model.kappa * model.theta * size / (drag + root) * (memory * log_ratio - life)))


def _integral(integrand: Callable[[HostArray], NDArray[Any]]) -> float:
    """The real part over (0, infinity), an octave at a time, each refined until it settles."""
    total, low, high, last_octave = 0.0, 0.0, 0.5, math.inf
    while True:
        panels, previous = 1, math.inf
        while True:
            nodes, weights = gauss_legendre(low, high, panels)
            values = integrand(nodes)
            if not abs((part := float(weights @ values.real)) - previous) > _TOLERANCE:
                break
            panels, previous = 2 * panels, part
            if panels > _MOST_PANELS:
                if abs(last_octave) < _NEGLIGIBLE:
                    return total
                raise InputError("the Fourier integral does not settle for this xi, rho and maturity: use method mc")
        total, low, high, last_octave = total + part, high, 2 * high, part
        if not weights @ abs(values) > _TOLERANCE and low > 1:
            return total


def _merton_series(sign: float, moneyness: float, variance: float, jumps: Jumps, life: float) -> tuple[float, float]:
    """Merton's series: the chance of ending in the money, and that with the spot as the numeraire."""
    from scipy.special import gammaln, xlogy

    growth = jumps.mean + 0.5 * jumps.vol**2

    def chance(expected: float, lead: float) -> float:
        reach = _STD_DEVS * (math.sqrt(expected) + 2)
        if reach > _MOST_TERMS:
            raise InputError("jump_intensity, jump_mean and jump_vol are too large for the series: lower them")
        counts = np.arange(max(math.floor(expected - reach), 0), expected + reach)
        weights = np.exp(xlogy(counts, expected) - expected - gammaln(counts + 1))
        variances = variance + counts * jumps.vol**2
        carry = moneyness + counts * growth - jumps.compensator * life + lead * variances
        return float(weights @ european.digital(np, sign, np.ones(1), 1.0, 0.0, carry, variances) / weights.sum())

    return chance(jumps.intensity * life, 0.0), chance(jumps.intensity * life * math.exp(growth), 1.0)


def price(product: Vanilla | Digital, market: Market[Any], start: float, *, digital: bool) -> float:
    life, spot, strike, sign = product.maturity - start, market.first("spot"), product.strike, SIGNS[product.type]
    rate, dividend = market.accrued(start, product.maturity)
    carry, jumps = rate - dividend, market.jumps and Jumps(*np.ravel(market.jumps).tolist())
    # Heston's variance starts afresh at `start`, and a curve of vols is read from there on.
    model = market.variances[0] if isinstance(market, HestonMarket) else None
    variance = float(model.expected(life)) if model else accrued(market.first("vol"), start, product.maturity, power=2)
    formula = european.digital if digital else european.option
    known = float(formula(np, *np.array([sign, spot, strike, rate, carry, variance])))
    if not (sign and strike):
        return known
    moneyness = math.log(spot / strike) + carry
    if jumps:
        in_cash, in_shares = _merton_series(sign, moneyness, variance, jumps, life)
        known = math.exp(-rate) * (in_cash if digital else sign * strike * (math.exp(moneyness) * in_shares - in_cash))
    if not (model and model.xi and variance):
        return max(known, 0.0)

    def integrand(u: HostArray) -> NDArray[Any]:
        excess = of_heston(model, life, u) - of_lognormal(variance, u)
        payoff = (sign * (0.5 - 1j * u) if digital else -1) * (of_jumps(jumps, life, u) if jumps else 1)
        return np.asarray(np.exp(1j * u * moneyness) * excess * payoff / (u * u + 0.25))

    scale = math.exp(0.5 * moneyness - rate) / math.pi * (1.0 if digital else strike)
    return max(known + scale * _integral(integrand), 0.0)
