"""A market without its vols, and the way between an option's price and its vol in it."""

from typing import NamedTuple, Self

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.calibration.quotes import Terms
from gpupricer.curve import Curve, accumulated
from gpupricer.implied import USUAL_VOL
from gpupricer.methods.base import Trade
from gpupricer.methods.columns import Columns
from gpupricer.methods.formulas.inversion import invert
from gpupricer.models import BlackScholes
from gpupricer.numerics import black
from gpupricer.pricing import RunOptions, price_all
from gpupricer.products import Vanilla
from gpupricer.settings import PDE

# Each round gains as many digits as the cash dividends are small beside the spot.
_ROUNDS = 30


class Carry(NamedTuple):
    spot: float
    rate: float | Curve
    dividend: float | Curve
    cash_dividends: Curve | None

    def discounts(self, times: HostArray) -> HostArray:
        return np.exp(-accumulated(self.rate, times))

    def forwards(self, times: HostArray) -> HostArray:
        """Cash dividends are taken out."""

        def growth(until: HostArray) -> HostArray:
            return np.asarray(np.exp(accumulated(self.rate, until) - accumulated(self.dividend, until)))

        cash = self.cash_dividends or Curve([], [])
        dates = np.array(cash.times)
        paid = np.cumsum([0.0, *(cash.values / growth(dates))])
        return np.asarray(growth(times) * (self.spot - paid[dates.searchsorted(times, "right")]))

    def with_forwards(self, times: HostArray, forwards: HostArray, name: str = "dividend") -> Self:
        """With the curve of `dividend`, or of `rate`, that gives these forwards."""
        values, sign = np.zeros(len(times)), 1 if name == "dividend" else -1
        for _ in range(_ROUNDS):
            carry = self._replace(**{name: Curve(times, values)})  # type: ignore[arg-type]
            values = values + sign * np.log(carry.forwards(times) / forwards) / times
        return carry

    def needs_grid(self, times: HostArray, is_american: bool) -> bool:
        """Whether Black's formula falls short."""
        cash = self.cash_dividends
        return is_american or bool(cash and cash.times and cash.times[0] <= times.max())

    def black_vols(self, terms: Terms, prices: HostArray) -> HostArray:
        """By Black's formula on the forward. NaN where no vol gives the price."""
        options = Columns(terms.signs, self.forwards(terms.times), terms.strikes, terms.times, 0.0, 0.0, USUAL_VOL, 0.0)
        return invert(options, prices / self.discounts(terms.times)).vol

    def black_prices(self, terms: Terms, vols: HostArray) -> HostArray:
        undiscounted = black(np, terms.signs, self.forwards(terms.times), terms.strikes, vols**2 * terms.times)
        return np.asarray(self.discounts(terms.times) * undiscounted)

    def prices(self, terms: Terms, vols: HostArray, is_american: bool) -> HostArray:
        """Under `BlackScholes`. NaN where the vol is, or where the grid refuses."""
        if not self.needs_grid(terms.times, is_american):
            return self.black_prices(terms, vols)
        model, method = BlackScholes(**self._asdict(), vol=USUAL_VOL), PDE()
        exercise, at = "american" if is_american else "european", np.flatnonzero(vols > 0)
        trades = [
            Trade(
                Vanilla(type="call" if sign > 0 else "put", strike=strike, maturity=time, exercise=exercise),
                model.model_copy(update={"vol": vol}),
                method,
            )
            for sign, strike, time, vol in np.array([*terms, vols]).T[at].tolist()
        ]
        prices = np.full(len(vols), np.nan)
        prices[at] = np.array([result.price for result in price_all(trades, RunOptions("numpy"))], float)
        return prices
