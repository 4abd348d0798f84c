"""A made-up chain of SPX's size, and Heston on the DAX's vols beside QuantLib's calibration."""

import io
from functools import partial
from itertools import count

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench import chains
from bench.measures import HEADINGS, ratio_row
from bench.timing import interleaved, print_table

_SPOT = 4500
# QuantLib's v0, kappa, theta, xi and rho to start from. The first is that of its own test.
_STARTS = [
    (0.1, 1.0, 0.1, 0.5, -0.5),
    (0.04, 2.0, 0.04, 0.3, -0.7),
    (0.2, 10.0, 0.07, 3.0, -0.5),
    (0.09, 0.5, 0.2, 1.0, 0.0),
]
_TODAY, _DAYS = ql.Date(5, 7, 2002), ql.Actual365Fixed()


def _index(rounds: int) -> list[list[str]]:
    """From the file's text to the market. Each round has a spot of its own, so no fit is remembered."""
    rows, spots = list(chains.chain(_SPOT, chains.INDEX_DAYS, 182, 1, 0.05)), count(_SPOT, 0.001)
    text = chains.side_by_side(rows, _SPOT, "IDX")

    def calibrated(model: str) -> gp.Calibration:
        return gp.calibrate(io.StringIO(text), model, spot=next(spots))

    table = []
    for model, timing in interleaved(
        {each: partial(calibrated, each) for each in ("local_vol", "heston")}, rounds
    ).items():
        used = timing.value.to_frame().query("left_out.isna()")
        inside = used.fitted_price.between(used.bid, used.ask).mean()
        seconds = f"{timing.first:.2f}", f"{timing.median:.2f} ± {timing.spread:.0%}"
        table.append([model, f"{len(rows):,}", f"{len(used):,}", f"{inside:.1%}", *seconds])
    return table


def _ours() -> gp.Calibration:
    times = np.divide(chains.DAX_DAYS, 365)
    surface = gp.Surface(times, list(chains.DAX_VOLS), np.transpose(list(chains.DAX_VOLS.values())))
    return gp.calibrate(surface, "heston", spot=chains.DAX_SPOT, rate=gp.Curve(times, chains.DAX_RATES))


def _quantlib(start: tuple[float, ...]) -> float:
    """The sum of squared misses in vol points, with the engine and the optimiser of its own test."""
    dates, calendar = [_TODAY + days for days in (0, *chains.DAX_DAYS)], ql.NullCalendar()
    rates = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [chains.DAX_RATES[0], *chains.DAX_RATES], _DAYS))
    no_yield = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, 0.0, _DAYS))
    model = ql.HestonModel(ql.HestonProcess(rates, no_yield, ql.QuoteHandle(ql.SimpleQuote(chains.DAX_SPOT)), *start))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for strike, vols in chains.DAX_VOLS.items():
        for days, vol in zip(chains.DAX_DAYS, vols, strict=True):
            terms = ql.Period(days, ql.Days), calendar, chains.DAX_SPOT, strike, ql.QuoteHandle(ql.SimpleQuote(vol))
            helpers.append(ql.HestonModelHelper(*terms, rates, no_yield, ql.BlackCalibrationHelper.ImpliedVolError))
            helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def _dax(rounds: int) -> list[list[str]]:
    settings, rows = ql.Settings.instance(), []
    earlier, settings.evaluationDate = settings.evaluationDate, _TODAY
    for start in _STARTS:
        theirs, ours = interleaved({"QuantLib": partial(_quantlib, start), "ours": _ours}, rounds).values()
        squares = ((100 * ours.value.to_frame().miss) ** 2).sum()
        rows.append(
            [*ratio_row(f"QuantLib from {start} against ours", theirs, ours), f"{theirs.value:.2f}", f"{squares:.2f}"]
        )
    settings.evaluationDate = earlier
    return rows


def calibration(backend: gp.Backend, rounds: int) -> None:
    headings = ["model", "quotes", "used", "inside their spreads", "first seconds", "warm seconds"]
    print_table(f"A chain of {len(chains.INDEX_DAYS)} expiries", headings, _index(rounds))
    print_table("Heston on the DAX's 104 vols", [*HEADINGS, "its squared vol points", "ours"], _dax(rounds))
