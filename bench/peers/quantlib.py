"""QuantLib's Monte Carlo engines. Years have 360 days, so that every date falls on a whole day."""

import QuantLib as ql

from bench.peers import Estimate, over_book
from bench.workloads import BARRIER, HESTON, Workload

KINDS = {"best_of", "asian", "barrier", "put", "max_call", "heston"}
TODAY, DAYS = ql.Date(4, 1, 2027), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def flat(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def process(w: Workload) -> ql.BlackScholesMertonProcess:
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), w.vol, DAYS))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(w.spot)), flat(w.dividend), flat(w.rate), vol)


def date(years: float) -> ql.Date:
    return TODAY + round(360 * years)


def asian(w: Workload, strike: float) -> ql.DiscreteAveragingAsianOption:
    fixings = [date(w.maturity * number / w.dates) for number in range(1, w.dates + 1)]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    return ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, fixings, payoff, ql.EuropeanExercise(fixings[-1])
    )


def _option_and_engine(w: Workload, strike: float, paths: int):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if w.kind == "put" else ql.Option.Call, strike)
    exercise = ql.AmericanExercise(TODAY, date(w.maturity)) if w.is_early else ql.EuropeanExercise(date(w.maturity))
    plain = {"requiredSamples": paths, "seed": 1, "antitheticVariate": False}
    stepped = plain | {"timeSteps": w.dates}
    if w.kind == "asian":
        return asian(w, strike), ql.MCDiscreteArithmeticAPEngine(process(w), "pr", controlVariate=False, **plain)
    if w.kind == "barrier":
        option = ql.BarrierOption(ql.Barrier.DownOut, BARRIER, 0.0, payoff, exercise)
        return option, ql.MCBarrierEngine(process(w), "pr", isBiased=True, **stepped)
    if w.kind == "put":
        engine = ql.MCAmericanEngine(process(w), "pr", polynomOrder=3, nCalibrationSamples=paths, **stepped)
        return ql.VanillaOption(payoff, exercise), engine
    if w.kind == "heston":
        heston = ql.HestonProcess(flat(w.rate), flat(w.dividend), ql.QuoteHandle(ql.SimpleQuote(w.spot)), *HESTON)
        return ql.VanillaOption(payoff, exercise), ql.MCEuropeanHestonEngine(heston, "pr", **stepped)
    matrix = [[1.0 if row == column else w.correlation for column in range(w.assets)] for row in range(w.assets)]
    assets = ql.StochasticProcessArray([process(w)] * w.assets, matrix)
    option = ql.BasketOption(ql.MaxBasketPayoff(payoff), exercise)
    if w.kind == "best_of":
        return option, ql.MCEuropeanBasketEngine(assets, "pr", **stepped)
    return option, ql.MCAmericanBasketEngine(assets, "pr", nCalibrationSamples=paths, **stepped)


def price(w: Workload, paths: int) -> Estimate:
    def one(strike: float) -> Estimate:
        option, engine = _option_and_engine(w, strike, paths)
        option.setPricingEngine(engine)
        return option.NPV(), option.errorEstimate()

    return over_book(w, one)
