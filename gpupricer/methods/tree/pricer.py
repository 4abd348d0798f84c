"""Chooses a tree's size, rolls it back and extrapolates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.backends import Backend, get_backend
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_DATES
from gpupricer.methods.base import Pricer, PricingContext, Trade
from gpupricer.methods.factors import grid_refusal, loadings, may_exercise_today
from gpupricer.methods.figures import with_figures
from gpupricer.methods.stencils import differences, markets_of, stencils
from gpupricer.methods.timeline import last_nodes
from gpupricer.methods.tree.lattice import LEAST_NET, MARGIN, Lattice, Shape, half_width, up_probabilities
from gpupricer.methods.tree.rollback import Rollback, value_at, value_today
from gpupricer.methods.tree.trust import gamma_warnings
from gpupricer.models import Market
from gpupricer.products import Contract, Exercisable, event_dates, payout_of
from gpupricer.products.rainbow import has_ridge
from gpupricer.progress import Report, stage
from gpupricer.result import Result
from gpupricer.settings import Tree

# By number of factors. Past these, no tree that fits in memory is accurate.
_DEFAULT_STEPS, _STEPS_BEYOND = {1: 3000, 2: 540, 3: 144, 4: 36}, 64
# An extrapolation larger than this share of the spot is no longer a small correction.
_SETTLED = 2e-4
# Where nodes miss a payoff's ridge the error falls only as the root of a step, and unevenly. It is then up to this many
# times the extrapolation.
_OFF_RIDGE = 10
# A tree past either limit is refused: it would take minutes, or more memory than a laptop can spare.
_MOST_BYTES, _MOST_NODE_STEPS = 2**31, 1e10
# On one factor the default steps grow with vol x sqrt(T) by up to this factor, and give each date this many.
_MOST_GROWTH, _STEPS_PER_DATE = 4, 16


def _shape(tree: Tree, product: Contract, market: Market[Any]) -> Shape:
    if tree.steps:
        return Shape(tree.steps, crr=tree.lattice != "centred", smooth=False)
    loading, dates = loadings(market, 0.0, product.maturity), len(event_dates(product))
    steps = _DEFAULT_STEPS.get(loading.shape[1], _STEPS_BEYOND)
    if loading.shape[1] == 1:
        # The nodes are vol sqrt(T / steps) apart, so a wide distribution needs more of them.
        growth = min(math.ceil(2 * abs(loading).max()), _MOST_GROWTH) or 1
        steps = max(steps * growth, min(_STEPS_PER_DATE * dates, 2 * MAX_DATES))
    # The steps are rounded up so that evenly spaced dates fall on whole steps, in this tree and in one half as fine.
    return Shape(steps + -steps % (2 * dates) * (2 * dates <= steps), crr=tree.lattice == "crr", smooth=True)


def _widest_level(tree: Tree, product: Contract, market: Market[Any]) -> tuple[int, int]:
    """The nodes along each factor, and the factors."""
    steps, loading = _shape(tree, product, market).steps, loadings(market, 0.0, product.maturity)
    return math.ceil(min(steps + 2 * len(event_dates(product)) + MARGIN, half_width(steps, loading))), loading.shape[1]


def _size_refusal(tree: Tree, product: Contract, market: Market[Any]) -> str | None:
    shape, loading = _shape(tree, product, market), loadings(market, 0.0, product.maturity)
    moves, (side, factors) = shape.steps + len(event_dates(product)), _widest_level(tree, product, market)
    digits = factors * math.log10(side)
    memory, work = (digits + math.log10(factor) for factor in (8 * (2 * market.assets + 6), moves))
    if memory > math.log10(_MOST_BYTES) or work > math.log10(_MOST_NODE_STEPS):
        return (
            f"with steps = {shape.steps} on {market.assets} assets the tree is too large: {side}^{factors}, "
            f"about 1e{digits:.0f}, nodes wide. Use method mc, or fewer steps"
        )
    cash = market.cash(product.maturity)
    taken = sum(amounts[0] * math.exp(-market.carry(time)[0]) for time, amounts in cash.items())
    if taken > (1 - LEAST_NET) * market.spots[0] and abs(loading).max() < LEAST_NET:
        return "cash_dividends take nearly all of the spot, and at this vol no node lies near what is left"
    if shape.crr:
        up = up_probabilities(market, 0.0, product.maturity, shape.steps // (1 + shape.smooth))
        if not ((up >= 0) & (up <= 1)).all():
            return (
                "at this vol the crr lattice has a probability outside 0 to 1. Set lattice to centred, or raise steps"
            )
    return None


def _root_value(
    backend: Backend, product: Exercisable, market: Market[Any], start: float, shape: Shape, progress: Report
) -> tuple[float, float]:
    """The price, and about how far the tree is from settling."""

    def rolled_back(shape: Shape) -> tuple[float, Lattice]:
        lattice = Lattice.build(product, market, start, shape)
        for level in Rollback(backend, product, lattice, shape.smooth).levels():
            if level.number % 64 == 0:
                progress(1 - level.number / len(lattice.times))
        return value_today(backend, lattice, level), lattice

    def averaged(shape: Shape) -> tuple[float, bool]:
        """Exercise ends at some point of a ridge, and the error swings as nodes pass it. Half a cell cancels that."""
        value, lattice = rolled_back(shape)
        if not lattice.alignment:
            return value, False
        return 0.5 * (value + rolled_back(shape._replace(along=1.0))[0]), True

    fine, is_aligned = averaged(shape)
    if not shape.smooth or shape.steps < 2:
        return fine, 0.0
    coarse = shape._replace(steps=shape.steps // 2)
    extrapolated = fine + (fine - averaged(coarse)[0]) * coarse.steps / (shape.steps - coarse.steps)
    # Extrapolation must not undercut what can be had today.
    floor = float(payout_of(product, market.assets)(np, market.spots)) if may_exercise_today(product) else 0.0
    misses_ridge = has_ridge(product, market.assets) and not is_aligned
    unsettled = abs(extrapolated - fine) * (_OFF_RIDGE if misses_ridge else 1)
    return extrapolated if product.type == "forward" else max(extrapolated, floor), unsettled


@dataclass(frozen=True)
class TreeDetails:
    _product: Exercisable
    _market: Market[Any]
    _shape: Shape

    @property
    def steps(self) -> int:
        return self._shape.steps

    def value_along(self, times: ArrayLike, spots: ArrayLike) -> HostArray:
        """The option's value, if not exercised before, at each time and spot of a path, in that time's money.

        `spots` is shaped (times,) or (times, assets). This rolls the tree back once more, with no extrapolation.
        """
        product, market, backend = self._product, self._market, get_backend("numpy")
        when, path = np.atleast_1d(np.asarray(times, dtype=np.float64)), np.asarray(spots, dtype=np.float64)
        if when.ndim > 1 or not when.size or not ((when >= 0) & (when <= product.maturity)).all():
            raise InputError(f"times must be a list of times from 0 to the maturity, {product.maturity:g}")
        if path.size != when.size * market.assets or not (np.isfinite(path) & (path > 0)).all():
            raise InputError(f"spots must hold {market.assets} positive number(s) for each of the {when.size} times")
        path = path.reshape(when.size, -1)

        def positions(lattice: Lattice) -> HostArray:
            returns = np.log(path / lattice.centre[last_nodes(lattice.times, when)]).T
            found = np.linalg.lstsq(lattice.unit, returns)[0]
            if abs(lattice.unit @ found - returns).max() > 1e-6 or abs(found).max() > 40 * math.sqrt(self.steps):
                raise InputError(
                    "spots holds a point that the model cannot reach: check the path against vol and correlation"
                )
            return found.T

        reach = abs(positions(Lattice.build(product, market, 0.0, self._shape, when))).max() / math.sqrt(self.steps)
        lattice = Lattice.build(product, market, 0.0, self._shape, when, reach)
        numbers, places, values = last_nodes(lattice.times, when), positions(lattice), np.empty(when.size)
        for level in Rollback(backend, product, lattice, self._shape.smooth).levels():
            for visit in np.flatnonzero(numbers == level.number):
                values[visit] = value_at(backend, level, places[visit]) / lattice.discount[level.number]
        paid = payout_of(product, market.assets)(np, path.T)
        held = np.maximum(values, np.where(lattice.exercisable[numbers], paid, -np.inf))
        return np.where(numbers == len(lattice.times) - 1, paid, held)


class TreePricer(Pricer):
    def refusal(self, trade: Trade) -> str | None:
        if reason := grid_refusal(trade):
            return reason
        if trade.market.assets > 1 and trade.market.cash(trade.product.maturity):
            return "it takes cash_dividends on one asset only"
        return _size_refusal(trade.method, trade.product, trade.market)

    def array_size(self, trades: Sequence[Trade]) -> float:
        [trade] = trades
        return math.pow(*_widest_level(trade.method, trade.product, trade.market))

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        [trade] = trades
        product, tree, market = trade.product, trade.method, trade.market
        shape, own_stencils = _shape(tree, product, market), stencils(product, market, context.wanted)
        markets, numbers = markets_of(own_stencils), itertools.count()

        def value(market: Market[Any], start: float, shape: Shape) -> tuple[float, float]:
            progress = stage(context.progress, next(numbers) / (len(markets) + 2), 1 / (len(markets) + 2))
            return _root_value(context.backend, product, market, start, shape, progress)

        (price, correction), figures, warnings = value(market, 0.0, shape), {}, []
        if own_stencils:
            # A plain tree's price is jagged in every input, so Greeks always come from the smoothed one.
            smooth = shape._replace(smooth=True, crr=False)
            base = price if smooth == shape else value(market, 0.0, smooth)[0]
            prices = [value(*bumped, smooth)[0] for bumped in markets]
            figures = differences(own_stencils, prices, base)
            warnings += gamma_warnings(product, market, figures, own_stencils, prices, base)
        unsettled = f"the tree has not settled: its price may be off by about {correction:.1g}, so check it by mc"
        warnings += [unsettled] if correction > _SETTLED * market.spots.max() else []
        result = Result(price=price, details=TreeDetails(product, market, shape), warnings=warnings)
        return [with_figures(result, market, context.wanted, figures)]
