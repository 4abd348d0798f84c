"""The vol at which a trade is worth its quote. A European call or put is inverted, and any other is searched for."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import BackendLike
from gpupricer.backends.selector import would_fuse
from gpupricer.errors import InputError, shown
from gpupricer.field_types import to_number
from gpupricer.methods.base import Trade
from gpupricer.methods.columns import SIGNS, Columns, is_flat
from gpupricer.methods.formulas.inversion import invert
from gpupricer.models import BlackScholes, Model
from gpupricer.pricers import choose_method
from gpupricer.pricing import RunOptions, left_today, price_all, to_trade
from gpupricer.products import Contract, Payment, Vanilla, is_early
from gpupricer.result import Result, amended
from gpupricer.settings import Analytic, Method, MonteCarlo
from gpupricer.spec import name_of

# What a trade holds until its vol is known, and where a search starts if there is no better guess.
USUAL_VOL = 0.3
# A vol that may be off by more than this draws a warning.
VOL_TOLERANCE = 1e-4
# The highest vol that a model takes.
_HIGHEST_VOL = 25.0
# A search keeps to vols that a grid takes: a standard deviation up to the first figure, and at least the second's share
# of the drift. It goes no lower than the third.
_MOST_TOTAL_VOL, _LEAST_SHARE_OF_DRIFT, _LOWEST_VOL = 5.0, 0.1, 0.002
# A call or put rises with the vol, so its bracket starts within the first factor of a guess, and widens by the second.
_FIRST_BRACKET, _WIDENING = 1.15, 3.0
# Any other price may turn, so it is first looked at for this many vols.
_SCANNED_VOLS = 48
# Prices this close, as a share of the spot, are equal. So a quote of exactly the intrinsic value has no one vol.
_SAME_PRICE = 1e-12
# A search ends when the vol is known to this share of itself, or after this many rounds.
_VOL_DIGITS, _MOST_ROUNDS = 1e-9, 50


class Implied(NamedTuple):
    """A trade at the vol that its quote implies."""

    trade: Trade
    vol: float
    # How far it may be off, given the quote's digits and the method's own error.
    error: float

    def added_to(self, result: Result) -> Result:
        warning = f"implied_vol may be off by about {self.error:.1g}, since the price hardly moves with the vol"
        warnings = result.warnings if self.error <= VOL_TOLERANCE else [*result.warnings, warning]
        return result if result.error else amended(result, implied_vol=self.vol, warnings=warnings)


def implied_vol(
    product: Contract,
    model: Model,
    quote: float,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    valuation_date: Any = None,
) -> float:
    """The flat vol at which a trade on one asset is worth `quote`. The model's own `vol` plays no part.

    If no vol gives the quote, or several do, this raises `InputError` with the prices that are possible.
    """
    [found] = implied_vols([to_trade(product, model, method, valuation_date)], [quote], RunOptions(backend))
    if isinstance(found, str):
        raise InputError(found)
    return found.vol


def _at_vol(trade: Trade, vol: float) -> Trade:
    return trade._replace(model=trade.model.model_copy(update={"vol": float(vol)}))


def implied_vols(trades: Sequence[Trade], quotes: Sequence[object], run: RunOptions) -> list[Implied | str]:
    """Each trade's vol, or why it has none."""
    found: dict[int, Implied | str] = {}
    for number, (trade, quote) in enumerate(zip(trades, quotes, strict=True)):
        if reason := _refusal(trade, quote, would_fuse(run.backend)):
            found[number] = f"quote = {shown(quote)} {reason}"
    if left := [number for number in range(len(trades)) if number not in found]:
        search = _Search([trades[number] for number in left], np.array([quotes[number] for number in left], float), run)
        found |= zip(left, search.results(), strict=True)
    return [found[number] for number in range(len(trades))]


def _refusal(trade: Trade, quote: object, fuses: bool) -> str | None:
    try:
        to_number(quote)
    except ValueError as error:
        return f"{error}: give the trade's market price"
    if not isinstance(trade.model, BlackScholes):
        return f"does not apply to the model {name_of(trade.model)}, which has no single vol: remove it"
    if trade.market.assets > 1:
        return "gives one vol, and there are several assets: give vol instead"
    try:
        live = left_today(trade)
    except InputError as error:
        return f"is for a trade that is not valid: {error}"
    if isinstance(live, Payment):
        return "says nothing of the vol, since the payment is already certain: give any vol instead"
    if isinstance(trade.method or choose_method(_at_vol(trade._replace(product=live), USUAL_VOL), fuses), MonteCarlo):
        return "needs a price with no sampling error, and this trade takes the method mc: give vol instead"
    return None


class _Search:
    """All the trades are priced together, a round at a time. What one finds does not depend on the others."""

    def __init__(self, trades: Sequence[Trade], quotes: HostArray, run: RunOptions) -> None:
        self._trades, self._quotes, self._run = trades, quotes, run.for_prices()
        self._europeans = Columns(*np.array(list(map(_european_terms, trades))).T)
        self._faults: dict[int, str] = {}
        self._price_errors = np.zeros(len(trades))
        root = np.sqrt(self._europeans.maturity)
        drift = abs(self._europeans.rate - self._europeans.dividend) * root
        self._highest = np.minimum(_MOST_TOTAL_VOL / root, _HIGHEST_VOL)
        self._lowest = np.clip(_LEAST_SHARE_OF_DRIFT * drift, _LOWEST_VOL, self._highest / 2)

    def results(self) -> list[Implied | str]:
        is_rising, is_formula = self._europeans.sign != 0, np.array(list(map(_has_inverse, self._trades)))
        vols, errors = invert(self._europeans, self._quotes)
        self._lowest[is_formula], self._highest[is_formula] = 0.0, _HIGHEST_VOL
        brackets, guesses = np.full((2, len(vols)), np.nan), np.where(np.isfinite(vols), vols, USUAL_VOL)
        vols[~(is_formula & (vols <= _HIGHEST_VOL))] = np.nan
        if (rising := np.flatnonzero(is_rising & ~is_formula)).size:
            brackets[:, rising] = self._widened(rising, guesses[rising])
        for number in np.flatnonzero(~is_rising).tolist():
            brackets[:, number] = self._scanned(number)
        if (bracketed := np.flatnonzero(np.isfinite(brackets[0]))).size:
            vols[bracketed], errors[bracketed] = self._narrowed(bracketed, brackets[:, bracketed])
        if (lost := np.flatnonzero(is_rising & np.isnan(vols))).size:
            ends = np.array([self._lowest[lost], self._highest[lost]])
            for number, *span in zip(lost.tolist(), ends.T, self._prices(ends, lost).T, strict=True):
                self._faults.setdefault(number, self._out_of_range(number, *span))
        each = enumerate(zip(self._trades, vols.tolist(), errors.tolist(), strict=True))
        return [self._faults.get(at) or Implied(_at_vol(trade, vol), vol, error) for at, (trade, vol, error) in each]

    def _prices(self, vols: HostArray, numbers: HostArray) -> HostArray:
        vols, numbers = np.broadcast_arrays(vols, numbers)
        pairs = list(zip(numbers.ravel().tolist(), vols.ravel().tolist(), strict=True))
        results = price_all([_at_vol(self._trades[number], vol) for number, vol in pairs], self._run)
        for (number, vol), result in zip(pairs, results, strict=True):
            self._price_errors[number] = getattr(result.details, "error", 0.0)
            if result.error:
                self._faults.setdefault(number, f"{self._named(number)} needs the vol {vol:.3g}, but {result.error}")
        return np.array([result.price for result in results], float).reshape(vols.shape)

    def _excess(self, vols: HostArray, numbers: HostArray) -> HostArray:
        return np.asarray(self._prices(vols, numbers) - self._quotes[numbers])

    def _widened(self, numbers: HostArray, guesses: HostArray) -> HostArray:
        """Vols that give a price below the quote and one above it, or NaNs."""
        lowest, highest = self._lowest[numbers], self._highest[numbers]
        ends = np.clip(np.clip(guesses, lowest, highest) * [[1 / _FIRST_BRACKET], [_FIRST_BRACKET]], lowest, highest)
        excess, same = self._excess(ends, numbers), _SAME_PRICE * self._europeans.spot[numbers]
        while (moves := np.array([excess[0] > -same, excess[1] < 0]) & (ends != [lowest, highest])).any():
            ends = np.where(moves, np.clip(ends * [[1 / _WIDENING], [_WIDENING]], lowest, highest), ends)
            excess[moves] = self._excess(ends[moves], np.array([numbers, numbers])[moves])
        return np.where((excess[0] <= -same) & (excess[1] >= 0), ends, np.nan)

    def _scanned(self, number: int) -> Sequence[float]:
        """The two scanned vols between which alone the price passes the quote, or NaNs."""
        vols = np.geomspace(self._lowest[number], self._highest[number], _SCANNED_VOLS)
        prices = self._prices(vols, np.array(number))
        excess = prices - self._quotes[number]
        is_level = abs(excess) <= _SAME_PRICE * abs(self._quotes[number])
        crossings = np.flatnonzero(np.diff(excess > 0))
        if len(crossings) == 1 and is_level.sum() < 2:
            return list(vols[crossings[0] : crossings[0] + 2])
        fault = self._out_of_range(number, vols, prices)
        if len(crossings) > 1 and is_level.sum() < 2:
            near = " and ".join(f"{math.sqrt(vols[at] * vols[at + 1]):.2g}" for at in crossings[:3])
            fault = (
                f"{self._named(number)} is given by several vols, near {near}: give vol instead. {_range(vols, prices)}"
            )
        self._faults.setdefault(number, fault)
        return [math.nan, math.nan]

    def _narrowed(self, numbers: HostArray, brackets: HostArray) -> tuple[HostArray, HostArray]:
        from scipy.optimize.elementwise import find_root

        tolerances = {"xrtol": _VOL_DIGITS}
        vols = find_root(self._excess, brackets, args=(numbers,), tolerances=tolerances, maxiter=_MOST_ROUNDS).x
        vols = np.where(np.isfinite(vols), vols, brackets[0])
        # The price's own error, and any miss that is left, over its slope.
        miss, step = abs(self._excess(vols, numbers)) + self._price_errors[numbers], VOL_TOLERANCE
        with np.errstate(all="ignore"):
            return vols, miss * step / abs(self._excess(vols + step, numbers))

    def _named(self, number: int) -> str:
        return f"quote = {self._quotes[number]:.12g}"

    def _out_of_range(self, number: int, vols: HostArray, prices: HostArray) -> str:
        return f"{self._named(number)} is not the price at any one vol: check it, or give vol. {_range(vols, prices)}"


def _range(vols: HostArray, prices: HostArray) -> str:
    return f"Vols from {vols[0]:.3g} to {vols[-1]:.3g} give prices from {prices.min():.9g} to {prices.max():.9g}"


def _has_inverse(trade: Trade) -> bool:
    product = trade.product
    is_european = isinstance(product, Vanilla) and product.type != "forward" and not is_early(product)
    is_plain = trade.market.quanto is None and not trade.settlement.lag and not trade.market.cash(product.maturity)
    return is_european and isinstance(trade.method, Analytic | None) and is_plain


def _european_terms(trade: Trade) -> tuple[float, ...]:
    """For a call or put, its European in a flat market with the same forward.

    The sign is 0 for any other trade, and for a quanto, whose forward moves with the vol so that its price may turn.
    """
    product, market, maturity = trade.product, trade.market, trade.product.maturity
    # A flat market's first year gives the very bits that a book's columns have.
    years = 1.0 if is_flat(market, maturity) else maturity
    rate, dividend = (total / years for total in market.accrued(0.0, years))
    is_rising = isinstance(product, Vanilla) and market.quanto is None
    sign, strike = (SIGNS[product.type], product.strike) if is_rising else (0.0, 1.0)
    return sign, market.first("spot"), strike, maturity, rate, dividend, USUAL_VOL, 0.0
