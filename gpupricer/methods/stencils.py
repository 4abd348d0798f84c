"""Derivatives as finite differences: which bumped markets to price, and how to weight them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.arrays import HostArray, total
from gpupricer.methods.directions import SMALLEST_BUMP, Bumped, Direction, directions, field_directions
from gpupricer.methods.figures import Figure, Wanted
from gpupricer.models import Market
from gpupricer.models.market import RATES
from gpupricer.products import Contract

Price = TypeVar("Price", float, HostArray)
_OFFSETS = (-2, -1, 1, 2)
_CROSS_WEIGHTS = {-2: -1 / 48, -1: 1 / 3, 1: 1 / 3, 2: -1 / 48}


class Stencil(NamedTuple):
    """A figure as the sum of weight x (bumped price - base price). Its bias goes as the bump to the power `order`."""

    figure: Figure
    terms: Sequence[tuple[Bumped, float]]
    order: int = 4


def stencils(
    product: Contract, market: Market[Any], wanted: Wanted, size: float = 1.0, first_step: float | None = None
) -> list[Stencil]:
    """See `directions` for the last two arguments."""
    every = directions(product, market, wanted, size, first_step) if any(wanted) else []
    of_spots = every[: market.assets]
    found = [one for direction in of_spots for one in of_spot(direction) if one.figure.name in wanted.greek_names]
    found += filter(None, map(central, every[market.assets :]))
    return found + [crossed(*pair) for pair in combinations(of_spots if wanted.cross_gammas else (), 2)]


def of_spot(direction: Direction) -> list[Stencil]:
    """Delta and gamma, which share their markets."""
    bump, markets = direction.bump, [direction.at(offset * direction.bump) for offset in _OFFSETS]
    return [
        Stencil(
            Figure(name, direction.figure.place),
            [(bumped, weight / (12 * bump**power)) for bumped, weight in zip(markets, weights, strict=True)],
        )
        for name, weights, power in (("delta", (1, -8, 8, -1), 1), ("gamma", (-1, 16, 16, -1), 2))
    ]


def crossed(first: Direction, second: Direction, weights: Mapping[int, float] = _CROSS_WEIGHTS) -> Stencil:
    [asset], terms = second.figure.place, []
    for offset, weight in weights.items():
        market = first.at(offset * first.bump).market
        for sign in (-1, 1):
            spot = float(market.spots[asset]) + sign * offset * second.bump
            terms.append((Bumped(market.with_entry("spot", asset, spot)), sign * weight / (first.bump * second.bump)))
    return Stencil(Figure("gamma", (*first.figure.place, asset)), terms)


def curvature(first: Direction, second: Direction | None = None) -> Stencil:
    """A gamma, or a cross gamma, from one bump either way."""
    if second is None:
        terms = [(first.at(sign * first.bump), first.bump**-2) for sign in (-1, 1)]
        return Stencil(Figure("gamma", first.figure.place), terms, order=2)
    return crossed(first, second, {-1: 0.25, 1: 0.25})._replace(order=2)


def central(direction: Direction) -> Stencil | None:
    """Next to a limit the difference is one-sided, and still of second order. None if there is room on neither side."""
    figure, at, bump, allows = direction
    for weights in ({-1: -0.5, 1: 0.5}, {1: 2.0, 2: -0.5}, {-1: -2.0, -2: 0.5}):
        if all(allows(offset * bump) for offset in weights):
            return Stencil(figure, [(at(offset * bump), weight / bump) for offset, weight in weights.items()], order=2)
    return None


def markets_of(wanted: Iterable[Stencil]) -> list[Bumped]:
    """The bumped markets that the stencils need priced, each once."""
    return list({id(bumped): bumped for stencil in wanted for bumped, _ in stencil.terms}.values())


def numbered_terms(wanted: Sequence[Stencil]) -> list[tuple[tuple[int, float], ...]]:
    """Each stencil's terms, with the markets given by their place in `markets_of`."""
    numbers = {id(bumped): number for number, bumped in enumerate(markets_of(wanted))}
    return [tuple((numbers[id(bumped)], float(weight)) for bumped, weight in stencil.terms) for stencil in wanted]


def differences(wanted: Sequence[Stencil], prices: Sequence[Price], base: Price) -> dict[Figure, Price]:
    """Each stencil's value, from the prices in `markets_of(wanted)`."""
    each = zip(wanted, numbered_terms(wanted), strict=True)
    return {stencil.figure: total(weight * (prices[at] - base) for at, weight in terms) for stencil, terms in each}


def of_payment(
    amount: Callable[[HostArray], float], time: float, market: Market[Any], wanted: Wanted
) -> dict[Figure, float]:
    """The figures of an amount, piecewise linear in today's spots, that is paid at a known time."""
    spots, discount = market.spots, float(market.discount(time))
    value = discount * amount(spots)
    short_rate = float(market.interest(SMALLEST_BUMP)) / SMALLEST_BUMP
    values = {Figure("rho"): -time * value, Figure("theta"): short_rate * value if time else 0.0}
    for asset, bump in enumerate(np.diag(SMALLEST_BUMP * spots)):
        up, down = spots + bump, spots - bump
        slope = (amount(up) - amount(down)) / float((up - down).sum())
        values[Figure("delta", (asset,))] = slope * discount
        values[Figure("gamma", (asset,))] = values[Figure("vega", (asset,))] = 0.0
    values |= {Figure("gamma", pair): 0.0 for pair in combinations(range(market.assets * wanted.cross_gammas), 2)}
    for figure, at, _, _ in field_directions(market, 1.0, 1.0, 1.0) if wanted.sensitivities else ():
        # Rate x time is linear in a rate and in each of its pillars.
        moved = at(1.0).market if figure.name in RATES else market
        values[figure] = -value * float(moved.interest(time) - market.interest(time))
    return values
