"""The value of one field at which a trade is worth its quote. A simulation uses the same paths each time."""

import math
from collections.abc import Callable, Generator, Sequence
from itertools import pairwise
from typing import NamedTuple

from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.pricing import RunOptions, price_all
from gpupricer.result import Result, amended

_MOST_PRICES, _BISECTIONS = 50, 40
# The first step is this share of the starting value, and the steps then grow by no more than the factor.
_FIRST_STEP, _MOST_GROWTH = 0.05, 16.0
# A search ends within this share of the price's standard error, or of the quote itself.
_OF_STDERR, _OF_QUOTE = 0.02, 1e-10
# The price's slope is measured over so many of its standard errors.
_SLOPE_STDERRS = 8


class Unknown(NamedTuple):
    name: str
    quote: float
    start: float
    # From a value of the field to the trade. It raises `InputError` for a value that is not valid.
    trade_at: Callable[[float], Trade]


class Solved(NamedTuple):
    trade: Trade
    value: float
    # Of the price in that field.
    slope: float

    def added_to(self, result: Result) -> Result:
        stderr = None if result.stderr is None else result.stderr / abs(self.slope)
        return result if result.error else amended(result, solved=self.value, solved_stderr=stderr)


def solutions(unknowns: Sequence[Unknown], run: RunOptions) -> list[Solved | str]:
    """Each one, or why there is none. All the searches are priced together, a round at a time."""
    searches, found = [_search(unknown) for unknown in unknowns], dict[int, Solved | str]()
    results: dict[int, Result | None] = dict.fromkeys(range(len(searches)))
    while results:
        trades = {}
        for number, result in results.items():
            try:
                trades[number] = searches[number].send(result) if result else next(searches[number])
            except StopIteration as end:
                found[number] = end.value
            except InputError as error:
                found[number] = str(error)
        priced = price_all([*trades.values()], run.for_prices())
        results = dict(zip(trades, priced, strict=True))
    return [found[number] for number in range(len(searches))]


def _valid_towards(unknown: Unknown, value: float) -> tuple[float, Trade]:
    """The value with its trade or, if it is not valid, the nearest that is. This prices nothing."""
    valid, invalid = unknown.start, value
    for _ in range(_BISECTIONS):
        try:
            trade, valid = unknown.trade_at(value), value
            if value == invalid:
                return value, trade
        except InputError:
            invalid = value
        value = (valid + invalid) / 2
    return valid, unknown.trade_at(valid)


def _search(unknown: Unknown) -> Generator[Trade, Result, Solved]:
    name, quote, wanted, _ = unknown
    # The price less the quote at each value that was tried, and how far the values may go.
    excess, limits, stderr = dict[float, float](), [-math.inf, math.inf], 0.0
    for _ in range(_MOST_PRICES):
        value, trade = _valid_towards(unknown, wanted)
        if value != wanted:
            limits[wanted > value] = value
        if (result := (yield trade)).price is not None:
            excess[value], stderr = result.price - quote, result.stderr or 0.0
            error = max(_OF_STDERR * stderr, _OF_QUOTE * abs(quote), getattr(result.details, "error", 0.0) / 100)
            if abs(excess[value]) <= error and len(excess) > 1:
                break
        elif not excess:
            raise InputError(str(result.error))
        else:
            limits[value > unknown.start] = (value + min(excess, key=lambda each: abs(each - value))) / 2
        if (wanted := _next_value(excess, *limits)) in excess:
            break
    best, *others = sorted(excess, key=lambda each: abs(excess[each]))
    tried = f"{name} from {min(excess):.6g} to {max(excess):.6g}"
    prices = f"{quote + min(excess.values()):.6g} to {quote + max(excess.values()):.6g}"
    # The nearest value whose price is plainly another.
    apart = [each for each in others if abs(excess[each] - excess[best]) > max(stderr, error)]
    if not apart:
        raise InputError(f"the price hardly depends on {name}: {tried} gives {prices}, so solve for another field")
    if abs(excess[best]) > max(stderr, 100 * error):
        raise InputError(f"no {name} was found that gives quote = {quote:g}: {tried} gives {prices}, so check it")
    other = min(apart, key=lambda each: abs(each - best))
    rise = excess[other] - excess[best]
    if abs(rise) > 2 * _SLOPE_STDERRS * stderr > 0:
        nearer = best + (other - best) * _SLOPE_STDERRS * stderr / abs(rise)
        if (price := (yield unknown.trade_at(nearer)).price) not in (None, quote + excess[best]):
            other, rise = nearer, (price or 0.0) - quote - excess[best]
    return Solved(unknown.trade_at(best), best, rise / (other - best))


def _next_value(excess: dict[float, float], lowest: float, highest: float) -> float:
    """A secant step, which stays inside a bracket once there is one, and inside the limits."""
    values = sorted(excess)
    best, second, *_ = [*sorted(values, key=lambda each: abs(excess[each])), math.nan]
    rise = excess.get(second, excess[best]) - excess[best]
    guess = best - excess[best] * (second - best) / rise if rise else math.nan
    brackets = [pair for pair in pairwise(values) if excess[pair[0]] * excess[pair[1]] < 0]
    if brackets:
        low, high = min(brackets, key=lambda pair: min(abs(excess[end]) for end in pair))
        # Now and then it is halved, since a secant crawls where the price bends sharply.
        return guess if low < guess < high and len(values) % 5 else (low + high) / 2
    reach = _MOST_GROWTH * (values[-1] - values[0]) or _FIRST_STEP * (abs(best) or 1.0)
    lowest, highest = max(lowest, values[0] - reach), min(highest, values[-1] + reach)
    if rise and not values[0] <= guess <= values[-1]:
        return min(max(guess, lowest), highest)
    # With no lead to follow it looks on each side in turn.
    ends = [end for end in (lowest, highest) if end not in excess] or [best]
    return ends[len(values) % len(ends)]
