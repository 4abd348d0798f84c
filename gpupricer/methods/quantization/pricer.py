"""The Snell recursion on a chain, for a trade and its bumped markets together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, positions_by
from gpupricer.backends import to_device, to_host
from gpupricer.methods.base import Pricer, PricingContext, Trade
from gpupricer.methods.directions import Bumped
from gpupricer.methods.factors import grid_refusal, loadings, may_exercise_today, variance_clock
from gpupricer.methods.figures import with_figures
from gpupricer.methods.quantization.chains import Chain, IntegratedChain, SampledChain, optimal_grid
from gpupricer.methods.stencils import differences, markets_of, stencils
from gpupricer.methods.timeline import Timeline, time_grid
from gpupricer.models.base import asset_count
from gpupricer.products import Exercisable, event_dates, payout_of
from gpupricer.result import Result, amended

_MOST_ASSETS, _MOST_DATES = 5, 2_000
# Where transitions are counted: the default paths, points, and dates of an American.
_PATHS, _SAMPLED_POINTS, _SAMPLED_DATES = 2**18, 256, 64
# Where they are integrated: an American's dates, and the points, which grow as the root of the dates within limits.
_INTEGRATED_DATES, _POINTS_PER_ROOT_DATE, _FEWEST_POINTS, _MOST_POINTS = 100, 60, 400, 1200
# A grid's price is piecewise linear in the spot, so bumps must span several cells.
_BUMP_SIZE = 2.0


@dataclass(frozen=True)
class ValueFunction:
    """The option's value on the grid of each date after today, in the money of that date."""

    times: HostArray
    # Shaped (dates, assets, points) and (dates, points).
    spots: HostArray
    values: HostArray


class _Solution(NamedTuple):
    prices: HostArray
    # What each path is paid, less a martingale. On a sampled chain the spread of this is the sampling error.
    cash: HostArray
    function: ValueFunction


def _is_sampled(trade: Trade) -> bool:
    return asset_count(trade.model) > 1 or trade.method.grid == "random"


def _clock(bumped: Bumped, times: HostArray) -> HostArray:
    return variance_clock(bumped.market, np.array([bumped.start, *times]))[1:]


def _correlations(bumped: Bumped, times: HostArray) -> HostArray:
    """Of the factors on each date with those on the next."""
    clock = _clock(bumped, times)
    return np.sqrt(clock[:-1] / np.maximum(clock[1:], 1e-300))


def _solve(
    context: PricingContext, product: Exercisable, markets: Sequence[Bumped], times: HostArray, chain: Chain
) -> _Solution:
    """For markets that share their correlations from date to date, and so one chain."""
    backend, xp, payout = context.backend, context.backend.xp, payout_of(product, markets[0].market.assets)
    levels, exposures, discounts = [], [], []
    for bumped in markets:
        timeline = Timeline.of(bumped.market, np.append(0.0, times), bumped.start)
        exposures.append(np.sqrt(_clock(bumped, times))[:, None, None] * loadings(*bumped, product.maturity))
        levels.append(timeline.forward[1:] * np.exp(-0.5 * (exposures[-1] ** 2).sum(axis=2)))
        discounts.append(timeline.discount[1:])
    level, exposure, discount = (to_device(backend, np.stack(part, axis=1)) for part in (levels, exposures, discounts))

    def spots_at(date: int, factors: Array) -> Array:
        """Shaped (assets, scenarios, points)."""
        return xp.permute_dims(level[date, ..., None] * xp.exp(exposure[date, ...] @ factors), (1, 0, 2))

    def paid(date: int, factors: Array) -> Array:
        return discount[date, :, None] * payout(xp, spots_at(date, factors))

    last, correlations = len(times) - 1, _correlations(markets[0], times).tolist()
    values = cash = paid(last, chain.states)
    kept = [(spots_at(last, chain.grid)[:, 0, :], paid(last, chain.grid)[0, :] / discount[last, 0])]
    for date in reversed(range(last)):
        continuation, now = chain.step_back(correlations[date], values), paid(date, chain.states)
        values = xp.maximum(continuation.on_states, now)
        cash = xp.where((now > continuation.on_states) & (now > 0), now, cash - continuation.martingale)
        on_grid = xp.maximum(continuation.on_grid, paid(date, chain.grid))
        kept.append((spots_at(date, chain.grid)[:, 0, :], on_grid[0, :] / discount[date, 0]))
        context.progress(1 - date / last)
    prices = to_host(backend, chain.mean(values))
    if may_exercise_today(product):
        prices = np.maximum(prices, [payout(np, market.spots) for market, _ in markets])
    spots, function = (to_host(backend, xp.stack(part[::-1])) for part in zip(*kept, strict=True))
    return _Solution(prices, to_host(backend, cash), ValueFunction(times, spots, function))


def _chain_maker(trade: Trade, dates: int, context: PricingContext) -> tuple[Callable[[], Chain], int]:
    """A maker of fresh chains, and their points. Rounding to the grid adds up over dates, so more need more."""
    settings = trade.method
    if not _is_sampled(trade):
        by_dates = round(_POINTS_PER_ROOT_DATE * math.sqrt(dates))
        points = settings.points or min(max(_FEWEST_POINTS, by_dates), _MOST_POINTS)
        return partial(IntegratedChain, context.backend, points), points
    factors, paths = loadings(trade.market, 0.0, trade.product.maturity).shape[1], settings.paths or _PATHS
    points = min(settings.points or _SAMPLED_POINTS, paths)
    grid = optimal_grid(context.backend, settings.seed, factors, points) if settings.grid == "optimal" else None
    return partial(SampledChain, context.backend, settings.seed, factors, paths, points, grid), points


def _price(trade: Trade, context: PricingContext) -> Result:
    product, market, settings = trade.product, trade.market, trade.method
    american = product.exercise == "american"
    steps = (settings.steps or (_SAMPLED_DATES if _is_sampled(trade) else _INTEGRATED_DATES)) if american else 1
    times = time_grid(event_dates(product), [], product.maturity, steps)[1:]
    new_chain, points = _chain_maker(trade, len(times), context)
    own_stencils = stencils(product, market, context.wanted, _BUMP_SIZE, first_step=times[0])
    markets = [Bumped(market), *markets_of(own_stencils)]

    # Markets whose factors are correlated alike from date to date, but for rounding, can share one chain. Today's has
    # its own, since BLAS rounds a row by how many there are, and asking for Greeks must not change the price.
    groups = positions_by([None, *(_correlations(each, times).round(12).tobytes() for each in markets[1:])])
    solutions = [_solve(context, product, [markets[i] for i in group], times, new_chain()) for group in groups]
    order = np.argsort(np.concatenate(groups))
    price, *bumped = np.concatenate([solution.prices for solution in solutions])[order].tolist()

    warnings = [f"the grids of {points} points add a bias that shrinks as points rises"]
    if settings.grid == "random":
        warnings = ["random grids overprice, often badly, and the error bar leaves that out: set grid to optimal"]
    if american:
        warnings.append(f"the American is exercised today or on {steps} dates, which lowers its price by O(1 / steps)")
    result, errors = Result(price=price, details=solutions[0].function, warnings=warnings), None
    if _is_sampled(trade):
        base, *others = np.concatenate([solution.cash for solution in solutions])[order]
        errors = {figure: _stderr(cash) for figure, cash in differences(own_stencils, others, base).items()}
        result = amended(result, stderr=_stderr(base), paths=base.size, seed=settings.seed)
    return with_figures(result, market, context.wanted, differences(own_stencils, bumped, price), errors)


def _stderr(samples: HostArray) -> float:
    return float(samples.std(ddof=1) / math.sqrt(samples.size))


class QuantizationPricer(Pricer):
    def refusal(self, trade: Trade) -> str | None:
        product, market, settings = trade.product, trade.market, trade.method
        if reason := grid_refusal(trade):
            return reason
        if market.cash(product.maturity):
            return "it does not allow for cash_dividends"
        if market.assets > _MOST_ASSETS:
            return f"spot has {market.assets} assets, and no grid covers more than {_MOST_ASSETS}"
        if max(len(event_dates(product)), settings.steps or 0) > _MOST_DATES:
            return f"it takes up to {_MOST_DATES:,} exercise_times or steps"
        if settings.steps and product.exercise != "american":
            return "steps applies only to American exercise, so remove it"
        if not _is_sampled(trade) and (settings.paths or settings.seed):
            return "paths and seed do not apply, as one asset's transitions are integrated, so remove them"
        return "paths must be at least points" if settings.paths and settings.paths < (settings.points or 0) else None

    def array_size(self, trades: Sequence[Trade]) -> float:
        settings = trades[0].method
        return float(settings.paths or _PATHS if _is_sampled(trades[0]) else (settings.points or _FEWEST_POINTS) ** 2)

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        return [_price(trade, context) for trade in trades]
