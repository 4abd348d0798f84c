"""Leaves out the quotes of a chain that say nothing, or that say the same thing twice."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.calibration.quotes import Quotes
from gpupricer.errors import InputError

# What a root adds to its underlying's name: W or P if it settles in the evening, as SPXW and NDXP do, and a digit if
# a corporate action has changed what it delivers.
_SUFFIX = re.compile("(?<=.)[WP0-9]$")
_MOST_DECIMALS = 10


def family_of(roots: Sequence[str]) -> dict[str, str]:
    """The underlying of each root."""
    listed = set(roots)
    return {root: stem if (stem := _SUFFIX.sub("", root)) in listed else root for root in listed}


def screen(quotes: Quotes, roots: Sequence[str], settlements: Sequence[Any]) -> None:
    has_price = np.isfinite(quotes.prices)
    if quotes.has_spreads or not has_price.any():
        quotes.leave_out(~has_price & ~(quotes.bids > 0), "no bid")
        quotes.leave_out(~has_price & ~((quotes.asks > 0) & np.isfinite(quotes.asks)), "no ask")
        quotes.leave_out(quotes.bids > quotes.asks, "crossed")
        quotes.prices = np.where(has_price, quotes.prices, (quotes.bids + quotes.asks) / 2)
    quotes.leave_out(~(quotes.prices > 0), "no price")
    quotes.check_any_left()
    # A lone price, or a bid that equals its ask, is known to its last digit.
    digit = _last_digit(np.where(has_price, quotes.prices, quotes.bids)[quotes.live])
    quotes.half_spreads = np.where(quotes.asks > quotes.bids, quotes.asks - quotes.bids, digit) / 2
    _keep_one_series(quotes, roots, settlements)
    _keep_one_of_each(quotes)
    _check_sides(quotes)


def _last_digit(prices: HostArray) -> float:
    """Of most of them, since a mid may fall between ticks."""
    is_whole = (abs(prices - prices.round(decimals)) < 1e-12 * prices for decimals in range(_MOST_DECIMALS))
    return 10.0 ** -next((decimals for decimals, each in enumerate(is_whole) if each.mean() > 0.9), _MOST_DECIMALS)


def _keep_one_series(quotes: Quotes, roots: Sequence[str], settlements: Sequence[Any]) -> None:
    """Time is counted in days from close to close, so of two series on one date the evening's is kept."""
    families = family_of(roots)
    is_adjusted = {root: root != family and root[-1].isdigit() for root, family in families.items()}
    quotes.leave_out([is_adjusted[root] for root in roots], "an adjusted series")
    is_evening = np.array(
        [families[root] != root or str(time).upper() == "PM" for root, time in zip(roots, settlements, strict=True)]
    )
    for at in quotes.by_expiry(quotes.live):
        if is_evening[at].any():
            quotes.leave_out(at[~is_evening[at]], "a morning series beside an evening one")


def _keep_one_of_each(quotes: Quotes) -> None:
    """The one with the narrowest spread."""
    at = quotes.live
    at = at[np.lexsort((quotes.half_spreads[at], *quotes.terms(at)))]
    quotes.leave_out(at[1:][~np.diff(quotes.terms(at)).any(axis=0)], "duplicate")


def _check_sides(quotes: Quotes) -> None:
    at = quotes.live
    at = at[np.argsort(quotes.signs[at], kind="stable")]
    is_neighbour = (np.diff(quotes.times[at]) == 0) & (np.diff(quotes.signs[at]) == 0)
    rises = (quotes.signs[at[1:]] * np.diff(quotes.prices[at]))[is_neighbour]
    if (rises > 0).sum() > 2 * (rises < 0).sum() + 1:
        raise InputError(
            "the calls' prices rise with the strike and the puts' fall, so they seem to be swapped: "
            "head the columns Call Bid, Call Ask, Put Bid and Put Ask, or mend the type"
        )
