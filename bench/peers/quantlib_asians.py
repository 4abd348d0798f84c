"""QuantLib's formulas for the Asians that we can only simulate."""

from typing import Any

import QuantLib as ql

from bench.peers.quantlib import DAYS, TODAY, date, flat


def asian_by_formula(trade: dict[str, Any]) -> float:
    """A discrete arithmetic average by Choi's quadrature, or a geometric one under Heston."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if trade["type"] == "put" else ql.Option.Call, trade["strike"])
    maturity, count = trade["maturity"], trade.get("fixings", 0)
    exercise, fixings = ql.EuropeanExercise(date(maturity)), [date(maturity * (at + 1) / count) for at in range(count)]
    spot, rate, dividend = ql.QuoteHandle(ql.SimpleQuote(trade["spot"])), flat(trade["rate"]), flat(trade["dividend"])
    if "kappa" not in trade:
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), trade["vol"], DAYS))
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise)
        option.setPricingEngine(ql.ChoiAsianEngine(ql.BlackScholesMertonProcess(spot, dividend, rate, vol), 30.0))
        return option.NPV()
    heston = ql.HestonProcess(rate, dividend, spot, *(trade[name] for name in ("v0", "kappa", "theta", "xi", "rho")))
    # The engines cut their integrals off at a fixed frequency, which is too low for a small variance.
    cutoff = 40 / (min(trade["v0"], trade["theta"]) * maturity / 3) ** 0.5
    if fixings:
        option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, fixings, payoff, exercise)
        option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(heston, cutoff))
    else:
        option = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, payoff, exercise)
        option.setPricingEngine(ql.AnalyticContinuousGeometricAveragePriceAsianHestonEngine(heston, 50, cutoff))
    return option.NPV()
