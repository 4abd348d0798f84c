"""Chooses a tree's size, rolls it back and extrapolates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.backends import Backend, get_backend
from gpupricer.errors import InputError
from gpupricer.market import last_nodes
from gpupricer.methods.base import Run, Trade
from gpupricer.methods.greeks import differences, markets_of, stencils
from gpupricer.methods.grids import loadings
from gpupricer.methods.tree import Tree
from gpupricer.methods.tree.lattice import LEAST_NET, MARGIN, Lattice, Shape, half_width, up_chances
from gpupricer.methods.tree.rollback import Rollback, value_at
from gpupricer.models import Model
from gpupricer.products import Contract, Exercisable
from gpupricer.result import Result
from gpupricer.spec import MAX_DATES

# By number of factors. Past these, no tree that fits in memory is accurate.
_DEFAULT_STEPS = {1: 3000, 2: 540, 3: 144, 4: 36}
# An extrapolation larger than this share of the spot is no longer a small correction.
_SETTLED = 2e-4
_MOST_BYTES, _MOST_NODE_STEPS = 2**31, 1e10


def _shape(tree: Tree, product: Contract, model: Model) -> Shape:
    if tree.steps:
        return Shape(tree.steps, crr=tree.lattice != "centred", smooth=False)
    loading, dates = loadings(model, 0.0, product.maturity), len(product._dates())
    steps = _DEFAULT_STEPS.get(loading.shape[1], 64)
    if loading.shape[1] == 1:
        # The nodes are vol sqrt(T / steps) apart, so a wide distribution needs more of them.
        steps = max(steps * min(math.ceil(2 * abs(loading).max()), 4) or steps, min(16 * dates, 2 * MAX_DATES))
    # Where it can be, a whole number of steps between evenly spaced dates, also when halved.
    return Shape(steps + -steps % (2 * dates) * (2 * dates <= steps), crr=tree.lattice == "crr", smooth=True)


def widest_level(tree: Tree, product: Contract, model: Model) -> tuple[int, int]:
    """The nodes along each factor, and the factors."""
    steps, loading = _shape(tree, product, model).steps, loadings(model, 0.0, product.maturity)
    return math.ceil(min(steps + 2 * len(product._dates()) + MARGIN, half_width(steps, loading))), loading.shape[1]


def size_refusal(tree: Tree, product: Contract, model: Model) -> str | None:
    shape, loading = _shape(tree, product, model), loadings(model, 0.0, product.maturity)
    moves, (side, factors) = shape.steps + len(product._dates()), widest_level(tree, product, model)
    digits = factors * math.log10(side)
    memory, work = (digits + math.log10(factor) for factor in (8 * (2 * model._assets + 6), moves))
    if memory > math.log10(_MOST_BYTES) or work > math.log10(_MOST_NODE_STEPS):
        return (
            f"with steps = {shape.steps} on {model._assets} assets the tree is too large: {side}^{factors}, "
            f"about 1e{digits:.0f}, nodes wide. Use method mc, or fewer steps"
        )
    taken = sum(
        amounts[0] * math.exp(-model._carry(time)[0]) for time, amounts in model._cash(product.maturity).items()
    )
    if taken > (1 - LEAST_NET) * model._spots[0] and abs(loading).max() < LEAST_NET:
        return "cash_dividends take nearly all of the spot, and at this vol no node lies near what is left"
    if shape.crr:
        up = up_chances(model, 0.0, product.maturity, shape.steps // (1 + shape.smooth))
        if not ((up >= 0) & (up <= 1)).all():
            return (
                "at this vol the crr lattice has a probability outside 0 to 1. Set lattice to centred, or raise steps"
            )
    return None


def _root_value(
    backend: Backend, product: Exercisable, model: Model, start: float, shape: Shape, progress: Callable[[float], None]
) -> tuple[float, float]:
    """The price, and how far extrapolation moved it."""

    def rolled_back(shape: Shape) -> float:
        lattice = Lattice.build(product, model, start, shape)
        for level in Rollback(backend, product, lattice, shape.smooth).levels():
            if level.number % 64 == 0:
                progress(1 - level.number / len(lattice.times))
        return value_at(backend, level, np.zeros(len(level.first)))

    fine = rolled_back(shape)
    if not shape.smooth or shape.steps < 2:
        return fine, 0.0
    coarse = shape._replace(steps=shape.steps // 2)
    extrapolated = fine + (fine - rolled_back(coarse)) * coarse.steps / (shape.steps - coarse.steps)
    # Extrapolation must not undercut what can be had today.
    today = product.exercise == "american" or product._exercise_dates[0] == 0
    floor = float(product._payout(model._assets)(np, model._spots)) if today else 0.0
    return extrapolated if product.type == "forward" else max(extrapolated, floor), abs(extrapolated - fine)


@dataclass(frozen=True)
class TreeDetails:
    _product: Exercisable
    _model: Model
    _shape: Shape

    @property
    def steps(self) -> int:
        return self._shape.steps

    def value_along(self, times: ArrayLike, spots: ArrayLike) -> HostArray:
        """The option's value, if not exercised before, at each time and spot of a path, in that time's money.

        `spots` is shaped (times,) or (times, assets). This rolls the tree back once more, with no extrapolation.
        """
        product, model, backend = self._product, self._model, get_backend("numpy")
        when, path = np.atleast_1d(np.asarray(times, dtype=np.float64)), np.asarray(spots, dtype=np.float64)
        if when.ndim > 1 or not when.size or not ((when >= 0) & (when <= product.maturity)).all():
            raise InputError(f"times must be a list of times from 0 to the maturity, {product.maturity:g}")
        if path.size != when.size * model._assets or not (np.isfinite(path) & (path > 0)).all():
            raise InputError(f"spots must hold {model._assets} positive number(s) for each of the {when.size} times")
        path = path.reshape(when.size, -1)

        def positions(lattice: Lattice) -> HostArray:
            returns = np.log(path / lattice.centre[last_nodes(lattice.times, when)]).T
            found = np.linalg.lstsq(lattice.unit, returns)[0]
            if abs(lattice.unit @ found - returns).max() > 1e-6 or abs(found).max() > 40 * math.sqrt(self.steps):
                raise InputError(
                    "spots holds a point that the model cannot reach: check the path against vol and correlation"
                )
            return found.T

        reach = abs(positions(Lattice.build(product, model, 0.0, self._shape, when))).max() / math.sqrt(self.steps)
        lattice = Lattice.build(product, model, 0.0, self._shape, when, reach)
        numbers, places, values = last_nodes(lattice.times, when), positions(lattice), np.empty(when.size)
        for level in Rollback(backend, product, lattice, self._shape.smooth).levels():
            for visit in np.flatnonzero(numbers == level.number):
                values[visit] = value_at(backend, level, places[visit]) / lattice.discount[level.number]
        paid = product._payout(model._assets)(np, path.T)
        held = np.maximum(values, np.where(lattice.exercisable[numbers], paid, -np.inf))
        return np.where(numbers == len(lattice.times) - 1, paid, held)


def price_trade(trade: Trade, run: Run) -> Result:
    product, model, tree, _ = trade
    assert isinstance(product, Exercisable)
    shape = _shape(tree, product, model)
    wanted = stencils(product, model) if run.greeks else []
    markets, done = markets_of(wanted), 0

    def value(model: Model, start: float, shape: Shape) -> tuple[float, float]:
        nonlocal done
        done += 1
        return _root_value(
            run.backend,
            product,
            model,
            start,
            shape,
            lambda share: run.progress((done - 1 + share) / (len(markets) + 2)),
        )

    (price, correction), greeks = value(model, 0.0, shape), None
    if wanted:
        # A plain tree's price is jagged in every input, so Greeks always come from the smoothed one.
        smooth = shape._replace(smooth=True, crr=False)
        base = price if smooth == shape else value(model, 0.0, smooth)[0]
        greeks = differences(wanted, [value(*market, smooth)[0] for market in markets], base)
    unsettled = f"the tree has not settled: halving its steps moves the price by {correction:.1g}, so check it by mc"
    warnings = [unsettled] if correction > _SETTLED * model._spots.max() else []
    return Result(price=price, greeks=greeks, details=TreeDetails(product, model, shape), warnings=warnings)
