"""How far a fit had to move each quote."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.expiry import BASIS_POINT
from gpupricer.methods.smile.fit import count_until, solved
from gpupricer.models.local_vol import LocalVolMarket, Quoted, rows_of
from gpupricer.numerics import black

# A smaller move is within the rounding of most quotes.
NOTICED = 3 * BASIS_POINT
_MOST_NAMED, _BISECTIONS, _MOST_TOTAL_VOL = 3, 40, 20.0


@lru_cache(maxsize=1024)
def moves_of(quoted: Quoted, number: int) -> HostArray:
    """The model's implied vol less the quote, for each strike of an expiry."""
    fit = solved(quoted, quoted, number)
    expiry, linear = fit.expiry, BASIS_POINT * fit.misfit.residuals[: fit.expiry.quotes]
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
    """A warning for each asset with such quotes among those that a trade depends on."""
    for asset in range(market.assets):
        quoted = market.quoted(asset)
        moved = [
            (float(move), row.time, quoted.vol.strikes[column])
            for number, row in enumerate(rows_of(quoted)[: count_until(quoted, maturity)])
            for column, move in zip(row.columns, moves_of(quoted, number), strict=True)
            if abs(move) > NOTICED
        ]
        largest = sorted(moved, key=lambda each: -abs(each[0]))[:_MOST_NAMED]
        named = [f"{move / BASIS_POINT:+.0f} bp at time {time:g}, strike {strike:g}" for move, time, strike in largest]
        if more := len(moved) - len(named):
            named.append(f"and {more} more, which fit_surface lists")
        if moved:
            whose = f"the quotes of asset {asset + 1}" if market.assets > 1 else "the quotes"
            yield f"{whose} hold arbitrage, or nearly, so the fit moved some: {'; '.join(named)}"
