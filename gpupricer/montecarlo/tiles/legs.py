"""A trade on a tile: its payoff in today's market, and in the bumped ones whose differences are its Greeks.

Bumps come in a few sizes that depend little on the product, so that most trades share each bumped asset.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.methods.base import SharedPaths, Trade
from gpupricer.methods.directions import SMALLEST_BUMP, Bumped, Direction, directions
from gpupricer.methods.figures import Figure, Wanted
from gpupricer.methods.smoothness import smoothness
from gpupricer.methods.stencils import Stencil, central, curvature, markets_of
from gpupricer.methods.timeline import market_grid
from gpupricer.montecarlo.dynamics.lognormal import Lognormal
from gpupricer.montecarlo.noise.shared_paths import factor_numbers, projection_matrix
from gpupricer.montecarlo.path import NeedBumps
from gpupricer.montecarlo.plan import Plan, job_in, plans_for
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.tiles.grids import own_times
from gpupricer.montecarlo.tiles.layout import AssetMarket, Leg, Motion, Steps, terms_of
from gpupricer.numerics import correlation_factor

# No model has more factors for one asset.
_MOST_FACTORS = 8
# Motions whose weights agree to this many decimals are one.
_DECIMALS = 11
# A spot's bump is at most this share of its standard deviation over the time in which the price bends. Its bias is
# then under 1% of the sharpest part of delta. It is the model's largest, over a power of the second figure.
_SPOT_BUMP, _SPOT_SIZES = 0.25, 3
# Time is taken from the steps up to the first figure over a power of the second, since more steps give less noise.
_LONGEST_HORIZON, _HORIZONS = 0.5, 8
# Of the vol, of the rate, and of time as a share of that horizon. Where a path's own derivative is sound, one bump of
# this share of them serves.
_BUMPS, _NUDGE = {"vega": 0.002, "rho": 0.001, "theta": 0.1}, 0.005


@dataclass(eq=False)
class Tiled:
    """A trade, and what has been learnt of it. Its plan is on the grid of its own dates."""

    run: Run
    leg: Leg
    needs_bumps: NeedBumps
    seen: Discontinuities | None = None
    halvings: int = 0
    stencils: list[Stencil] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        return self.run.plan

    @property
    def is_smooth(self) -> bool:
        """Whether a tiny change in an input gives a sound derivative."""
        return not self.needs_bumps.names

    @cached_property
    def horizon(self) -> float:
        """No later than its first date, dividend or pillar."""
        market, times = self.plan.market, self.leg.times
        return _fitted_under(market.pillars(times[1]).min(initial=times[1]), _LONGEST_HORIZON, _HORIZONS)

    @cached_property
    def bumped_legs(self) -> list[Leg]:
        """In the order of `markets_of` its stencils."""
        return [self._leg_in(bumped) for bumped in markets_of(self.stencils)]

    def _leg_in(self, bumped: Bumped) -> Leg:
        market, start = bumped
        assets = (own.in_market(market.of_asset(at), start, self.horizon) for at, own in enumerate(self.leg.assets))
        return Leg(
            job_in(self.plan, market, self.plan.timeline.in_market(market, start, 1)), self.leg.times, (*assets,)
        )


def _fitted_under(limit: float, largest: float, ratio: int) -> float:
    return largest / float(ratio) ** max(math.ceil(math.log(largest / limit, ratio)), 0)


def tile_plans(trades: Sequence[Trade]) -> list[Plan]:
    """A plain lognormal step holds the place of each model's own, whose log returns will be read from the tile."""
    undrawn = [trade._replace(shared=trade.shared and trade.shared._replace(dates=())) for trade in trades]
    plans = plans_for(undrawn, [own_times(trade) for trade in trades], Lognormal.of)
    return [replace(plan, trade=trade) for plan, trade in zip(plans, trades, strict=True)]


def shared_of(plan: Plan) -> SharedPaths:
    assert plan.trade.shared
    return plan.trade.shared


def legs_of(plans: Sequence[Plan], steps: Steps) -> list[tuple[Leg, NeedBumps]]:
    """Each in today's market, and what its assets need bumps for. An asset's grid gains any date that it lacks."""
    keyed, dates = [], dict[AssetMarket, list[HostArray]]()
    for plan in plans:
        markets = [plan.market.of_asset(asset) for asset in range(plan.market.assets)]
        each = zip(markets, _motions(plan), shared_of(plan).grids, strict=True)
        keyed.append([AssetMarket(market, terms_of(market), (motion,), grid) for market, motion, grid in each])
        for key in keyed[-1]:
            dates.setdefault(key, [np.frombuffer(key.grid)]).append(plan.timeline.times)

    @cache
    def completed(key: AssetMarket, numbers: tuple[int, ...]) -> tuple[AssetMarket, NeedBumps]:
        times = np.concatenate(dates[key])
        asset = replace(key, grid=market_grid(key.market, times, times.max()).tobytes())
        others = (((number, 1.0),) for number in numbers[1 : steps.dynamics(asset, False).factors])
        needs = asset.recipe.needs_bumps(asset.market, steps.timeline(asset, False))
        return replace(asset, motions=(*asset.motions, *others)), needs

    found = []
    for plan, keys in zip(plans, keyed, strict=True):
        numbers = np.reshape(factor_numbers(shared_of(plan), _MOST_FACTORS * len(keys)), (-1, len(keys))).T.tolist()
        assets, needs = zip(*map(completed, keys, map(tuple, numbers)), strict=True)
        found.append((Leg(plan.job, plan.timeline.times, assets), max(needs, key=lambda each: len(each.names))))
    return found


def _motions(plan: Plan) -> list[Motion]:
    correlation = plan.timeline.correlation
    weights = (correlation_factor(correlation) @ projection_matrix(shared_of(plan), correlation)).round(_DECIMALS)
    return [tuple((factor, weight) for factor, weight in enumerate(row) if weight) for row in weights.tolist()]


def stencils_for(trade: Tiled, wanted: Wanted, names: Sequence[str]) -> Iterator[Stencil]:
    """For the Greeks that have these names. Delta comes with gamma, from the same two markets."""
    plan, assets = trade.plan, trade.plan.market.assets
    if not names:
        return
    every = directions(plan.trade.product, plan.market, Wanted(greeks=wanted.greeks))
    of_spots = [each._replace(bump=bump) for each, bump in zip(every, _spot_bumps(trade), strict=False)]
    for direction in of_spots:
        gamma = curvature(direction)
        slopes = [(bumped, sign / (2 * direction.bump)) for (bumped, _), sign in zip(gamma.terms, (-1, 1), strict=True)]
        yield from (each for each in (Stencil(direction.figure, slopes), gamma) if each.figure.name in names)
    yield from (curvature(*pair) for pair in combinations(of_spots if wanted.cross_gammas else (), 2))
    difference: Callable[[Direction], Stencil | None]
    difference = _one_sided if trade.is_smooth and plan.settings.dtype == "float64" else central
    for direction in (each for each in every[assets:] if each.figure.name in names):
        yield from filter(None, [difference(direction._replace(bump=usual_bump(direction.figure, trade.horizon)))])


def usual_bump(figure: Figure, horizon: float) -> float:
    return _BUMPS[figure.name] * (horizon if figure.name == "theta" else 1.0)


def _one_sided(direction: Direction) -> Stencil:
    nudge = _NUDGE * direction.bump
    return Stencil(direction.figure, [(direction.at(nudge), 1 / nudge)])


def _spot_bumps(trade: Tiled) -> list[float]:
    """A payoff with a discontinuity may bend on the scale of the move to its first date, however near that is."""
    market, product = trade.plan.market, trade.plan.trade.product
    horizon = smoothness(product, market.spots).horizon
    horizon = min(horizon, trade.leg.times[1]) if trade.seen and trade.seen.visits.any() else horizon
    limits = np.maximum(_SPOT_BUMP * np.sqrt(market.variance([horizon])[0]), SMALLEST_BUMP)
    each = zip(market.spots.tolist(), limits.tolist(), strict=True)
    return [spot * _fitted_under(limit, market.largest_spot_bump, _SPOT_SIZES) for spot, limit in each]
