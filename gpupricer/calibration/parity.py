"""Forwards and discount factors from put-call parity: call - put = discount x (forward - strike)."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.calibration.carry import Carry
from gpupricer.calibration.quotes import Places, Quotes
from gpupricer.curve import Curve, accumulated
from gpupricer.errors import InputError
from gpupricer.models.base import MAX_RATE

# Before about a month, the day or two until a premium is settled spoils the slope as a measure of the rate.
_MONTH = 27 / 365
# How far a zero rate is expected to move over a year of maturity. An unsure slope gives way to the others.
_RATE_VOL = 0.01
# How far a rate may be from that of the quotes.
_RATE_ERROR = 0.02
# Tukey's biweight gives no weight to a miss of this many median misses. Within its spreads, a pair always keeps some.
_OUTLIER, _LEAST_OUTLIER, _REWEIGHTINGS = 7.0, 1.5, 5
# An American forward comes from at most so many pairs, within so many standard deviations of it, and from two at least.
_NEAREST, _NEAR = 6, 0.6
# It has converged when it moves by less than this share of its pairs' spreads or of itself.
_CONVERGED_SPREAD, _CONVERGED, _MOST_ROUNDS = 0.05, 1e-5, 20
# These draw a warning: a share of pairs that miss parity, and a spot that differs from the first forward by this share
# and by more than the yield explains.
_MANY_MISSES, _STALE_SPOT, _HIGH_YIELD = 0.2, 0.002, 0.25


class _Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put."""

    time: float
    calls: Places
    puts: Places
    strikes: HostArray
    # Call less put, and how far that may be off.
    gaps: HostArray
    errors: HostArray

    def only(self, which: Any) -> "_Pairs":
        return _Pairs(self.time, *(each[which] for each in self[1:]))

    def forward(self, discount: float) -> float:
        """Far from the money a pair depends on the discount factor, which may be off too."""
        errors = self.errors + _RATE_ERROR * self.time * abs(self.gaps)
        return self._replace(errors=errors).centre(self.strikes + self.gaps / discount)

    def centre(self, values: HostArray) -> float:
        """A weighted mean that passes over stale quotes."""
        order = np.argsort(values)
        shares = np.cumsum(1 / self.errors[order])
        centre = values[order[shares.searchsorted(shares[-1] / 2)]]
        for _ in range(_REWEIGHTINGS):
            centre = np.average(values, weights=self.weights(values - centre))
        return float(centre)

    def weights(self, misses: HostArray) -> HostArray:
        sizes = abs(misses) / self.errors
        limit = max(_OUTLIER * float(np.median(sizes)), _LEAST_OUTLIER)
        return np.asarray(np.maximum(1 - (sizes / limit) ** 2, 0.0) ** 2 / self.errors**2)

    def slope(self) -> tuple[float, float]:
        """The discount factor and its standard error. The line starts from a median of slopes, as Theil's does."""
        half, strikes = len(self.strikes) // 2, self.strikes
        discount = -float(np.median((self.gaps[-half:] - self.gaps[:half]) / (strikes[-half:] - strikes[:half])))
        for _ in range(_REWEIGHTINGS):
            levels = self.gaps + discount * strikes
            weights = self.weights(levels - self.centre(levels))
            offsets = strikes - np.average(strikes, weights=weights)
            if (weights > 0).sum() < 2:
                return np.nan, np.inf
            discount = -float(weights @ (offsets * self.gaps) / (information := weights @ offsets**2))
        # A true price lies anywhere within its spread, whose variance is a third of the square.
        return discount, float(3 * information) ** -0.5


def _pairs_in(quotes: Quotes) -> list[_Pairs]:
    found = []
    for at in quotes.by_expiry(quotes.live):
        calls, puts = at[quotes.signs[at] > 0], at[quotes.signs[at] < 0]
        strikes, of_calls, of_puts = np.intersect1d(quotes.strikes[calls], quotes.strikes[puts], return_indices=True)
        calls, puts = calls[of_calls], puts[of_puts]
        gaps, errors = (
            quotes.prices[calls] - quotes.prices[puts],
            quotes.half_spreads[calls] + quotes.half_spreads[puts],
        )
        if strikes.size:
            found.append(_Pairs(float(quotes.times[at[0]]), calls, puts, strikes, gaps, errors))
    return found


def carry_of(quotes: Quotes, held: dict[str, Any], is_american: bool, warnings: list[str]) -> Carry:
    """The fields of a `Carry` that are `held`, and the others from parity."""
    lacking = [name for name in ("spot", "rate", "dividend") if name not in held]
    carry = Carry(1.0, 0.0, 0.0, None)._replace(**held)
    if is_american and "rate" in lacking:
        raise InputError("rate is missing: give it, since parity does not hold for American options and cannot find it")
    if not lacking:
        return _checked(carry, quotes)
    if not (pairs := _pairs_in(quotes)):
        signs = set(quotes.signs[quotes.live].tolist())
        cause = f"only {'calls' if 1 in signs else 'puts'}" if len(signs) == 1 else "no call and put at one strike"
        raise InputError(
            f"the chain's usable quotes hold {cause}, so put-call parity cannot find its forwards: "
            f"add the other side, or give {' and '.join(lacking)}"
            + (f". Left out: {counts}" if (counts := quotes.left_out()) else "")
        )
    # With the spot and the yield held, the forwards give the rate better than the slopes do.
    free = "rate" if lacking == ["rate"] else "dividend" if "dividend" in lacking else None
    if "rate" in lacking and free != "rate":
        carry = carry._replace(rate=_rates(pairs, warnings))
    if is_american:
        pairs = [_near_the_money(each, quotes) for each in pairs]
    if "spot" in lacking:
        carry = _with_spot(carry, pairs[0], warnings)
    if free:
        carry = _with_forwards(_checked(carry, quotes), quotes, pairs, free, warnings)
        if is_american:
            pairs = [each for each in pairs if not quotes.reasons[each.calls[0]]]
            carry = _with_american_forwards(carry, quotes, pairs, warnings)
    if not is_american:
        _warn_of_misses(carry, pairs, warnings)
    return _checked(carry, quotes)


def _checked(carry: Carry, quotes: Quotes) -> Carry:
    if not (carry.forwards(quotes.times[quotes.live]) > 0).all():
        raise InputError("cash_dividends add up to more than the spot: give amounts for one share")
    return carry


def _rates(pairs: list[_Pairs], warnings: list[str]) -> Curve:
    # The mids of far wider spreads than usual err together, and so do not average out.
    widths = np.array([np.median(each.errors) for each in pairs])
    factors = np.maximum(widths / np.median(widths), 1.0)
    widened = (each._replace(errors=each.errors * factor) for each, factor in zip(pairs, factors, strict=True))
    slopes = [(each.time, *each.slope()) for each in widened if len(each.strikes) > 1]
    slopes = [each for each in slopes if each[1] > 0 and abs(np.log(each[1])) < MAX_RATE * each[0]]
    if not slopes:
        raise InputError(
            "rate is missing, and parity's slope gives none: give it, or calls and puts at several strikes, "
            "with prices in the strikes' units"
        )
    times, discounts, errors = np.array([each for each in slopes if each[0] >= _MONTH] or slopes).T
    if times[0] < _MONTH:
        warnings.append("no expiry with calls and puts is a month away, so parity's rate is rough: give rate")
    # Least squares, with a random walk for a prior.
    weights = times * discounts / errors
    steps = np.diff(np.eye(len(times)), axis=0) / (_RATE_VOL * np.sqrt(np.diff(times)))[:, None]
    wanted = np.concatenate([-np.log(discounts) / times * weights, np.zeros(len(steps))])
    return Curve(times, np.linalg.lstsq(np.vstack([np.diag(weights), steps]), wanted, rcond=1e-15)[0])


def _with_spot(carry: Carry, first: _Pairs, warnings: list[str]) -> Carry:
    time = np.array([first.time])
    [at_0], [at_1] = (carry._replace(spot=spot).forwards(time) for spot in (0.0, 1.0))
    spot = float((first.forward(carry.discounts(time)[0]) - at_0) / (at_1 - at_0))
    warnings.append(f"no spot is given, so it is taken from the first forward as {spot:.6g}: give spot")
    return carry._replace(spot=spot)


def _with_forwards(carry: Carry, quotes: Quotes, pairs: list[_Pairs], free: str, warnings: list[str]) -> Carry:
    times = np.array([each.time for each in pairs])
    forwards = np.array([each.forward(one) for each, one in zip(pairs, carry.discounts(times), strict=True)])
    with np.errstate(all="ignore"):
        gaps = np.log(forwards / carry.forwards(times))
    is_near = abs(gaps) < 0.9 * MAX_RATE * times
    if not is_near.any() or abs(gaps[0]) > max(_STALE_SPOT, _HIGH_YIELD * times[0]):
        fault = f"spot = {carry.spot:g} is far from the first forward, {forwards[0]:.6g}"
        if not is_near.any() or not abs(gaps[0]) < np.log(2):
            raise InputError(f"{fault}: give the spot at the time of the quotes, in the strikes' units")
        warnings.append(f"{fault}, and {free} makes up the gap: check the spot, or give any cash_dividends")
    quotes.leave_out(np.isin(quotes.times, times[~is_near]), "its forward is too far from the spot")
    pairs, times = [each for each, near in zip(pairs, is_near, strict=True) if near], times[is_near]
    for at in quotes.by_expiry(quotes.live):
        if quotes.times[at[0]] not in times:
            warnings.append(f"expiry {quotes.expiry_of(at[0])} has no call and put at one strike to give its forward")
    # A free rate moves the discounts, on which the forwards depend a little.
    for _ in range(_REWEIGHTINGS if free == "rate" else 1):
        forwards = np.array([each.forward(one) for each, one in zip(pairs, carry.discounts(times), strict=True)])
        carry = carry.with_forwards(times, forwards, free)
    return carry


def _near_the_money(pairs: _Pairs, quotes: Quotes) -> _Pairs:
    """Farther out, the option that is in the money may be worth just its exercise, whatever the forward."""
    distances = abs(pairs.strikes - pairs.forward(1.0))
    nearest = np.argsort(distances)[:_NEAREST]
    # A straddle at the money is worth 0.8 standard deviations.
    std_dev = (quotes.prices[pairs.calls] + quotes.prices[pairs.puts])[nearest[0]] / 0.8
    return pairs.only(nearest[: max(2, (distances[nearest] < _NEAR * std_dev).sum())])


def _with_american_forwards(carry: Carry, quotes: Quotes, pairs: list[_Pairs], warnings: list[str]) -> Carry:
    """Each forward moves until its calls and puts have one vol, which is that of the one out of the money."""
    times, premiums = np.array([each.time for each in pairs]), np.zeros(len(quotes.rows))
    limits = np.maximum([_CONVERGED_SPREAD * each.errors.min() for each in pairs], _CONVERGED * carry.spot)
    is_moving = np.ones(len(pairs), bool)
    for done in range(_MOST_ROUNDS):
        moves = np.zeros(len(pairs))
        moves[is_moving] = _american_misses(carry, quotes, list(compress(pairs, is_moving)), premiums)
        moved = carry.with_forwards(times, carry.forwards(times) + moves / carry.discounts(times))
        if (abs(accumulated(moved.dividend, times)) > MAX_RATE * times).any():
            break
        # The first round's vols still hold the premiums, so it settles nothing.
        carry, is_moving = moved, (abs(moves) > limits) | (done == 0)
        if not is_moving.any():
            return carry
    worst = quotes.expiry_of(pairs[np.argmax(abs(moves) / limits)].calls[0])
    warnings.append(f"no yield makes the calls and puts of expiry {worst} agree: check spot, rate and cash_dividends")
    return carry


def _american_misses(carry: Carry, quotes: Quotes, pairs: list[_Pairs], premiums: HostArray) -> list[float]:
    """For each expiry, the quotes' call less put, less the grid's. `premiums`, Black's vols less their own, improve."""
    calls, puts = np.concatenate([each.calls for each in pairs]), np.concatenate([each.puts for each in pairs])
    is_call = quotes.strikes[calls] >= carry.forwards(quotes.times[calls])
    terms = quotes.terms(outer := np.where(is_call, calls, puts))
    vols = carry.black_vols(terms, quotes.prices[outer]) - premiums[outer]
    both = quotes.terms(np.concatenate([calls, puts]))
    call, put = carry.prices(both, np.tile(vols, 2), is_american=True).reshape(2, -1)
    premiums[outer] = np.nan_to_num(carry.black_vols(terms, np.where(is_call, call, put)) - vols)
    ends = np.cumsum([len(each.calls) for each in pairs])
    misses = np.split(quotes.prices[calls] - quotes.prices[puts] - (call - put), ends[:-1])
    known = [(each, own, np.isfinite(own)) for each, own in zip(pairs, misses, strict=True)]
    return [each.only(good).centre(own[good]) if good.any() else 0.0 for each, own, good in known]


def _warn_of_misses(carry: Carry, pairs: list[_Pairs], warnings: list[str]) -> None:
    """Early exercise shows first in the put at the highest strike of the later expiries, which is too dear."""

    def excess(each: _Pairs) -> HostArray:
        time = np.array([each.time])
        fitted = carry.discounts(time) * (carry.forwards(time) - each.strikes)
        return np.asarray((fitted - each.gaps) / (_LEAST_OUTLIER * each.errors + _CONVERGED * carry.spot))

    excesses = list(map(excess, pairs))
    is_dear = [own[-1] > 1 for each, own in zip(pairs, excesses, strict=True) if each.time > _MONTH]
    is_missed = abs(np.concatenate(excesses)) > 1
    if is_missed.mean() > _MANY_MISSES or sum(is_dear) > max(1, len(is_dear) / 3):
        warnings.append(
            f"{is_missed.sum():,} of {len(is_missed):,} pairs of a call and a put miss parity by more than their "
            "spreads: if they are American, pass --exercise american (exercise=) and a rate"
        )
