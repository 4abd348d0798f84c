"""Fits a local vol, one expiry after another, and follows it as the market moves."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.expiry import ROBUST_SCALE, Ceilings, Expiry, Frame, Misfit
from gpupricer.methods.smile.forward import StrikeGrid
from gpupricer.models.local_vol import LocalVolMarket, Quoted, rows_of
from gpupricer.spec import SAME_TIME

# The grid reaches this many standard deviations at the highest vol, but no more than the second figure in the log. Its
# even part is at least the last share of that.
_STD_DEVS, _MOST_REACH, _LEAST_EVEN = 7, 40.0, 1 / 2000
# A local vol stays within this factor of its expiry's quotes, and starts within the second.
_RANGE, _FIRST_RANGE = 20.0, 2.0
# A move of the quotes this small is followed in a straight line.
_TINY_MOVE = 2e-4
# Following a bump ends at this share of its first step, or where a step is only rounding.
_CLOSED, _ROUNDING = 1e-4, 1e-7
# A search ends once a step would move no quote by this many basis points. A step that does not help is cut to a third.
_SETTLED, _LONGEST_STEP, _MOST_STEPS, _MOST_CUTS = 0.003, 1.0, 25, 5


class Slice(NamedTuple):
    """The local vol up to an expiry. Its log is linear between knots of log(spot / forward), and flat past them."""

    time: float
    knots: HostArray
    log_vols: HostArray

    def at(self, moneyness: Any) -> HostArray:
        return np.asarray(np.exp(np.interp(moneyness, self.knots, self.log_vols)))


@dataclass(frozen=True)
class Solved:
    expiry: Expiry
    log_vols: HostArray
    misfit: Misfit

    @cached_property
    def sizes(self) -> HostArray:
        """Their sum is what a fit makes least."""
        return np.hypot(1, self.misfit.residuals / ROBUST_SCALE)

    @cached_property
    def call_slopes(self) -> HostArray:
        return self.expiry.call_slopes(self.log_vols)

    @cached_property
    def gain(self) -> HostArray:
        """What the log vols lose for each unit that a residual gains, by Gauss and Newton's approximation."""
        weights = self.sizes**-1.5
        return np.linalg.pinv(weights[:, None] * self.expiry.jacobian(self.misfit, self.call_slopes)) * weights


def slices_of(market: LocalVolMarket, asset: int, maturity: float) -> list[Slice]:
    """Up to the first expiry that is not before maturity. The last one holds for ever."""
    quoted, origin = market.quoted(asset), (market.origin or market).quoted(asset)
    rows = rows_of(quoted)[: count_until(quoted, maturity)]
    moves = np.concatenate([row.vols - old.vols for row, old in zip(rows, rows_of(origin), strict=False)])
    if quoted[1:] != origin[1:] or abs(moves).max() > _TINY_MOVE:
        found = [solved(quoted, origin, number) for number in range(len(rows))]
        return [Slice(each.expiry.row.time, each.expiry.knots, each.log_vols) for each in found]
    found = [solved(origin, origin, number) for number in range(len(rows))]
    changes = [slopes @ moves for slopes in quote_slopes(origin, len(rows))] if moves.any() else [0.0] * len(rows)
    each = zip(found, changes, strict=True)
    return [Slice(one.expiry.row.time, one.expiry.knots, one.log_vols + change) for one, change in each]


def count_until(quoted: Quoted, maturity: float) -> int:
    return 1 + sum(row.time < maturity - SAME_TIME for row in rows_of(quoted)[:-1])


@lru_cache(maxsize=64)
def _grid(quoted: Quoted) -> StrikeGrid:
    rows = rows_of(quoted)
    widest = max(float(row.vols.max()) * row.time**0.5 for row in rows)
    reach = min(max(_STD_DEVS * widest + widest**2, *(abs(row.moneyness).max() for row in rows)), _MOST_REACH)
    return StrikeGrid(max(min(row.total_vol for row in rows), _LEAST_EVEN * reach), reach)


@lru_cache(maxsize=1024)
def solved(quoted: Quoted, origin: Quoted, number: int) -> Solved:
    """A bumped market has its origin's grid and starts from its fit, so that a difference of the two is smooth."""
    row, (unbumped, *later) = rows_of(quoted)[number], rows_of(origin)[number:]
    frame = Frame(_grid(origin), unbumped.total_vol, Ceilings.of(unbumped, later))
    before = solved(quoted, origin, number - 1) if number else None
    start, calls = (before.expiry.row.time, before.misfit.calls) if before else (0.0, frame.grid.payoff)
    expiry = Expiry(quoted, row, frame, start, calls)
    if quoted == origin:
        return _minimised(expiry, _first_guess(expiry, before))
    base = solved(origin, origin, number)
    return _followed(expiry, base) or _minimised(expiry, base.log_vols)


def _followed(expiry: Expiry, base: Solved) -> Solved | None:
    """By steps that keep the base's gain, and its misses as far as they can. None if they do not close in."""
    log_vols, sizes = base.log_vols, [_LONGEST_STEP]
    for _ in range(_MOST_STEPS):
        misfit = expiry.misfit(log_vols)
        step = base.gain @ (base.misfit.residuals - misfit.residuals)
        sizes.append(abs(step).max())
        if len(sizes) > 2 and sizes[-1] < max(_CLOSED * sizes[1], _ROUNDING):
            return Solved(expiry, log_vols, misfit)
        if not sizes[-1] < max(sizes[:-1]):
            break
        log_vols = log_vols + step
    return None


def _first_guess(expiry: Expiry, before: Solved | None) -> HostArray:
    """The forward vol at each moneyness."""
    row = expiry.row
    variance = own = np.interp(expiry.knots, row.moneyness, row.vols) ** 2
    if before and (last := before.expiry.row):
        earlier = np.interp(expiry.knots, last.moneyness, last.vols) ** 2
        variance = (own * row.time - earlier * last.time) / (row.time - last.time)
    return np.asarray(0.5 * np.log(np.clip(variance, own / _FIRST_RANGE**2, own * _FIRST_RANGE**2)))


def _minimised(expiry: Expiry, log_vols: HostArray) -> Solved:
    """By reweighted least squares, which takes a quarter of the steps that SciPy's robust solver does here."""
    lowest, highest = np.log([expiry.row.vols.min() / _RANGE, expiry.row.vols.max() * _RANGE])
    best = Solved(expiry, log_vols, expiry.misfit(log_vols))
    for _ in range(_MOST_STEPS):
        residuals, weights = best.misfit.residuals, best.sizes**-0.5
        jacobian = expiry.jacobian(best.misfit, expiry.call_slopes(best.log_vols, allow_low_precision=True))
        step = np.linalg.lstsq(weights[:, None] * jacobian, -weights * residuals)[0]
        if abs(jacobian @ step).max() < _SETTLED:
            break
        step /= max(abs(step).max() / _LONGEST_STEP, 1.0)
        tries = (np.clip(best.log_vols + step / 3**cuts, lowest, highest) for cuts in range(_MOST_CUTS))
        solves = (Solved(expiry, each, expiry.misfit(each)) for each in tries)
        if not (better := next((each for each in solves if each.sizes.sum() < best.sizes.sum()), None)):
            break
        best = better
    return best


@lru_cache(maxsize=16)
def quote_slopes(quoted: Quoted, count: int) -> list[HostArray]:
    """For each of the first expiries, its log vols' derivatives to all their quotes, shaped (knots, quotes)."""
    found = [solved(quoted, quoted, number) for number in range(count)]
    total, of_calls, slopes = sum(each.expiry.quotes for each in found), found[0].call_slopes[..., :0], []
    for each in found:
        expiry, own = each.expiry, each.expiry.quotes
        if of_calls.size:
            of_calls = expiry.grid.evolved(of_calls, expiry.vols(each.log_vols), expiry.periods)
        of_misses = np.hstack([expiry.miss_slopes(each.misfit, of_calls), expiry.quote_slopes()])
        of_vols = -each.gain[:, : len(of_misses)] @ of_misses
        of_calls = np.pad(of_calls, [(0, 0), (0, 0), (0, own)]) + each.call_slopes @ of_vols
        slopes.append(np.pad(of_vols, [(0, 0), (0, total - of_vols.shape[1])]))
    return slopes
