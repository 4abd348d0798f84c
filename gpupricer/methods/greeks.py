"""Greeks as finite differences: which bumped markets to price, and how to weight them.

Bumps are sized by how far the spot moves over the product's horizon. They are large enough that a jump
in a payoff is not lost in noise, and the spot's stencil is of fourth order, so that their size adds no bias.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import accumulated
from gpupricer.models import Model
from gpupricer.numerics.elementwise import total
from gpupricer.products import Contract
from gpupricer.result import GREEK_NAMES, Greeks

_SMALLEST_BUMP = 1e-5

Price = TypeVar("Price", float, HostArray)


class Bumped(NamedTuple):
    model: Model
    # The years that have passed with the market standing still.
    start: float = 0.0


class Stencil(NamedTuple):
    """A Greek as the sum of weight x (bumped price - base price)."""

    name: str
    asset: int
    terms: Sequence[tuple[Bumped, float]]


def stencils(product: Contract, model: Model, size: float = 1.0, first_step: float | None = None) -> list[Stencil]:
    """Every Greek's stencil. A method with little noise of its own passes a `size` below 1.

    Theta's bump stays within `first_step`, by default the time to the first date, dividend or pillar.
    """
    spots, maturity = model._spots, product.maturity
    horizon, clearance = product._smoothness(spots)
    vols = np.sqrt(model._variance([maturity])[0] / maturity)
    if first_step is None:
        times = model._grid(product._dates(), maturity)
        first_step = float(times[times > 0][0])
    found = []
    for asset, spot in enumerate(spots.tolist()):
        relative = min(max(size * min(0.2 * vols[asset] * math.sqrt(horizon), 0.05), _SMALLEST_BUMP), clearance / 2.5)
        bump = float(spot * relative)
        ladder = [Bumped(model._with_spot(asset, spot + rung * bump)) for rung in (-2, -1, 1, 2)]
        for name, weights, power in (("delta", (1, -8, 8, -1), 1), ("gamma", (-1, 16, 16, -1), 2)):
            scaled = [weight / (12 * bump**power) for weight in weights]
            found.append(Stencil(name, asset, list(zip(ladder, scaled, strict=True))))
        bump = float(max(size * 0.02 * vols[asset], _SMALLEST_BUMP))
        # A vol cannot go below 0, so next to 0 the difference is one-sided, and still of second order.
        rungs = {-1: -0.5, 1: 0.5} if bump <= model._lowest_vol(asset) else {1: 2.0, 2: -0.5}
        terms = [(Bumped(model._with_vol_shift(asset, rung * bump)), weight / bump) for rung, weight in rungs.items()]
        found.append(Stencil("vega", asset, terms))

    def central(name: str, bump: float, bumped: Callable[[float], Bumped]) -> Stencil:
        return Stencil(name, 0, [(bumped(side * bump), side / (2 * bump)) for side in (-1, 1)])

    rate_bump = size * min(0.02 * float(vols.mean()) * math.sqrt(horizon), 0.01) / maturity
    if product._is_early:
        # The premium for early exercise kinks where the rate, or its gap to the yield, passes through 0.
        rate_bump = min(rate_bump, 0.001)
    found.append(central("rho", max(rate_bump, _SMALLEST_BUMP), lambda shift: Bumped(model._with_rate_shift(shift))))
    found.append(central("theta", size * min(0.04 * horizon, 0.25 * first_step), lambda years: Bumped(model, years)))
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


def of_payment(amount: Callable[[HostArray], float], time: float, model: Model) -> Greeks:
    """The Greeks of an amount, piecewise linear in today's spots, that is paid at a known time."""
    spots, discount = model._spots, float(model._discount(time))
    value = discount * amount(spots)
    short_rate = float(accumulated(model.rate, _SMALLEST_BUMP)) / _SMALLEST_BUMP
    values = [("rho", -time * value), ("theta", short_rate * value if time else 0.0)]
    for bump in np.diag(_SMALLEST_BUMP * spots):
        slope = (amount(spots + bump) - amount(spots - bump)) / float(2 * bump.sum())
        values += [("delta", discount * slope), ("gamma", 0.0), ("vega", 0.0)]
    return collect(values)
