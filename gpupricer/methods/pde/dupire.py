"""European calls and puts under a local vol, from the forward equation. One solve serves every strike of a maturity."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import shifted
from gpupricer.methods.directions import SMALLEST_BUMP, field_directions
from gpupricer.methods.figures import Figure
from gpupricer.methods.pde.problem import RATE_BUMP
from gpupricer.methods.pde.refinement import richardson
from gpupricer.methods.smile.expiry import periods_between
from gpupricer.methods.smile.fit import count_until, grid_for, quote_figures, quote_slopes, slices_of
from gpupricer.methods.smile.forward import StrikeGrid
from gpupricer.models import Market
from gpupricer.models.local_vol import LocalVolMarket, rows_of
from gpupricer.numerics import black
from gpupricer.products import Vanilla, sign_of

# Of three grids, each twice as fine as the last. The middle one is the fit's own.
_SPACINGS = (0.05, 0.025, 0.0125)
_VOL_BUMP = 2e-6
# Prices are read off by a quintic. A cubic's curvature depends on where in a cell the strike lies, and that error in
# gamma does not extrapolate away.
_POINTS = 6
# The grids serve for up to this many times the last expiry, and this many of its standard deviations in the strike.
_FURTHEST = 4
# The spot moves by this share of its standard deviation. Within a cell it would measure the interpolation's curvature.
_SPOT_BUMP = 0.2
# Black's Greeks are differences over this share of the spot's bump.
_NEAR = 0.02


class Europeans:
    """Some options on one market."""

    def __init__(self, options: Sequence[Vanilla], market: LocalVolMarket) -> None:
        self._market, self._rows = market, rows_of(market.quoted(0))
        self._strikes, self._maturities = np.array([(each.strike, each.maturity) for each in options]).T
        self._signs = np.array([sign_of(each) for each in options], np.float64)

    def figures(self, spot_bump: float | None) -> tuple[HostArray, HostArray]:
        """The prices, and with a bump the Greeks, each in a column. Their errors come with them."""
        coarse, middle, fine = (self._on(grid_for(self._rows, spacing), spot_bump) for spacing in _SPACINGS)
        best, before = richardson(fine, middle), richardson(middle, coarse)
        # What is left falls at least fourfold from one grid to the next.
        return best, abs(best - before) / 3

    def _on(self, grid: StrikeGrid, spot_bump: float | None) -> HostArray:
        market, spot = self._market, self._market.first("spot")
        price, *aged = self._values(market, grid, self._theta_start(grid) if spot_bump else None).T
        if not spot_bump:
            return np.asarray(price[:, None])

        def change(moved: LocalVolMarket) -> HostArray:
            return np.asarray(self._values(moved, grid)[:, 0] - price)

        def by_black(change: float) -> HostArray:
            return self._black(spot + change) - self._black(spot)

        # The quotes stay as the spot moves, so Black's formula at about the right vol has nearly all the bumps' bias.
        up, down = (
            (change(market.with_entry("spot", 0, spot + bump)) - by_black(bump), by_black(_NEAR * bump))
            for bump in (spot_bump, -spot_bump)
        )
        delta = (up[0] - down[0] + (up[1] - down[1]) / _NEAR) / (2 * spot_bump)
        gamma = (up[0] + down[0] + (up[1] + down[1]) / _NEAR**2) / spot_bump**2
        vega = change(market.with_vol_shift(0, _VOL_BUMP)) / _VOL_BUMP
        rho = change(market.bumped(rate=shifted(market.model.rate, RATE_BUMP))) / RATE_BUMP
        theta = aged[0] + price * float(market.interest(RATE_BUMP)) / RATE_BUMP
        return np.column_stack([price, delta, gamma, vega, rho, theta])

    def _theta_start(self, grid: StrikeGrid) -> HostArray:
        """How today's calls change for each year that passes with the spot still: they lose its drift and diffusion."""
        [first], drift = slices_of(self._market, 0, 0.0), float(self._market.carry(RATE_BUMP)[0]) / RATE_BUMP
        diffusion = grid.diffusion(grid.payoff[0, :, 0], float(first.at(0.0)))
        return np.asarray(-drift * np.heaviside(-grid.moneyness, 0.5) - diffusion)

    def _black(self, spot: float) -> HostArray:
        market, times = self._market, self._maturities
        forwards = spot * np.exp(market.carry(times)[:, 0])
        rows = (self._rows[count_until(market.quoted(0), time) - 1] for time in times)
        each = zip(np.log(self._strikes / forwards * spot / market.first("spot")), rows, strict=True)
        vols = np.array([np.interp(moneyness, row.moneyness, row.vols) for moneyness, row in each])
        return np.asarray(market.discount(times) * black(np, self._signs, forwards, self._strikes, vols**2 * times))

    def _values(
        self, market: LocalVolMarket, grid: StrikeGrid, change: HostArray | None = None, by_quote: bool = False
    ) -> HostArray:
        """Each price, and in more columns what comes of a change in today's calls, or of one in each quote."""
        quoted, slices = market.quoted(0), slices_of(market, 0, self._maturities.max())
        slopes = quote_slopes(quoted, len(slices)) if by_quote else []
        changes = np.zeros((len(grid.strikes), slopes[0].shape[1] if slopes else 0))
        today = np.hstack([grid.payoff[0], changes if change is None else change[:, None]])[None]

        @cache
        def calls_at(time: float) -> HostArray:
            number = count_until(quoted, time) - 1
            start, before = (slices[number - 1].time, calls_at(slices[number - 1].time)) if number else (0.0, today)
            vols, periods = slices[number].at(grid.moneyness)[None, :], periods_between(quoted, start, time)
            calls = grid.evolved(before, vols, periods)
            if slopes:
                basis = slices[number].spline.basis(grid.moneyness)
                calls[..., 1:] += grid.slopes(before[..., :1], vols, periods, basis, False) @ slopes[number]
            return calls

        values, forwards = np.empty((len(self._strikes), today.shape[-1])), quoted.forward(self._maturities)
        for time in np.unique(self._maturities).tolist():
            own, calls = self._maturities == time, calls_at(time)
            strikes = self._strikes[own] / forwards[own]
            # By parity. The lowest strike's call is the forward's value, less that strike.
            parity = calls[0, :1] - np.outer(strikes - grid.strikes[0], np.eye(today.shape[-1])[0])
            values[own] = grid.interpolation(strikes, _POINTS)(calls)[0] - (self._signs[own] < 0)[:, None] * parity
        return np.asarray(values * (forwards * market.discount(self._maturities))[:, None])

    def sensitivities(self) -> list[dict[Figure, float]]:
        """To every field but the spot. They are on the fit's own grid, whose error is a small share of them."""
        market, grid = self._market, grid_for(self._rows)
        prices, *of_quotes = self._values(market, grid, by_quote=True).T
        found: dict[Figure, Any] = dict(zip(quote_figures(market, 0), of_quotes, strict=False))
        for figure, at, _, _ in field_directions(market, 1.0, 1.0, 1.0):
            if figure.name == "vol":
                found.setdefault(figure, 0 * prices)
            else:
                moved: Any = at(RATE_BUMP).market
                found[figure] = (self._values(moved, grid)[:, 0] - prices) / RATE_BUMP
        return [dict(zip(found, own, strict=True)) for own in np.transpose([*found.values()]).tolist()]


def bump_for(market: Market[Any], maturity: float) -> float:
    share = min(_SPOT_BUMP * math.sqrt(market.variance(maturity)[0]), market.largest_spot_bump)
    return float(share * market.first("spot"))


def is_within_reach(option: Vanilla, market: LocalVolMarket) -> bool:
    rows = rows_of(quoted := market.quoted(0))
    moneyness = math.log(max(option.strike / float(quoted.forward(option.maturity)), SMALLEST_BUMP))
    return option.maturity <= _FURTHEST * rows[-1].time and abs(moneyness) < _FURTHEST * rows[-1].total_vol
