"""Chooses one quote for each strike, and finds its vols: those that `BlackScholes` would need, dividends and all."""

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.calibration.carry import Carry
from gpupricer.calibration.quotes import Places, Quotes
from gpupricer.field_types import MAX_VOL

# What early exercise and cash dividends add to Black's vol is smooth in the strike. So the grid prices only so many
# calls and so many puts of an expiry, until their vols move by less than the next figure.
_PRICED, _CONVERGED, _MOST_ROUNDS = 16, 2e-5, 8
# The least that a surface takes.
_LEAST_VOL = 0.001


def find_vols(quotes: Quotes, carry: Carry, is_american: bool) -> None:
    at = quotes.live
    prices = quotes.prices[at] + np.array([[0], [-1], [1]]) * quotes.half_spreads[at]
    vols = np.full((3, len(quotes.rows)), np.nan)
    vols[:, at] = [carry.black_vols(quotes.terms(at), each) for each in prices]
    for own in quotes.by_expiry(at):
        is_in = quotes.signs[own] * np.where(quotes.strikes[own] >= carry.forwards(quotes.times[own]), 1, -1) < 0
        # Where there is one side only, a European's other half of the smile has to come from it.
        if is_american or np.ptp(quotes.signs[own]):
            quotes.leave_out(own[is_in], "in the money")
    quotes.leave_out(np.isnan(vols).any(axis=0), "no vol gives its price")
    quotes.check_any_left()
    if carry.needs_grid(quotes.times[at := quotes.live], is_american):
        vols -= _premiums(quotes, vols[0], at, carry, is_american)
    quotes.vols, quotes.bid_vols, quotes.ask_vols = vols
    quotes.leave_out(~((quotes.vols > _LEAST_VOL) & (quotes.vols < MAX_VOL)), "no vol gives its price")
    quotes.check_any_left()


def _premiums(quotes: Quotes, black_vols: HostArray, at: Places, carry: Carry, is_american: bool) -> HostArray:
    """For each quote, Black's vol less its own."""
    from scipy.interpolate import PchipInterpolator

    sides = [own[quotes.signs[own] == sign] for own in quotes.by_expiry(at) for sign in (1, -1)]
    sides = [side for side in sides if side.size]
    priced = [side[np.unique(np.linspace(0, len(side) - 1, _PRICED).round().astype(int))] for side in sides]
    premiums, moving = np.full(len(black_vols), np.nan), np.concatenate(priced)
    premiums[moving] = 0.0
    for _ in range(_MOST_ROUNDS):
        terms, vols = quotes.terms(moving), black_vols[moving] - premiums[moving]
        misses = carry.black_vols(terms, carry.prices(terms, vols, is_american)) - black_vols[moving]
        premiums[moving] += misses
        # What is left is about this round's miss times the premium's share of the vol.
        if not (moving := moving[abs(misses * premiums[moving]) > _CONVERGED * vols]).size:
            break
    for side, own in zip(sides, priced, strict=True):
        if len(known := own[np.isfinite(premiums[own])]) > 1:
            curve = PchipInterpolator(quotes.strikes[known], premiums[known])
            premiums[side] = curve(np.clip(quotes.strikes[side], *quotes.strikes[known[[0, -1]]]))
    return premiums
