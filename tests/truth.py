"""Independent formulas, written with SciPy and none of the package, and the test of a sampled figure."""

import math

from scipy.special import ndtr

SIGMAS = 4.0


def assert_within_error(result, truth, bias=0.0):
    assert result.stderr > 0
    assert abs(result.price - truth) <= SIGMAS * result.stderr + bias, (result, truth)


def black_scholes(type, spot, strike, maturity, vol, rate, dividend=0.0):
    sign, deviation = 1 if type == "call" else -1, vol * math.sqrt(maturity)
    d1 = (math.log(spot / strike) + (rate - dividend) * maturity) / deviation + deviation / 2
    prepaid, cost = spot * math.exp(-dividend * maturity), strike * math.exp(-rate * maturity)
    return sign * (prepaid * ndtr(sign * d1) - cost * ndtr(sign * (d1 - deviation)))


def call_greeks(spot, strike, maturity, vol, rate, dividend):
    deviation = vol * math.sqrt(maturity)
    d1 = (math.log(spot / strike) + (rate - dividend) * maturity) / deviation + deviation / 2
    held, paid = math.exp(-dividend * maturity), strike * math.exp(-rate * maturity) * ndtr(d1 - deviation)
    density = held * math.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi)
    return {
        "delta": held * ndtr(d1),
        "gamma": density / (spot * deviation),
        "vega": spot * density * math.sqrt(maturity),
        "rho": maturity * paid,
        "theta": -spot * density * vol / (2 * math.sqrt(maturity)) + dividend * spot * held * ndtr(d1) - rate * paid,
    }


def exchange_greeks(spots, vols, correlation, maturity):
    """Margrabe's option to take the first asset for the second, with no dividends."""
    vol = math.sqrt(vols[0] ** 2 + vols[1] ** 2 - 2 * correlation * vols[0] * vols[1])
    one = call_greeks(spots[0], spots[1], maturity, vol, 0.0, 0.0)
    return {
        "delta": [one["delta"], -one["rho"] / (maturity * spots[1])],
        "gamma": [one["gamma"], one["gamma"] * (spots[0] / spots[1]) ** 2],
        "vega": [one["vega"] * (own - correlation * other) / vol for own, other in (vols, vols[::-1])],
        "rho": 0.0,
        "theta": one["theta"],
    }
