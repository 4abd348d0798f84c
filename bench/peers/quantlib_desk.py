"""A loop over a desk's book, with the quickest QuantLib engine that is about as accurate as our default.

Where an engine lacks a feature the peer is let off: paths and averages get no cash dividends, and a barrier with dates
is taken to be continuous.
"""

from typing import Any

import QuantLib as ql

from bench.peers.quantlib import DAYS, TODAY, date, flat

# The steps and nodes at which its grid is within about 1e-5 of the spot on a desk's Americans.
_GRID = 400, 400
SAMPLES = 2**14
_BARRIERS = {"down_in": ql.Barrier.DownIn, "down_out": ql.Barrier.DownOut}
_BARRIERS |= {"up_in": ql.Barrier.UpIn, "up_out": ql.Barrier.UpOut}


def _processes(trade: dict[str, Any]) -> list[Any]:
    spots = trade["spot"] if isinstance(trade["spot"], list) else [trade["spot"]]
    vols, yields = (trade.get(name, 0.0) for name in ("vol", "dividend"))
    vols, yields = (each if isinstance(each, list) else [each] * len(spots) for each in (vols, yields))
    surfaces = (ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), v, DAYS)) for v in vols)
    return [
        ql.BlackScholesMertonProcess(ql.makeQuoteHandle(spot), flat(dividend), flat(trade["rate"]), surface)
        for spot, dividend, surface in zip(spots, yields, surfaces, strict=True)
    ]


def option_for(trade: dict[str, Any]) -> Any:
    """A worst-of takes `SAMPLES` antithetic pairs, and has an `errorEstimate`."""
    (process, *_) = processes = _processes(trade)
    product, maturity = trade["product"], trade["maturity"]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if trade["type"] == "call" else ql.Option.Put, trade["strike"])
    count = int(trade.get("fixings") or trade.get("exercise_times") or 1)
    dates = [date(maturity * number / count) for number in range(1, count + 1)]
    exercises = {"american": ql.AmericanExercise(TODAY, dates[-1]), "bermudan": ql.BermudanExercise(dates)}
    exercise = exercises.get(trade.get("exercise"), ql.EuropeanExercise(dates[-1]))
    if product in ("basket", "worst_of"):
        assets = range(len(processes))
        matrix = [[1.0 if row == column else trade["correlation"] for column in assets] for row in assets]
        if product == "basket":
            option = ql.BasketOption(ql.AverageBasketPayoff(payoff, len(processes)), exercise)
            engine = ql.ChoiBasketEngine(processes, matrix)
        else:
            option, joint = (
                ql.BasketOption(ql.MinBasketPayoff(payoff), exercise),
                ql.StochasticProcessArray(processes, matrix),
            )
            engine = ql.MCEuropeanBasketEngine(
                joint, "pr", timeSteps=1, antitheticVariate=True, requiredSamples=SAMPLES, seed=1
            )
    elif product == "asian":
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
        engine = ql.ChoiAsianEngine(process)
    else:
        option, engine = _on_one_spot(trade, payoff, exercise, process)
    option.setPricingEngine(engine)
    return option


def _on_one_spot(trade: dict[str, Any], payoff: Any, exercise: Any, process: Any) -> tuple[Any, Any]:
    cash = trade.get("cash_dividends", {"times": [], "values": []})
    due = [pair for pair in zip(cash["times"], cash["values"], strict=True) if pair[0] < trade["maturity"]]
    dividends = ql.DividendVector([date(time) for time, _ in due], [amount for _, amount in due])
    if trade["product"] == "barrier":
        option = ql.BarrierOption(_BARRIERS[trade["barrier_type"]], trade["barrier"], 0.0, payoff, exercise)
        return option, ql.FdBlackScholesBarrierEngine(process, dividends, *_GRID) if due else ql.AnalyticBarrierEngine(
            process
        )
    option, style = ql.VanillaOption(payoff, exercise), trade.get("exercise", "european")
    if due or style == "bermudan":
        return option, ql.FdBlackScholesVanillaEngine(process, dividends, *_GRID)
    if style == "american":
        return option, ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    return option, ql.AnalyticEuropeanEngine(process)
