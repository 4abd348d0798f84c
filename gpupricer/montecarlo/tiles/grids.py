"""Which of a book's trades go on a tile, and the time grid on which each of their assets is then stepped."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.field_types import SAME_TIME
from gpupricer.methods.base import Trade
from gpupricer.methods.timeline import last_nodes, market_grid, time_grid
from gpupricer.montecarlo.plan import equal_steps, recipes_for
from gpupricer.products import event_dates, is_early

# A tile must save this share of the steps that its trades would take alone, since its Greeks are from bumps.
_LEAST_SAVING = 1 / 2


def suits_tile(trade: Trade) -> bool:
    """Whether its model needs steps between its dates, and its payoff needs nothing but the spots on those dates."""
    (model, claim), product, settings = recipes_for(trade), trade.product, trade.method
    is_usual = settings.sampler == "pseudo" and not (settings.steps or settings.target_error)
    has_own_needs = is_early(product) or claim.reads_today(product) or 0 in event_dates(product)
    return bool(is_usual and model.step_error and not (model.has_leverage or trade.market.jumps or has_own_needs))


def own_times(trade: Trade) -> HostArray:
    """Today, its dates, and its dividends' times before and after each drop."""
    maturity = trade.product.maturity
    return time_grid(event_dates(trade.product), list(trade.market.cash(maturity)), maturity, 1)


def tile_grids(trades: Sequence[Trade], names: Sequence[Sequence[str]]) -> dict[str, tuple[float, ...]]:
    """For each underlying of some trades that suit a tile, the times after today. None where a tile would not pay.

    No step is longer than any trade that is then alive would take alone. The grids have as many times in common as they
    can, since the Brownian motions are drawn on them all.
    """
    if len(trades) < 2:
        return {}
    steps = [equal_steps(trade, trade.market) for trade in trades]
    ends = sorted((each.product.maturity, each.product.maturity / own) for each, own in zip(trades, steps, strict=True))
    maturities, longest = np.array(ends).T
    longest = np.minimum.accumulate(longest[::-1])[::-1] * (1 + SAME_TIME)

    def longest_from(times: HostArray) -> HostArray:
        return np.asarray(longest[maturities[:-1].searchsorted(times + SAME_TIME)])

    knots = defaultdict(list)
    for trade, own in zip(trades, names, strict=True):
        for name in own:
            knots[name].append(market_grid(trade.market, event_dates(trade.product), trade.product.maturity))
    dates = time_grid(np.concatenate([grid for own in knots.values() for grid in own]), [], maturities[-1], 1)
    nodes = np.cumsum([0, *np.ceil(np.diff(dates) / longest_from(dates[:-1]))])
    common = np.interp(np.arange(nodes[-1] + 1), nodes, dates)
    reach = np.maximum(last_nodes(common, common + longest_from(common)), np.arange(len(common)) + 1).tolist()
    grids = {
        name: _through(sorted({*last_nodes(common, np.concatenate(own)).tolist()}), reach)
        for name, own in knots.items()
    }
    alone = sum(count * len(own) for count, own in zip(steps, names, strict=True))
    if sum(map(len, grids.values())) > (1 - _LEAST_SAVING) * alone:
        return {}
    return {name: tuple(common[own].tolist()) for name, own in grids.items()}


def _through(knots: Sequence[int], reach: Sequence[int]) -> list[int]:
    """The fewest nodes that pass through some, where a step from each node may go as far as its `reach`."""
    nodes = [0]
    while nodes[-1] < knots[-1]:
        nodes.append(min(reach[nodes[-1]], knots[bisect_right(knots, nodes[-1])]))
    return nodes[1:]
