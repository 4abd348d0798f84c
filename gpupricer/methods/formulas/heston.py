"""Europeans under Heston, by Lewis's (2001) Fourier integral with Black-Scholes taken out of it. On the host."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.methods.columns import SIGNS
from gpupricer.methods.formulas import european
from gpupricer.models.heston import HestonMarket, Variance
from gpupricer.numerics.quadrature import gauss_legendre
from gpupricer.products import Digital, Vanilla

_TOLERANCE = 1e-13
_MOST_PANELS = 2**14
# An octave that needs more panels only oscillates. It is left out if the one before it added less than this.
_NEGLIGIBLE = 1e-8


def characteristic(model: Variance, life: float | HostArray, u: HostArray) -> NDArray[Any]:
    """E (S / F)^(i u + 1/2), in the form that keeps to one branch of the log and never divides by xi."""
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


def price(product: Vanilla | Digital, market: HestonMarket, start: float, *, digital: bool) -> float:
    [model] = market.variances
    life, spot, strike = product.maturity - start, market.first("spot"), product.strike
    rate, dividend = market.accrued(start, product.maturity)
    carry = rate - dividend
    variance, sign = float(market.variance(life)[0]), SIGNS[product.type]
    formula = european.digital if digital else european.option
    lognormal = float(formula(np, *np.array([sign, spot, strike, rate, carry, variance])))
    if not (model.xi and sign and strike and variance):
        return lognormal
    moneyness = math.log(spot / strike) + carry

    def integrand(u: HostArray) -> NDArray[Any]:
        excess = characteristic(model, life, u) - np.exp(-0.5 * variance * (u * u + 0.25))
        payoff = sign * (0.5 - 1j * u) if digital else -1
        return np.asarray(np.exp(1j * u * moneyness) * excess * payoff / (u * u + 0.25))

    scale = math.exp(0.5 * moneyness - rate) / math.pi * (1.0 if digital else strike)
    return max(lognormal + scale * _integral(integrand), 0.0)
