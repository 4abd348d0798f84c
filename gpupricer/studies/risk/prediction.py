"""What a book's earlier derivatives say of one trade's change in a step of its explain."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accumulated
from gpupricer.methods.figures import Place, entries, given_fields
from gpupricer.models import Market, Model, market_of
from gpupricer.numerics import black
from gpupricer.products import Vanilla
from gpupricer.result import Result, numbers_in
from gpupricer.studies.risk.totals import entry_at
from gpupricer.surface import Surface

# A quote's vega is found over this change of vol. One below the second figure, for a forward of 1, says nothing.
_VOL_BUMP, _LEAST_VEGA = 1e-4, 1e-4


def of_spots(result: Result, before: Market[Any], after: Market[Any]) -> float:
    assert result.greeks
    moves, gammas = after.spots - before.spots, result.cross_gammas or np.diag(numbers_in(result.greeks["gamma"]))
    return float(moves @ (numbers_in(result.greeks["delta"]) + 0.5 * moves @ gammas))


def of_fields(result: Result, before: Market[Any], after: Market[Any], names: Sequence[str]) -> float | None:
    """None unless each field has kept its form: the same number of pillars, and the same strikes."""
    earlier, later, moves = given_fields(before), given_fields(after), []
    for name in names:
        first, second = (dict(entries(each.get(name))) for each in (earlier, later))
        if first.keys() != second.keys() or _strikes(earlier.get(name)) != _strikes(later.get(name)):
            return None
        # A correlation's two entries move together, and each has the derivative to both.
        places = (place for place in first if not (name == "correlation" and place and place[0] > place[1]))
        moves += [(name, place, second[place] - first[place]) for place in places]
    return _by_sensitivities(result, moves)


def _strikes(value: Any) -> Any:
    return list(map(_strikes, value)) if isinstance(value, tuple) else getattr(value, "strikes", None)


def _by_sensitivities(result: Result, moves: Sequence[tuple[str, Place, float]]) -> float | None:
    terms = [(entry_at(result.sensitivities, name, *place), move) for name, place, move in moves if move]
    return None if any(slope is None for slope, _ in terms) else sum((slope * move for slope, move in terms), 0.0)


def of_time(result: Result, before: Market[Any], after: Market[Any], years: float) -> float | None:
    """Theta holds the forward curves and the local vol. The step holds their quotes, which is a move from that."""
    assert result.greeks
    drift = _by_sensitivities(result, list(_drifts(before, after, years)))
    return None if drift is None else drift + years * sum(numbers_in(result.greeks["theta"]))


def _drifts(before: Market[Any], after: Market[Any], years: float) -> Iterator[tuple[str, Place, float]]:
    for name, value in given_fields(before).items() if years else ():
        each = zip(value, getattr(after.model, name), strict=True) if isinstance(value, tuple) else None
        for asset, (old, new) in enumerate(each or [(value, getattr(after.model, name))]):
            if name == "cash_dividends" or not isinstance(new, Curve | Surface):
                continue
            # The first pillars may have passed.
            outer, gone = (asset,) if isinstance(value, tuple) else (), len(old.times) - len(new.times)
            if isinstance(new, Curve):
                times, power = np.array(new.times), 2 if name == "vol" else 1
                held = (accumulated(old, times + years, power) - accumulated(old, years, power)) / times
                moves = np.subtract(new.values, held ** (1 / power))
            else:
                moves = _quote_drifts(before.of_asset(asset).model, new.times, years)
            yield from ((name, (*outer, gone + row, *rest), move) for (row, *rest), move in np.ndenumerate(moves))


@lru_cache(maxsize=64)
def _quote_drifts(model: Model, times: tuple[float, ...], years: float) -> HostArray:
    """Each quote, at its new time to expiry, less the vol that the old local vol then gives it."""
    from gpupricer.methods.pde.dupire import Europeans, bump_for

    market: Any = market_of(model)
    surface = market.first("vol")
    vols = np.array(surface.vols, np.float64)[-len(times) :]
    rows, columns = np.nonzero(~np.isnan(vols))
    strikes, quotes = np.take(surface.strikes, columns), vols[rows, columns]

    def excess(maturities: HostArray, passed: float) -> HostArray:
        """The model's price over Black's at the quote, in vol."""
        calls = [Vanilla(type="call", strike=at, maturity=time) for at, time in zip(strikes, maturities, strict=True)]
        price, *_, theta = Europeans(calls, market).figures(bump_for(market, min(surface.times)))[0].T
        forwards = market.first("spot") * np.exp(market.carry(maturities) - market.carry(passed))[:, 0]
        low, high = (
            black(np, 1.0, forwards, strikes, vol**2 * (maturities - passed)) for vol in (quotes, quotes + _VOL_BUMP)
        )
        vegas = np.maximum((high - low) / _VOL_BUMP, _LEAST_VEGA * forwards)
        return np.asarray(((price + passed * theta) / market.discount(maturities, passed) - low) / vegas)

    drifts = np.zeros(vols.shape)
    then = np.take(surface.times[-len(times) :], rows)
    drifts[rows, columns] = excess(then, 0.0) - excess(np.take(times, rows) + years, years)
    return drifts
