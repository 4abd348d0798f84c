"""Greeks as finite differences: which bumped markets to price, and how to weight them.

Bumps are sized by how far the spot moves over the product's horizon. They are large enough that a jump
in a payoff is not lost in noise, and the spot's stencil is of fourth order, so that their size adds no bias.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.arrays import HostArray, total
from gpupricer.curve import accumulated, shifted
from gpupricer.methods.law import market_grid
from gpupricer.methods.smoothness import smoothness
from gpupricer.models import Market
from gpupricer.products import Contract, event_dates, is_early
from gpupricer.result import GREEK_NAMES, Greeks

# Below this a difference of prices loses too many digits.
_SMALLEST_BUMP = 1e-5
# The spot's bump is this share of its deviation over the horizon, and at most this share of the spot. The stencil
# reaches two bumps, so a kink is kept this many bumps away.
_SPOT_BUMP, _LARGEST_SPOT_BUMP, _BUMPS_TO_KINK = 0.2, 0.05, 2.5
# The vol's bump as a share of the vol.
_VOL_BUMP = 0.02
# The rate's bump moves the forward by this share of the spot's deviation, and by no more than the second figure.
_FORWARD_BUMP, _LARGEST_FORWARD_BUMP = 0.02, 0.01
# The premium for early exercise kinks where the rate, or its gap to the yield, passes through 0.
_LARGEST_EARLY_RATE_BUMP = 0.001
# Theta's bump as a share of the horizon, and at most this share of the first step.
_TIME_BUMP, _SHARE_OF_FIRST_STEP = 0.04, 0.25

Price = TypeVar("Price", float, HostArray)


class Bumped(NamedTuple):
    market: Market[Any]
    # The years that have passed with the market standing still.
    start: float = 0.0


class Stencil(NamedTuple):
    """A Greek as the sum of weight x (bumped price - base price)."""

    name: str
    asset: int
    terms: Sequence[tuple[Bumped, float]]


def stencils(
    product: Contract, market: Market[Any], size: float = 1.0, first_step: float | None = None
) -> list[Stencil]:
    """Every Greek's stencil. A method with little noise of its own passes a `size` below 1.

    Theta's bump stays within `first_step`, by default the time to the first date, dividend or pillar.
    """
    spots, maturity = market.spots, product.maturity
    horizon, clearance = smoothness(product, spots)
    vols = np.sqrt(market.variance([maturity])[0] / maturity)
    if first_step is None:
        times = market_grid(market, event_dates(product), maturity)
        first_step = float(times[times > 0][0])
    found = []
    for asset, spot in enumerate(spots.tolist()):
        relative = size * min(_SPOT_BUMP * vols[asset] * math.sqrt(horizon), _LARGEST_SPOT_BUMP)
        bump = float(spot * min(max(relative, _SMALLEST_BUMP), clearance / _BUMPS_TO_KINK))
        ladder = [Bumped(market.with_entry("spot", asset, spot + rung * bump)) for rung in (-2, -1, 1, 2)]
        for name, weights, power in (("delta", (1, -8, 8, -1), 1), ("gamma", (-1, 16, 16, -1), 2)):
            scaled = [weight / (12 * bump**power) for weight in weights]
            found.append(Stencil(name, asset, list(zip(ladder, scaled, strict=True))))
        bump = float(max(size * _VOL_BUMP * vols[asset], _SMALLEST_BUMP))
        # A vol cannot go below 0, so next to 0 the difference is one-sided, and still of second order.
        rungs = {-1: -0.5, 1: 0.5} if bump <= market.lowest_vol(asset) else {1: 2.0, 2: -0.5}
        terms = [(Bumped(market.with_vol_shift(asset, rung * bump)), weight / bump) for rung, weight in rungs.items()]
        found.append(Stencil("vega", asset, terms))

    def central(name: str, bump: float, bumped: Callable[[float], Bumped]) -> Stencil:
        return Stencil(name, 0, [(bumped(side * bump), side / (2 * bump)) for side in (-1, 1)])

    rate_bump = size * min(_FORWARD_BUMP * float(vols.mean()) * math.sqrt(horizon), _LARGEST_FORWARD_BUMP) / maturity
    rate_bump = max(min(rate_bump, _LARGEST_EARLY_RATE_BUMP) if is_early(product) else rate_bump, _SMALLEST_BUMP)
    time_bump = size * min(_TIME_BUMP * horizon, _SHARE_OF_FIRST_STEP * first_step)
    found.append(central("rho", rate_bump, lambda shift: Bumped(market.bumped(rate=shifted(market.model.rate, shift)))))
    found.append(central("theta", time_bump, lambda years: Bumped(market, years)))
    return found


def collect(values: Iterable[tuple[str, float]]) -> Greeks:
    """Named values, in the order of the assets, as a result holds them: a list only for several assets."""
    lists: dict[str, list[float]] = {name: [] for name in GREEK_NAMES}
    for name, value in values:
        lists[name].append(float(value) + 0.0)
    return {name: found if len(found) > 1 else found[0] for name, found in lists.items()}


def markets_of(wanted: Sequence[Stencil]) -> list[Bumped]:
    """The bumped markets that the stencils need priced, each once."""
    return list({id(bumped): bumped for stencil in wanted for bumped, _ in stencil.terms}.values())


def numbered_terms(wanted: Sequence[Stencil]) -> list[tuple[tuple[int, float], ...]]:
    """Each stencil's terms, with the markets given by their place in `markets_of`."""
    numbers = {id(bumped): number for number, bumped in enumerate(markets_of(wanted))}
    return [tuple((numbers[id(bumped)], float(weight)) for bumped, weight in stencil.terms) for stencil in wanted]


def combinations(wanted: Sequence[Stencil], prices: Sequence[Price], base: Price) -> list[Price]:
    """Each stencil's value, from the prices in `markets_of(wanted)`."""
    return [total(weight * (prices[number] - base) for number, weight in terms) for terms in numbered_terms(wanted)]


def differences(wanted: Sequence[Stencil], prices: Sequence[float], base: float) -> Greeks:
    return collect(zip((stencil.name for stencil in wanted), combinations(wanted, prices, base), strict=True))


def of_payment(amount: Callable[[HostArray], float], time: float, market: Market[Any]) -> Greeks:
    """The Greeks of an amount, piecewise linear in today's spots, that is paid at a known time."""
    spots, discount = market.spots, float(market.discount(time))
    value = discount * amount(spots)
    short_rate = float(accumulated(market.model.rate, _SMALLEST_BUMP)) / _SMALLEST_BUMP
    values = [("rho", -time * value), ("theta", short_rate * value if time else 0.0)]
    for bump in np.diag(_SMALLEST_BUMP * spots):
        slope = (amount(spots + bump) - amount(spots - bump)) / float(2 * bump.sum())
        values += [("delta", discount * slope), ("gamma", 0.0), ("vega", 0.0)]
    return collect(values)
