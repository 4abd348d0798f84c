"""Books of Americans, barriers and quotes, beside QuantLib. Years have 360 days, so that every date is a whole day."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench.measures import HEADINGS, side_by_side
from bench.peers.quantlib import DAYS, TODAY, date
from bench.timing import print_table

Trade = dict[str, Any]
_SPOT = 100.0
_TYPES = {"call": ql.Option.Call, "put": ql.Option.Put}


def _book(size: int, more: Callable[[Trade, np.random.Generator], Trade]) -> list[Trade]:
    rng, book = np.random.default_rng(0), []
    for number in range(size):
        maturity, vol = int(rng.integers(30, 721)) / 360, rng.uniform(0.15, 0.5)
        strike = _SPOT * float(np.exp(rng.uniform(-1, 1) * vol * maturity**0.5))
        trade = {"type": ("put", "call")[number % 2], "strike": strike, "maturity": maturity, "spot": _SPOT}
        trade |= {"vol": vol, "rate": rng.uniform(0.01, 0.06)}
        book.append({name: value for name, value in (trade | more(trade, rng)).items() if value is not None})
    return book


def _plain(trade: Trade, rng: np.random.Generator) -> Trade:
    return {"exercise": "american", "dividend": rng.uniform(0.005, 0.04)}


def _quarterly_cash(trade: Trade, rng: np.random.Generator) -> Trade:
    days = range(int(rng.integers(1, 30)), round(360 * trade["maturity"]), 90)
    cash = {"times": [day / 360 for day in days], "values": [rng.uniform(0.3, 1.2)] * len(days)}
    return {"exercise": "american", "cash_dividends": cash}


def _heston(terms: Trade, trade: Trade, rng: np.random.Generator) -> Trade:
    variance = {"v0": trade["vol"] ** 2, "theta": rng.uniform(0.2, 0.35) ** 2, "kappa": rng.uniform(1, 3)}
    return (
        {"model": "heston", "vol": None, "xi": rng.uniform(0.3, 0.7), "rho": rng.uniform(-0.8, -0.3)} | variance | terms
    )


class _Market:
    """One QuantLib process, whose quotes are reused from trade to trade."""

    def __init__(self) -> None:
        self.quotes = {name: ql.SimpleQuote(0.0) for name in ("spot", "vol", "rate", "dividend")}
        self.spot, vol, *carry = map(ql.QuoteHandle, self.quotes.values())
        self.rate, self.dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in carry)
        surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
        self.process = ql.BlackScholesMertonProcess(self.spot, self.dividend, self.rate, surface)

    def option(self, trade: Trade, days_later: int = 0) -> Any:
        for name, quote in self.quotes.items():
            quote.setValue(trade.get(name, 0.0))
        payoff, expiry = ql.PlainVanillaPayoff(_TYPES[trade["type"]], trade["strike"]), date(trade["maturity"])
        if "barrier" in trade:
            return ql.BarrierOption(ql.Barrier.DownOut, trade["barrier"], 0.0, payoff, ql.EuropeanExercise(expiry))
        exercise = (
            ql.AmericanExercise(TODAY, expiry - days_later) if "exercise" in trade else ql.EuropeanExercise(expiry)
        )
        return ql.VanillaOption(payoff, exercise)

    def bumped(self, option: Any, names: Sequence[str], sides: Sequence[int]) -> None:
        for quote in map(self.quotes.get, names):
            level = quote.value()
            for side in sides:
                quote.setValue(level * (1 + 1e-4 * side))
                option.NPV()
            quote.setValue(level)

    def by_fixed_point(self, trade: Trade) -> float:
        """Seven prices: the spot both ways, and the vol, the rate and the time one way."""
        engine = ql.QdFpAmericanEngine(self.process, ql.QdFpAmericanEngine.accurateScheme())
        for option in (self.option(trade, days_later=1), self.option(trade)):
            option.setPricingEngine(engine)
            price = option.NPV()
        self.bumped(option, ["spot"], [-1, 1])
        self.bumped(option, ["vol", "rate"], [1])
        return price

    def by_grid(self, trade: Trade, size: int, greeks: bool = True) -> float:
        """Delta, gamma and theta come with the price, so there are three grids in all."""
        option, cash = self.option(trade), trade["cash_dividends"]
        dividends = ql.DividendVector(list(map(date, cash["times"])), cash["values"])
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(self.process, dividends, size, size // 2))
        price = option.NPV()
        self.bumped(option, ["vol", "rate"] * greeks, [1])
        return price

    def by_heston_grid(self, trade: Trade, size: int, greeks: bool = False) -> float:
        option, variance = self.option(trade), map(trade.get, ("v0", "kappa", "theta", "xi", "rho"))
        model = ql.HestonModel(ql.HestonProcess(self.rate, self.dividend, self.spot, *variance))
        engine = ql.FdHestonBarrierEngine if "barrier" in trade else ql.FdHestonVanillaEngine
        option.setPricingEngine(engine(model, size, size, size // 4))
        return option.NPV()

    def vol_and_greeks(self, chain: Sequence[Trade]) -> list[tuple[float, ...]]:
        found, engine = [], ql.AnalyticEuropeanEngine(self.process)
        for trade in chain:
            option = self.option(trade)
            self.quotes["vol"].setValue(vol := option.impliedVolatility(trade["quote"], self.process, 1e-10))
            option.setPricingEngine(engine)
            found.append((vol, option.delta(), option.gamma(), option.vega(), option.rho(), option.theta()))
        return found


def _against_grid(
    name: str, book: list[Trade], theirs: Callable[..., float], sample: int, tolerance: float, ours: Any, rounds: int
) -> list[str]:
    """QuantLib gets the coarsest of a ladder of grids on which a sample is within the tolerance, root mean square."""
    prices = np.array([result.price for result in ours(book[:sample])])
    for size in (round(50 * 2 ** (rung / 2)) for rung in range(20)):
        errors = [theirs(trade, size, greeks=False) for trade in book[:sample]] - prices
        if np.sqrt(np.mean(errors**2)) <= tolerance * _SPOT:
            break

    def run() -> list[float]:
        return [theirs(trade, size) for trade in book[:sample]]

    return side_by_side(f"{name}: QuantLib's grid of {size}", run, partial(ours, book), rounds, len(book) / sample)


def grids(backend: gp.Backend, rounds: int) -> None:
    market, prices = _Market(), partial(gp.price_book, backend=backend)
    with_greeks, plain = partial(prices, greeks=True), _book(2000, _plain)

    def fixed_point() -> list[float]:
        return list(map(market.by_fixed_point, plain[:200]))

    assert np.allclose(fixed_point(), [result.price for result in prices(plain[:200])], rtol=0, atol=1e-5 * _SPOT)
    rows = [side_by_side("2,000 Americans with Greeks: QdFp", fixed_point, partial(with_greeks, plain), rounds, 10)]
    cash = _book(2000, _quarterly_cash)
    rows.append(_against_grid("the same, cash dividends", cash, market.by_grid, 16, 1e-5, with_greeks, rounds))
    barrier = {"product": "barrier", "barrier": 80.0, "barrier_type": "down_out"}
    for name, terms in (("Americans", {"exercise": "american"}), ("barriers", barrier)):
        book = _book(64, partial(_heston, terms))
        rows.append(_against_grid(f"64 Heston {name}", book, market.by_heston_grid, 8, 1e-4, prices, rounds))

    chain = _book(100_000, lambda trade, rng: {})
    for trade, result in zip(chain, prices(chain), strict=True):
        trade["quote"], _ = result.price, trade.pop("vol")
    loop = partial(market.vol_and_greeks, chain[:10_000])
    assert np.allclose([row[0] for row in loop()], [result.implied_vol for result in prices(chain[:10_000])], 0, 1e-8)
    rows.append(
        side_by_side("100,000 quotes to vols and Greeks: a loop", loop, partial(with_greeks, chain), rounds, 10)
    )
    one = partial(with_greeks, plain[:1])
    rows.append(side_by_side("one American with Greeks: our tree", partial(one, method="tree"), one, rounds))
    print_table("Grids and quotes", HEADINGS, rows)
