"""The geometry of a tree, worked out on the host.

Each independent factor moves one unit up or down in a step, so a level's nodes are two units apart. A date
between steps is reached exactly, by a part of a step that moves two units up, two down or not at all.
Spots are scaled level by level so that their mean on the lattice is exactly the forward.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.methods.factors import loadings, variance_clock
from gpupricer.methods.timeline import Timeline, exercise_nodes, market_grid
from gpupricer.methods.tree.ridge import Alignment, aligned
from gpupricer.models import Market
from gpupricer.products import Exercisable, event_dates
from gpupricer.products.rainbow import has_ridge

# Nodes further than this many standard deviations from the mean hold less than 1e-10 of the price, and are left out.
_STD_DEVS = 6.5
# Spare nodes on each side, which smoothing and interpolation look at.
MARGIN = 4
# The lattice follows the forward net of cash dividends, but to no lower than this share of the gross one.
LEAST_NET = 0.1
# However little variance passes, an American gets a chance to exercise within this many average steps.
_LONGEST_AMERICAN_MOVE = 4
# A count of steps this near a whole number is one, but for rounding.
_WHOLE = 1e-6


class Shape(NamedTuple):
    steps: int
    crr: bool
    smooth: bool
    # Today's position along a ridge that the lattice follows.
    along: float = 0.0


def half_width(steps: int, loading: HostArray) -> float:
    """In units. A call's value lies further out than the spot's distribution, by the spot's own standard deviation."""
    return float((_STD_DEVS + np.linalg.norm(loading, axis=1).max()) * math.sqrt(steps) + MARGIN)


def up_probabilities(market: Market[Any], start: float, maturity: float, steps: int) -> HostArray:
    """Cox, Ross and Rubinstein's probability for each factor. It may fall outside 0 to 1."""
    unit = loadings(market, start, maturity) / math.sqrt(steps)
    carry = np.diff(market.carry([start, maturity]), axis=0)[0] / steps
    if not unit.any():
        return np.full(unit.shape[1], np.inf if carry.any() else 0.5)
    if len(unit) == 1:
        return np.asarray((np.expm1(carry) - np.expm1(-unit[0])) / (2 * np.sinh(unit[0])))
    return np.asarray(0.5 + 0.5 * np.linalg.lstsq(unit, carry - 0.5 * (unit**2).sum(axis=1))[0])


@dataclass(frozen=True)
class Lattice:
    """Arrays by level. Move k leads from level k - 1 to level k."""

    times: HostArray
    # The share of a step in each move: 1, a part, or 0 where a dividend drops or no variance passes.
    shares: HostArray
    cash: HostArray
    exercisable: NDArray[np.bool_]
    discount: HostArray
    # The spots at position 0, shaped (levels, assets), and the log return per unit, (assets, factors).
    centre: HostArray
    unit: HostArray
    up: HostArray
    # The lowest and highest positions that matter, shaped (levels, factors).
    low: NDArray[np.int64]
    high: NDArray[np.int64]
    # Where the lattice follows a ridge in the payoff. Otherwise today's spots are at position 0.
    alignment: Alignment | None

    @classmethod
    def build(
        cls,
        product: Exercisable,
        market: Market[Any],
        start: float,
        shape: Shape,
        visits: HostArray | None = None,
        reach: float = 0.0,
    ) -> "Lattice":
        """`visits` are further times to have a level at, which must span `reach` standard deviations."""
        maturity, steps = product.maturity, shape.steps
        dates = np.append(event_dates(product), [] if visits is None else visits)
        events = Timeline.of(market, market_grid(market, dates, maturity), start)
        moments = np.array([start, *events.times[1:]])
        clock = steps * variance_clock(market, moments)
        longest = (maturity - start) * _LONGEST_AMERICAN_MOVE / steps if product.exercise == "american" else math.inf
        times, shares, levels = _moves(moments, clock, longest)
        exercisable = np.full(len(times), product.exercise == "american")
        exercisable[levels[exercise_nodes(product, events)]] = True
        cash = np.zeros(len(times))
        cash[levels] = events.cash[:, 0]

        loading = loadings(market, start, maturity)
        unit = np.where(loading.any(), loading, 1e-9) / math.sqrt(steps)
        up = up_probabilities(market, start, maturity, steps) if shape.crr else np.full(unit.shape[1], 0.5)
        is_ridged = shape.smooth and has_ridge(product, market.assets)
        if alignment := aligned(market, unit, (maturity - start) / steps, shape.along) if is_ridged else None:
            unit, up = alignment.unit, alignment.up
        whole = shares == 1
        of_step = np.log1p(up * np.expm1(unit) + (1 - up) * np.expm1(-unit)).sum(axis=1)
        of_parts = np.log1p(0.5 * shares[:, None, None] * np.sinh(unit) ** 2).sum(axis=2)
        carry = market.carry(times)
        forward = market.spots * np.exp(carry - carry[0])
        net = np.maximum(1 - np.cumsum(cash / forward[:, 0]), LEAST_NET)
        centre = forward * net[:, None] * np.exp(-np.cumsum(np.where(whole[:, None], of_step, of_parts), axis=0))
        centre *= np.exp(-unit @ alignment.root) if alignment else 1.0

        # A drop, or a visit, looks at spots that no move leads to, so then the tree is wide from its root.
        width = half_width(steps, loading) / net[-1] + reach * math.sqrt(steps)
        spare = 2 * math.ceil(width / 2) if cash.any() or visits is not None else MARGIN
        reachable = (spare + np.cumsum(np.where(whole, 1, 2 * (shares > 0))))[:, None]
        mean = np.cumsum(whole)[:, None] * (2 * up - 1)
        below, above = (
            np.maximum(np.floor((reachable + side * mean - width) / 2), 0).astype(np.int64) for side in (1, -1)
        )
        discount = market.discount(times, start)
        low, high = 2 * below - reachable, reachable - 2 * above
        return cls(times, shares, cash, exercisable, discount, centre, unit, up, low, high, alignment)


def _moves(moments: HostArray, clock: HostArray, longest: float) -> tuple[HostArray, HostArray, NDArray[np.intp]]:
    """The time and share of each move, and the level of each of the given moments.

    Where little variance passes, parts of steps keep the moves from lasting more than `longest`.
    """
    times, shares = [moments[:1]], [np.zeros(1)]
    for begin, end, length in zip(moments, moments[1:], np.diff(clock), strict=False):
        if (parts := math.ceil((end - begin) / longest)) > max(length, 1):
            shares.append(np.full(parts, length / parts))
            times.append(np.linspace(begin, end, parts + 1)[1:])
            continue
        whole = math.floor(length + _WHOLE)
        part = [length - whole] if length - whole > _WHOLE or not whole else []
        # The part of a step goes first, so the steps next to a kink are always whole ones.
        shares.append(np.array(part + [1.0] * whole))
        times.append(end - (end - begin) * np.arange(len(shares[-1]))[::-1] / max(length, 1.0))
    return np.concatenate(times), np.concatenate(shares), np.cumsum([len(moves) for moves in shares]) - 1
