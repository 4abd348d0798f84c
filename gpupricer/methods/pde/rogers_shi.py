"""Rogers and Shi's (1995) one-dimensional equation, on a grid that moves with its drift.

Let z be the expected average less the strike, in units of the expected final spot, and g(t) the part of it
still to be fixed. In z the drift is gone (Vecer, 2002), so low vol is no trouble:

    u_t + vol^2 (g(t) - z)^2 u_zz / 2 = 0.

A fixed-strike call pays max(z, 0) final spots, and a floating-strike put max(z - 1, 0). Parity gives the rest.
"""

import math
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted, with_figures
from gpupricer.methods.stencils import differences, markets_of, stencils
from gpupricer.methods.timeline import Timeline, after, market_grid
from gpupricer.models import Market
from gpupricer.numerics import interpolated
from gpupricer.products import Asian, sign_of
from gpupricer.result import Result
from gpupricer.settings import PDE

# The default grid. Both sides grow with vol x sqrt(T) past 1, by up to the last factor.
_STEPS, _POINTS, _MOST_GROWTH = 200, 600, 6
# The grid reaches this many standard deviations in the log, but no further than the second figure.
_STD_DEVS, _LOG_REACH = 7, 30.0
# Its spacing is even within this share of a standard deviation from the kink, kept between two shares of the whole
# average.
_EVEN, _LEAST_EVEN, _MOST_EVEN = 0.3, 1e-9, 0.1
# The extrapolated price is smooth, so its bumps can be smaller than a simulation's.
_BUMP_SIZE = 0.5
# Crank-Nicolson rings at the payoff's kink, so this many first steps are two implicit half steps each.
_DAMPED_STEPS = 2


def _unfixed(timeline: Timeline, years: float) -> HostArray:
    """g at each node, for an average over so many years. The forward is exponential within a step."""
    forward = timeline.forward[:, 0] / timeline.forward[-1, 0]
    growth = np.diff(np.log(forward), prepend=np.log(forward[0]))
    mean_over_end = np.where(growth == 0, 1.0, -np.expm1(-growth) / np.where(growth == 0, 1.0, growth))
    return np.asarray(after(timeline.spans * forward * mean_over_end) / years)


def _space(low: float, high: float, scale: float, points: int, refinement: int) -> HostArray:
    """Distances from the kink: a node on it, even spacing within `scale` of it, and geometric beyond."""
    below, above = math.asinh(-low / scale), math.asinh(high / scale)
    spacing = (below + above) / points
    counts = [refinement * max(math.ceil(side / spacing), 2) for side in (below, above)]
    return scale * np.sinh(np.arange(-counts[0], counts[1] + 1) * spacing / refinement)


def _time_value(timeline: Timeline, unfixed: HostArray, grid: HostArray, at: float) -> float:
    """E max(z, 0) - max(at, 0) for z that starts at `at`. Here z and `unfixed` are measured from the kink."""
    from scipy.linalg import solve_banded

    values, gaps = np.maximum(grid, 0.0), np.diff(grid)
    down, up = (1 / (gap * (gaps[1:] + gaps[:-1])) for gap in (gaps[:-1], gaps[1:]))
    bands = np.zeros((3, len(grid)))
    for taken, step in enumerate(range(len(unfixed) - 1, 0, -1)):
        diffusion = 0.5 * timeline.variance[step, 0] * (0.5 * (unfixed[step] + unfixed[step - 1]) - grid[1:-1]) ** 2
        bands[0, 2:], bands[2, :-2] = -diffusion * up, -diffusion * down
        bands[1] = 1 + np.pad(diffusion * (up + down), 1)
        halfway = solve_banded((1, 1), bands, values, check_finite=False)
        if taken < _DAMPED_STEPS:
            values = solve_banded((1, 1), bands, halfway, check_finite=False)
        else:
            values = 2 * halfway - values
    # A quintic through the six nearest nodes keeps the error of reading off the value below that of the grid.
    near = slice(*np.clip(np.searchsorted(grid, at), 3, len(grid) - 3) + np.array([-3, 3]))
    # On one side of the kink the intrinsic value is a straight line, and taking it out leaves small numbers.
    excess = values[near] - (grid[near] if at > 0 else 0.0)
    return float(interpolated(grid[near].tolist(), excess.tolist(), at)[0])


def _price(product: Asian, market: Market[Any], start: float, settings: PDE) -> float:
    maturity, kink = product.maturity, float(product.strike is None)
    years, past = product.elapsed + maturity, product.elapsed * (product.past_average or 0.0)
    total_vol = math.sqrt(market.variance(maturity)[0])
    size = min(max(1.0, total_vol), _MOST_GROWTH)
    times = market_grid(market, [], maturity, settings.steps or round(_STEPS * size))
    nodes, time_values = np.arange(len(times)), []
    for refinement in (1, 2):
        refined = np.interp(np.arange(nodes[-1] * refinement + 1) / refinement, nodes, times)
        timeline = Timeline.of(market, refined, start)
        unfixed, final = _unfixed(timeline, years), float(timeline.forward[-1, 0])
        whole = float(unfixed[0])
        at = whole + ((past + timeline.forward[0, 0] * start) / years - (product.strike or 0.0)) / final - kink
        # On the side where the outcome is certain the grid ends. On the other, z is roughly lognormal.
        far = (whole + abs(at) + kink) * math.exp(min(_STD_DEVS * total_vol, _LOG_REACH))
        low, high = (-1.0, far) if kink else (-far, whole)
        scale = whole * min(max(_EVEN * total_vol, _LEAST_EVEN), _MOST_EVEN)
        grid = _space(low, high, scale, settings.points or round(_POINTS * size), refinement)
        time_values.append(_time_value(timeline, unfixed - kink, grid, at) if total_vol and at < high else 0.0)
    gain = -at if kink else at
    extra = max((4 * time_values[1] - time_values[0]) / 3, 0.0)
    in_final_spots = gain if product.type == "forward" else max(sign_of(product) * gain, 0.0) + extra
    return float(timeline.discount[-1] * final * in_final_spots)


def refusal(trade: Trade) -> str | None:
    if not (trade.product.average == "arithmetic" and trade.product.fixings == "continuous"):
        return "it takes an asian only with an arithmetic average and continuous fixings"
    return "it does not allow for cash_dividends" if trade.market.cash(trade.product.maturity) else None


def result_of(trade: Trade, wanted: Wanted) -> Result:
    product, market, settings = trade.product, trade.market, trade.method
    price = _price(product, market, 0.0, settings)
    own = stencils(product, market, wanted, _BUMP_SIZE, product.maturity / (settings.steps or _MOST_GROWTH * _STEPS))
    figures = differences(own, [_price(product, *bumped, settings) for bumped in markets_of(own)], price)
    return with_figures(Result(price=price, backend="numpy"), market, wanted, figures)
