"""The Snell recursion on a chain, for a trade and its bumped markets together."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.market import time_grid
from gpupricer.methods.base import Run, Trade
from gpupricer.methods.greeks import Bumped, collect, combinations, differences, markets_of, stencils
from gpupricer.methods.grids import loadings, variance_clock
from gpupricer.methods.quantization import DEFAULT_PATHS, FEWEST_DEFAULT_POINTS, Quantization
from gpupricer.methods.quantization.chains import Chain, IntegratedChain, SampledChain, optimal_grid
from gpupricer.products import Exercisable
from gpupricer.result import Result


@dataclass(frozen=True)
class ValueFunction:
    """The option's value on the grid of each date after today, in the money of that date."""

    times: HostArray
    # Shaped (dates, assets, points) and (dates, points).
    spots: HostArray
    values: HostArray


class _Solution(NamedTuple):
    prices: HostArray
    # What each path is paid, less its luck. On a sampled chain the spread of this is the sampling error.
    cash: HostArray
    function: ValueFunction


def _links(market: Bumped, times: HostArray) -> HostArray:
    """The correlation of the factors on each date with those on the next."""
    clock = variance_clock(market.model, np.array([market.start, *times]))[1:]
    return np.sqrt(clock[:-1] / np.maximum(clock[1:], 1e-300))


def _solve(
    run: Run, product: Exercisable, markets: Sequence[Bumped], times: HostArray, chain: Chain, today: bool
) -> _Solution:
    """For markets that share their links, and so one chain."""
    backend, xp, payout = run.backend, run.backend.xp, product._payout(markets[0].model._assets)
    levels, exposures, discounts = [], [], []
    for model, start in markets:
        law, clock = model._law(np.append(0.0, times), start), variance_clock(model, np.array([start, *times]))[1:]
        exposures.append(np.sqrt(clock)[:, None, None] * loadings(model, start, product.maturity))
        levels.append(law.forward[1:] * np.exp(-0.5 * (exposures[-1] ** 2).sum(axis=2)))
        discounts.append(law.discount[1:])
    level, exposure, discount = (backend._to_device(np.stack(part, axis=1)) for part in (levels, exposures, discounts))

    def spots_at(date: int, factors: Array) -> Array:
        """Shaped (assets, scenarios, points)."""
        return xp.permute_dims(level[date, ..., None] * xp.exp(exposure[date, ...] @ factors), (1, 0, 2))

    def paid(date: int, factors: Array) -> Array:
        return discount[date, :, None] * payout(xp, spots_at(date, factors))

    last, links = len(times) - 1, _links(markets[0], times).tolist()
    values = cash = paid(last, chain.states)
    kept = [(spots_at(last, chain.grid)[:, 0, :], paid(last, chain.grid)[0, :] / discount[last, 0])]
    for date in reversed(range(last)):
        holding, now = chain.step_back(links[date], values), paid(date, chain.states)
        values = xp.maximum(holding.on_states, now)
        cash = xp.where((now > holding.on_states) & (now > 0), now, cash - holding.luck)
        on_grid = xp.maximum(holding.on_grid, paid(date, chain.grid))
        kept.append((spots_at(date, chain.grid)[:, 0, :], on_grid[0, :] / discount[date, 0]))
        run.progress(1 - date / last)
    prices = backend._to_host(chain.mean(values))
    if today:
        prices = np.maximum(prices, [payout(np, model._spots) for model, _ in markets])
    spots, function = (backend._to_host(xp.stack(part[::-1])) for part in zip(*kept, strict=True))
    return _Solution(prices, backend._to_host(cash), ValueFunction(times, spots, function))


def _chain_maker(settings: Quantization, trade: Trade, dates: int, run: Run) -> tuple[Callable[[], Chain], int]:
    """A maker of fresh chains, and their points. Rounding to the grid adds up over dates, so more need more."""
    if not settings._is_sampled(trade.model):
        points = settings.points or min(max(FEWEST_DEFAULT_POINTS, round(60 * math.sqrt(dates))), 1200)
        return partial(IntegratedChain, run.backend, points), points
    factors, paths = loadings(trade.model, 0.0, trade.product.maturity).shape[1], settings.paths or DEFAULT_PATHS
    points = min(settings.points or 256, paths)
    grid = optimal_grid(run.backend, settings.seed, factors, points) if settings.grid == "optimal" else None
    return partial(SampledChain, run.backend, settings.seed, factors, paths, points, grid), points


def price_trade(trade: Trade, run: Run) -> Result:
    product, model, settings, _ = trade
    assert isinstance(product, Exercisable)
    american = product.exercise == "american"
    steps = (settings.steps or (64 if settings._is_sampled(model) else 100)) if american else 1
    times = time_grid(product._dates(), [], product.maturity, steps)[1:]
    new_chain, points = _chain_maker(settings, trade, len(times), run)
    # A grid's price is piecewise linear in the spot, so bumps must span several cells.
    wanted = stencils(product, model, size=2.0, first_step=times[0]) if run.greeks else []
    markets = [Bumped(model), *markets_of(wanted)]

    by_links = defaultdict(list)
    for number, market in enumerate(markets):
        by_links[_links(market, times).round(12).tobytes()].append(number)
    today = american or product._exercise_dates[0] == 0
    solutions = [
        _solve(run, product, [markets[i] for i in group], times, new_chain(), today) for group in by_links.values()
    ]
    order = np.argsort(np.concatenate(list(by_links.values())))
    price, *bumped = np.concatenate([solution.prices for solution in solutions])[order].tolist()

    warnings = [f"the grids of {points} points add a bias that shrinks as points rises"]
    if settings.grid == "random":
        warnings = ["random grids overprice, often badly, and the error bar leaves that out: set grid to optimal"]
    warnings += [
        f"the American is exercised today or on {steps} dates, which lowers its price by O(1 / steps)"
    ] * american
    greeks = differences(wanted, bumped, price) if wanted else None
    result = Result(price=price, greeks=greeks, details=solutions[0].function, warnings=warnings)
    if not settings._is_sampled(model):
        return result
    base, *others = np.concatenate([solution.cash for solution in solutions])[order]
    errors = [float(cash.std(ddof=1) / math.sqrt(base.size)) for cash in (base, *combinations(wanted, others, base))]
    of_greeks = collect(zip((stencil.name for stencil in wanted), errors[1:], strict=True)) if wanted else None
    return result._with(stderr=errors[0], greeks_stderr=of_greeks, paths=base.size, seed=settings.seed)
