"""True values for the Asians that we can only simulate."""

from itertools import pairwise
from typing import Any

import numpy as np
import QuantLib as ql
from scipy.integrate import solve_ivp

from bench.peers.quantlib import DAYS, TODAY, date, flat


def discrete_arithmetic(trade: dict[str, Any]) -> float:
    """By QuantLib's engine for Choi's quadrature."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if trade["type"] == "put" else ql.Option.Call, trade["strike"])
    fixings = [date(trade["maturity"] * (at + 1) / trade["fixings"]) for at in range(trade["fixings"])]
    spot, rate, dividend = ql.QuoteHandle(ql.SimpleQuote(trade["spot"])), flat(trade["rate"]), flat(trade["dividend"])
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), trade["vol"], DAYS))
    exercise = ql.EuropeanExercise(fixings[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise)
    option.setPricingEngine(ql.ChoiAsianEngine(ql.BlackScholesMertonProcess(spot, dividend, rate, vol), 30.0))
    return option.NPV()


def geometric_under_heston(trade: dict[str, Any]) -> float:
    """By Lewis's integral. The log average is a weighted sum of log returns, so its moments solve a Riccati equation.

    QuantLib sums a series for them, which diverges where kappa x maturity is large.
    """
    v0, kappa, theta, xi, rho = (trade[name] for name in ("v0", "kappa", "theta", "xi", "rho"))
    maturity, count, strike = trade["maturity"], trade.get("fixings"), trade["strike"]
    nodes, weights = np.polynomial.legendre.leggauss(2000)
    reach = 150 / (min(v0, theta) * maturity) ** 0.5
    frequencies, weights = reach * ((nodes + 1) / 2) ** 2, weights * reach * (nodes + 1) / 2
    powers = np.append(0.5 + 1j * frequencies, 1.0)

    def slopes(to_go: float, state: Any, period: int) -> Any:
        exposure, of_variance = powers * ((period + 1) / count if count else to_go / maturity), state[len(powers) :]
        drag = rho * xi * exposure - kappa + 0.5 * xi**2 * of_variance
        of_level = (trade["rate"] - trade["dividend"]) * exposure + kappa * theta * of_variance
        return np.concatenate([of_level, 0.5 * exposure * (exposure - 1) + drag * of_variance])

    state, ends = np.zeros(2 * len(powers), complex), np.linspace(0, maturity, (count or 1) + 1)
    for period, span in enumerate(pairwise(ends)):
        state = solve_ivp(slopes, span, state, args=(period,), t_eval=span[1:], rtol=1e-8, atol=1e-10).y[:, -1]
    *moments, mean = (trade["spot"] / strike) ** powers * np.exp(state[: len(powers)] + v0 * state[len(powers) :])
    capped = weights @ (np.real(moments) / (frequencies**2 + 0.25)) / np.pi
    return float(np.exp(-trade["rate"] * maturity) * strike * ((1 if trade["type"] == "put" else mean.real) - capped))
