"""How far a fit had to move each quote."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.expiry import BASIS_POINT
from gpupricer.methods.smile.fit import count_until, solved
from gpupricer.methods.smile.search import Solved
from gpupricer.models.local_vol import LocalVolMarket, Quoted
from gpupricer.numerics import black

# A smaller move is within the rounding of most quotes.
NOTICED = 3 * BASIS_POINT
# Where a vega is under this share of that at the money, a move is judged by what it does to the price.
_WING = 0.2
_MOST_NAMED, _BISECTIONS, _MOST_TOTAL_VOL = 3, 40, 20.0
_LISTED = ", which fit_surface lists"


def moves_of(fit: Solved) -> HostArray:
    """The model's implied vol less the quote, for each strike of an expiry."""
    expiry, linear = fit.expiry, BASIS_POINT * fit.expiry.misses(fit.misfit)
    if abs(linear).max() <= NOTICED:
        return linear
    columns = fit.misfit.prices, expiry.targets, expiry.signs, expiry.strikes
    *prices, signs, strikes = (column[: expiry.quotes] for column in columns)
    total_vol = np.zeros(np.shape(prices))
    for halvings in range(1, _BISECTIONS):
        higher = total_vol + _MOST_TOTAL_VOL / 2**halvings
        total_vol = np.where(black(np, signs, expiry.net_forward, strikes, higher**2) < prices, higher, total_vol)
    return np.asarray(np.where(abs(linear) > NOTICED, (total_vol[0] - total_vol[1]) / expiry.row.time**0.5, linear))


def moved_quotes(market: LocalVolMarket, maturity: float) -> Iterator[str]:
    """Warnings for each asset with such quotes among those that a trade depends on."""
    for asset in range(market.assets):
        quoted = market.quoted(asset)
        whose = f"the quotes of asset {asset + 1}" if market.assets > 1 else "the quotes"
        stale, moved = _named(quoted, count_until(quoted, maturity))
        if stale:
            yield f"some of {whose} are stale or hold arbitrage, so the fit left them out and misses them: {stale}"
        if moved:
            yield f"{whose} are noisy or hold arbitrage, so the fit moved some: {moved}"


@lru_cache(maxsize=256)
def _named(quoted: Quoted, count: int) -> tuple[str, str]:
    """The quotes that were left out, and those that were moved, in so many expiries."""
    found: dict[bool, list[tuple[float, float, float]]] = {True: [], False: []}
    for fit in (solved(quoted, quoted, number) for number in range(count)):
        row = fit.expiry.row
        moves = moves_of(fit)
        for at in np.flatnonzero(fit.is_stale | (abs(moves) * np.minimum(row.vega_shares / _WING, 1) > NOTICED)):
            found[bool(fit.is_stale[at])].append((moves[at], row.time, quoted.vol.strikes[row.columns[at]]))
    return largest_named(found[True], _LISTED), largest_named(found[False], _LISTED)


def largest_named(moves: list[tuple[float, float, float]], of_others: str = "") -> str:
    """Each move has its size, its time and its strike."""
    largest = sorted(moves, key=lambda each: -abs(each[0]))[:_MOST_NAMED]
    named = [f"{move / BASIS_POINT:+.0f} bp at time {time:g}, strike {strike:g}" for move, time, strike in largest]
    if more := len(moves) - len(named):
        named.append(f"and {more} more{of_others}")
    return "; ".join(named)
