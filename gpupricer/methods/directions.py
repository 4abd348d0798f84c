"""The ways in which a market moves for each first derivative, and how far a finite difference should go.

Bumps are sized by how far the spot moves over the product's horizon, so that a discontinuity is not lost in noise.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.curve import Curve, shifted
from gpupricer.errors import InputError
from gpupricer.methods.figures import (
    Figure,
    Place,
    Wanted,
    entries,
    given_fields,
    is_singular,
    least_eigenvalue,
    with_entry_moved,
)
from gpupricer.methods.smoothness import smoothness
from gpupricer.methods.timeline import market_grid
from gpupricer.models import Market
from gpupricer.models.market import RATES
from gpupricer.products import Contract, event_dates, is_early
from gpupricer.surface import Surface

# Below this a difference of prices loses too many digits.
SMALLEST_BUMP = 1e-5
# The spot's bump is this share of its standard deviation over the horizon. Its stencil reaches two bumps, so a kink is
# kept this many bumps away.
_SPOT_BUMP, _BUMPS_TO_KINK = 0.2, 2.5
# A vol or another parameter moves by this share of itself, or of the size below which it counts as near 0.
_SHARE, _NEAR_0 = 0.02, {"kappa": 1.0, "xi": 0.25, "v0": 0.005, "theta": 0.005}
_NEAR_0 |= {
    "mixing": 0.5,
    "fx_vol": 0.1,
    "fx_correlation": 1.0,
    "jump_intensity": 0.1,
    "jump_mean": 0.05,
    "jump_vol": 0.05,
}
# The rate's bump moves the forward by this share of the spot's standard deviation, and by no more than the second
# figure.
_FORWARD_BUMP, _LARGEST_FORWARD_BUMP = 0.02, 0.01
# The premium for early exercise kinks where the rate, or its gap to the yield, passes through 0.
_LARGEST_EARLY_RATE_BUMP = 0.001
# Theta's bump as a share of the horizon, and at most this share of the first step.
_TIME_BUMP, _SHARE_OF_FIRST_STEP = 0.04, 0.25


class Bumped(NamedTuple):
    market: Market[Any]
    # The years that have passed with the market standing still.
    start: float = 0.0


class Direction(NamedTuple):
    figure: Figure
    # From a change in the input to the market after it.
    at: Callable[[float], Bumped]
    bump: float
    allows: Callable[[float], bool] = lambda change: True


def directions(
    product: Contract, market: Market[Any], wanted: Wanted, size: float = 1.0, first_step: float | None = None
) -> list[Direction]:
    """Delta's, and those of the other first derivatives wanted. A method with little noise passes a `size` below 1.

    Theta's bump stays within `first_step`, by default the time to the first date, dividend or pillar.
    """
    spots, maturity = market.spots, product.maturity
    horizon, clearance = smoothness(product, spots)
    vols = np.sqrt(market.variance([maturity])[0] / maturity)
    relative = size * np.minimum(_SPOT_BUMP * vols * math.sqrt(horizon), market.largest_spot_bump)
    of_spots = spots * np.minimum(np.maximum(relative, SMALLEST_BUMP), clearance / _BUMPS_TO_KINK)
    of_rate = size * min(_FORWARD_BUMP * float(vols.mean()) * math.sqrt(horizon), _LARGEST_FORWARD_BUMP) / maturity
    of_rate = max(min(of_rate, _LARGEST_EARLY_RATE_BUMP) if is_early(product) else of_rate, SMALLEST_BUMP)

    def spot_at(asset: int, change: float) -> Bumped:
        return Bumped(market.with_entry("spot", asset, float(spots[asset]) + change))

    def vega(asset: int) -> Direction:
        bump = float(max(size * _SHARE * vols[asset], SMALLEST_BUMP))
        return Direction(
            Figure("vega", (asset,)),
            lambda change: Bumped(market.with_vol_shift(asset, change)),
            bump,
            lambda change: -change <= market.lowest_vol(asset),
        )

    found = [Direction(Figure("delta", (at,)), partial(spot_at, at), bump) for at, bump in enumerate(of_spots.tolist())]
    if wanted.greeks:
        if first_step is None:
            times = market_grid(market, event_dates(product), maturity)
            first_step = float(times[times > 0][0])
        of_time = size * min(_TIME_BUMP * horizon, _SHARE_OF_FIRST_STEP * first_step)
        found += map(vega, range(market.assets))
        found.append(
            Direction(Figure("rho"), lambda by: Bumped(market.bumped(rate=shifted(market.model.rate, by))), of_rate)
        )
        found.append(Direction(Figure("theta"), partial(Bumped, market), of_time))
    if wanted.sensitivities:
        found += field_directions(market, size, of_rate, float(relative.min() * spots.min()) / 4)
    return found


def field_directions(market: Market[Any], size: float, of_rate: float, of_cash: float) -> Iterator[Direction]:
    """One for each number that the model was given, but for the spots and those that cannot move."""
    bumps = dict.fromkeys(RATES, of_rate) | {"cash_dividends": of_cash}
    fields = given_fields(market)
    if "correlation" in fields and not is_singular(market):
        bumps["correlation"] = size * _SHARE * least_eigenvalue(market)
    for name, value in fields.items():
        if name == "spot" or (name == "correlation" and name not in bumps):
            continue
        for place, number in entries(value):
            # A dividend of 0 has no date on any grid.
            if (name == "correlation" and place and place[0] >= place[1]) or (name == "cash_dividends" and not number):
                continue
            bump = bumps[name] if name in bumps else size * _SHARE * _room(name, value, place, number)
            moved = partial(_moved, market, name, place)
            allows = partial(_is_valid, moved, name)
            yield Direction(Figure(name, place, is_field=True), moved, max(bump, SMALLEST_BUMP), allows)


def _room(name: str, value: Any, place: Place, number: float) -> float:
    """The change in a parameter over which the price may bend."""
    if name == "rho":
        return 1 - abs(number)
    curve = value[place[0]] if isinstance(value, tuple) else value
    if isinstance(curve, Surface):
        return 0.0  # One quote cannot move far from its neighbours.
    if not isinstance(curve, Curve):
        return max(number, _NEAR_0.get(name, 0.0))
    # A pillar moves the variance of the gaps on either side, which may be short.
    return number * float(np.diff([0.0, *curve.times])[place[-1] : place[-1] + 2].min()) / curve.times[place[-1]]


def _moved(market: Market[Any], name: str, place: Place, change: float) -> Bumped:
    value = with_entry_moved(getattr(market.model, name), place, change)
    if name == "correlation" and place:
        value = with_entry_moved(value, place[::-1], change)
    return Bumped(market.bumped(**{name: value}))


def _is_valid(moved: Callable[[float], Bumped], name: str, change: float) -> bool:
    """A rate's limits are only there to catch a typing error."""
    try:
        return name in RATES or bool(moved(change).market.model.replace())
    except InputError:
        return False
