"""Fits a local vol, one expiry after another, and follows it as the market moves."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.field_types import SAME_TIME
from gpupricer.methods.figures import Figure
from gpupricer.methods.smile.expiry import Expiry, Frame, Weights
from gpupricer.methods.smile.forward import StrikeGrid
from gpupricer.methods.smile.search import Solved, first_guess, followed, minimised, without_stale_quotes
from gpupricer.methods.smile.spline import Slice
from gpupricer.models.local_vol import LocalVolMarket, Quoted, Row, rows_of

# The grid reaches this many standard deviations at the highest quote, as the wings' local vol may be far above that,
# but no more than the second figure in the log. Its even part is at least the last share of that.
_STD_DEVS, _MOST_REACH, _LEAST_EVEN = 14, 40.0, 1 / 4000
# Knots are at least this many standard deviations apart.
_KNOT_SPACING = 0.08
# A move of the quotes this small is followed in a straight line.
_TINY_MOVE = 2e-4
# What curvature costs, beside misses in basis points. Smooth quotes are then met to a hundredth of one.
_CURVATURE_PENALTY, _NOISY_CURVATURE_PENALTY = 0.3, 8.0
# Quotes are noisy where even that fit misses over this share of them by so many basis points. It would follow the
# noise.
_NOISY_SHARE, _MISSED = 0.2, 10


def slices_of(market: LocalVolMarket, asset: int, maturity: float) -> list[Slice]:
    """Up to the first expiry that is not before maturity. The last one holds for ever."""
    quoted, origin = market.quoted(asset), (market.origin or market).quoted(asset)
    rows = rows_of(quoted)[: count_until(quoted, maturity)]
    moves = np.concatenate([row.vols - old.vols for row, old in zip(rows, rows_of(origin), strict=False)])
    if quoted[1:] != origin[1:] or abs(moves).max() > _TINY_MOVE:
        found = [solved(quoted, origin, number) for number in range(len(rows))]
        return [Slice(each.expiry.row.time, each.expiry.spline, each.log_vols) for each in found]
    found = [solved(origin, origin, number) for number in range(len(rows))]
    changes = [slopes @ moves for slopes in quote_slopes(origin, len(rows))] if moves.any() else [0.0] * len(rows)
    each = zip(found, changes, strict=True)
    return [Slice(one.expiry.row.time, one.expiry.spline, one.log_vols + change) for one, change in each]


def count_until(quoted: Quoted, maturity: float) -> int:
    return 1 + sum(row.time < maturity - SAME_TIME for row in rows_of(quoted)[:-1])


def grid_for(rows: Sequence[Row], spacing: float = 0.025) -> StrikeGrid:
    widest = max(float(row.vols.max()) * row.time**0.5 for row in rows)
    reach = min(max(_STD_DEVS * widest + widest**2, *(abs(row.moneyness).max() for row in rows)), _MOST_REACH)
    return StrikeGrid(max(min(row.total_vol for row in rows), _LEAST_EVEN * reach), reach, spacing)


def expiry_after(before: Solved | None, quoted: Quoted, row: Row, frame: Frame) -> Expiry:
    start, calls = (before.expiry.row.time, before.misfit.calls) if before else (0.0, frame.grid.payoff)
    return Expiry(quoted, row, frame, start, calls)


@lru_cache(maxsize=1024)
def solved(quoted: Quoted, origin: Quoted, number: int) -> Solved:
    """A bumped market has its origin's frame and starts from its fit, so that a difference of the two is smooth."""
    rows, before = rows_of(quoted), solved(quoted, origin, number - 1) if number else None
    if quoted != origin:
        base = solved(origin, origin, number)
        return followed(expiry_after(before, quoted, rows[number], base.expiry.frame), base)
    grid = before.expiry.grid if before else grid_for(rows)
    frame = Frame.of(grid, rows[number:], rows[number - 1] if number else None, _KNOT_SPACING)
    expiry = expiry_after(before, quoted, rows[number], frame)
    guess, weights = first_guess(expiry, before), np.ones(expiry.quotes)
    fit = minimised(expiry, Weights(weights, _CURVATURE_PENALTY), guess)
    if np.count_nonzero(abs(expiry.misses(fit.misfit)) > _MISSED) > max(_NOISY_SHARE * expiry.quotes, 2):
        fit = minimised(expiry, Weights(weights, _NOISY_CURVATURE_PENALTY), guess)
    return without_stale_quotes(fit)


def quote_figures(market: LocalVolMarket, asset: int) -> list[Figure]:
    """The sensitivity to each of an asset's quotes, in the order of `quote_slopes`."""
    outer = (asset % len(given),) if isinstance(given := market.model.vol, tuple) else ()
    rows = rows_of(market.quoted(asset))
    return [Figure("vol", (*outer, row.number, int(column)), is_field=True) for row in rows for column in row.columns]


def quote_slopes(quoted: Quoted, count: int) -> list[HostArray]:
    """For each of the first expiries, its log vols' derivatives to all their quotes, shaped (coefficients, quotes)."""
    slopes = [_slopes(quoted, number)[0] for number in range(count)]
    return [np.pad(each, [(0, 0), (0, slopes[-1].shape[1] - each.shape[1])]) for each in slopes]


@lru_cache(maxsize=256)
def _slopes(quoted: Quoted, number: int) -> tuple[HostArray, HostArray]:
    """Of an expiry's log vols and of its calls, to its own quotes and all before."""
    fit = solved(quoted, quoted, number)
    expiry, of_calls = fit.expiry, _slopes(quoted, number - 1)[1] if number else fit.call_slopes[..., :0]
    if of_calls.size:
        of_calls = expiry.grid.evolved(of_calls, expiry.vols(fit.log_vols), expiry.periods)
    of_misses = np.hstack([expiry.miss_slopes(fit.misfit, fit.weights, of_calls), expiry.quote_slopes(fit.weights)])
    of_vols = -fit.gain[:, : len(of_misses)] @ of_misses
    return of_vols, np.pad(of_calls, [(0, 0), (0, 0), (0, expiry.quotes)]) + fit.call_slopes @ of_vols
