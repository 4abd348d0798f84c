"""From a trade to its plan: the time grid, the job, and all else that is settled before any path is drawn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.base import Trade, entry_for
from gpupricer.methods.timeline import Timeline, market_grid, time_grid
from gpupricer.models import Market
from gpupricer.montecarlo.companion import AccompaniedClaim, AccompaniedDynamics
from gpupricer.montecarlo.dynamics.lognormal import Lognormal
from gpupricer.montecarlo.dynamics.particles import SYSTEMS, Particles
from gpupricer.montecarlo.dynamics.table import DYNAMICS, DynamicsRecipe
from gpupricer.montecarlo.job import Job, PathMarket
from gpupricer.montecarlo.noise.arrivals import arrival_steps
from gpupricer.montecarlo.noise.noise import Noise
from gpupricer.montecarlo.noise.shared_paths import tree_for
from gpupricer.montecarlo.noise.tilt import MOST_TILTED_ASSETS, Tilt
from gpupricer.montecarlo.path import Claim, Dynamics, StepError
from gpupricer.montecarlo.payoffs.table import CLAIMS, ClaimRecipe
from gpupricer.montecarlo.policy import ExercisePolicy
from gpupricer.numerics import correlation_factor
from gpupricer.products import Exercisable, Product, event_dates, is_early, side_of
from gpupricer.products.settlement import BusinessLag, payment_times
from gpupricer.settings import MonteCarlo

# The most paths to use with `target_error` and no `paths`.
_DEFAULT_CAP = 2**32
# Most noise cancels in a scenario's change. On this many times fewer paths, a desk's ladder to 15% of the spot is still
# as accurate as its value.
_THINNING = 4
# Default training paths. A premium over the European has little noise, and a rule fitted on more gains under 0.001.
# Other targets take more paths, but no more paths x assets than the third figure, and all take at least the last.
_ANCHORED_PATHS, _OTHER_PATHS, _MOST_PATHS_TIMES_ASSETS, _FEWEST_PATHS = 2**16, 2**18, 2**22, 2**12
# A step that applies an exercise rule costs about this many plain ones.
_EXERCISE_COST = 4
# A tail is heavy where the share of a spot's mean that a run may miss is this many over the root of its paths. A
# lognormal's mean is then too skewed for a normal interval.
_HEAVY = 2
# Past a drift of this many standard deviations, a path's weight overflows in float32.
_MOST_TILT = 6.0


class Recipe(NamedTuple):
    """How to build a trade's dynamics and claim, in its own market or in any other."""

    model: DynamicsRecipe
    product: ClaimRecipe
    # The product as `product.build` takes it, and how to look between the nodes.
    terms: Any
    scheme: str | None
    # Whether it takes controls from a lognormal market on the same normals, where its own has no formulas.
    wants_companion: bool
    particles: Particles | None
    # Whether the claim is the product's bounded form.
    is_bounded: bool = False


@dataclass(frozen=True)
class Plan:
    trade: Trade
    recipe: Recipe
    market: Market[Any]
    timeline: Timeline
    job: Job
    # How the bias of the time grid falls, if it has any.
    step_error: StepError | None
    # The most paths to price on, and those to fit any exercise rule on.
    paths: int
    training_paths: int
    is_exercisable_today: bool
    # The share of a spot's mean that the run may miss, where its tail is heavy and nothing allows for that.
    unseen: float

    @property
    def settings(self) -> MonteCarlo:
        settings: MonteCarlo = self.trade.method
        return settings

    @property
    def noise(self) -> Noise:
        return self.job.noise

    @property
    def exercise_nodes(self) -> HostArray:
        """Today's node, and those of the later dates on which it may be exercised, maturity included."""
        return np.asarray(self.job.policy.nodes.rows if self.job.policy else [0, len(self.timeline.times) - 1])

    @property
    def exercise_dates(self) -> int:
        return int(self.job.policy.dates) if self.job.policy else 1

    @property
    def side(self) -> int:
        return side_of(self.trade.product)

    @property
    def groups(self) -> int:
        """Those in which it is priced. On shared paths their spread also shows how errors go together."""
        return self.noise.groups if self.noise.bridge or self.trade.shared else 1

    @cached_property
    def samples(self) -> int:
        """The most to price on, in equal groups. A sample is a path with its antithetic twin."""
        return self.groups * math.ceil(self.paths / (self.groups * self.noise.twins))

    @cached_property
    def work(self) -> int:
        """Of one sample, in normals."""
        return self.noise.normals * self.noise.twins * (_EXERCISE_COST if self.job.policy else 1)


def equal_steps(trade: Trade, market: Market[Any]) -> int:
    """No step is longer than the maturity over this count."""
    (model, claim), product = recipes_for(trade), trade.product
    wanted = trade.method.steps or max(claim.steps(product, market), model.steps(market, product.maturity))
    return max(wanted, claim.fewest_steps(product, market), arrival_steps(market, product.maturity))


def plans_for(
    trades: Sequence[Trade],
    grids: Sequence[HostArray | None] | None = None,
    build: Callable[..., Dynamics] | None = None,
) -> list[Plan]:
    """On their own time grids or on others, and with their models' own steps or those that `build` makes.

    Trades with one model and one grid share the work on their market.
    """
    markets = {id(trade.model): trade.market for trade in {id(trade.model): trade for trade in trades}.values()}
    timeline_of, path_market = cache(_timeline), cache(_path_market)
    plans = []
    for trade, times in zip(trades, grids or [None] * len(trades), strict=True):
        market, dates = markets[id(trade.model)], event_dates(trade.product)
        if times is None:
            times = _grid(trade, market, dates)
        timeline = timeline_of(market, times.tobytes(), trade.settlement.lag)
        plans.append(_plan(trade, market, timeline, len(dates), path_market, build))
    return plans


def _timeline(market: Market[Any], grid: bytes, lag: float | BusinessLag) -> Timeline:
    times = np.frombuffer(grid)
    return Timeline.of(market, times, paid=payment_times(times, lag) if lag else None)


def _grid(trade: Trade, market: Market[Any], dates: HostArray) -> HostArray:
    """One lognormal asset leaps over the pillars of its curves, where nothing is watched between the product's dates.

    A short step to a pillar would only add noise to the derivative to that pillar.
    """
    steps, maturity = equal_steps(trade, market), trade.product.maturity
    if market.is_lognormal and market.assets == steps == 1 and not recipes_for(trade)[1].reads_today(trade.product):
        return time_grid(dates, list(market.cash(maturity)), maturity, steps)
    return market_grid(market, dates, maturity, steps)


def _plan(trade: Trade, market: Market[Any], timeline: Timeline, dates: int, path_market: Any, build: Any) -> Plan:
    (model, claims), product, settings = recipes_for(trade), trade.product, trade.method
    model = model._replace(build=build) if build else model
    scheme, is_controlled = settings.scheme or (None if settings.steps else "bridge"), settings.control_variate
    wants_companion = is_controlled and not isinstance(product, Product) and not is_early(product)
    recipe = Recipe(
        model, claims, claims.prepare(product, timeline), scheme, wants_companion, model.particles(settings)
    )
    nodes = claims.exercise_nodes(product, timeline) if is_early(product) else [len(timeline.times) - 1]
    later = np.asarray(nodes[1:] if nodes[0] == 0 else nodes)
    # With maturity as the only later date there is no rule to fit.
    has_rule = len(later) > 1

    unseen = model.unseen(market, timeline, settings.paths) if claims.is_unbounded(product) else 0.0
    is_heavy, drifts = unseen * math.sqrt(settings.paths) > _HEAVY, None
    if is_heavy and is_controlled and not has_rule:
        drifts = _drifts_to_tail(market, timeline)
        recipe = recipe._replace(is_bounded=drifts is None and bool(claims.bounded(recipe.terms, timeline)))
    claim = _claim(recipe, market, timeline)
    moves = path_market(model, recipe.particles, wants_companion, market, timeline)
    policy = None
    if has_rule:
        state_size = sum(map(len, moves.dynamics.start(np, np.zeros(1))))
        sees_one_spot = isinstance(product, Exercisable) and state_size == 1
        policy = ExercisePolicy.of(settings, timeline, later, side_of(product), sees_one_spot)
    is_allowed_for = drifts is not None or recipe.is_bounded or (is_controlled and claim.floor_is_european)

    noise = Noise.of(settings, timeline, moves.dynamics.factors + claim.needs_normal, not policy and dates <= 1)
    if shared := trade.shared:
        tree = None if noise.bridge else tree_for(shared, timeline, noise.factors)
        noise = replace(noise, seed=np.uint64(shared.seed), tree=tree)
    job = Job.of(noise if drifts is None else tilted(noise, timeline, drifts), moves, claim, policy, is_controlled)
    return Plan(
        trade=trade,
        recipe=recipe,
        market=market,
        timeline=timeline,
        job=job,
        step_error=min(filter(None, (claims.step_error(product, timeline, scheme), model.step_error)), default=None),
        paths=_most_paths(trade),
        training_paths=(settings.training_paths or _training_paths(job, timeline, settings)) if policy else 0,
        is_exercisable_today=bool(nodes[0] == 0),
        unseen=unseen if is_heavy and not is_allowed_for else 0.0,
    )


def job_in(plan: Plan, market: Market[Any], timeline: Timeline) -> Job:
    """The plan's job in another market, on the same grid and the same noise."""
    recipe, job = plan.recipe, plan.job
    moves = _path_market(recipe.model, recipe.particles, recipe.wants_companion, market, timeline)
    return Job.of(job.noise, moves, _claim(recipe, market, timeline), job.policy, job.is_controlled)


def on_noise(plan: Plan, noise: Noise) -> Plan:
    return replace(plan, job=replace(plan.job, noise=noise))


def without_controls(plan: Plan) -> Plan:
    plain = replace(
        plan, recipe=plan.recipe._replace(wants_companion=False), job=replace(plan.job, is_controlled=False)
    )
    return replace(plain, job=job_in(plain, plan.market, plan.timeline))


def with_particles(plan: Plan, **changes: Any) -> Plan:
    """With other `Particles`, if it has any."""
    if plan.recipe.particles is None:
        return plan
    other = replace(plan, recipe=plan.recipe._replace(particles=plan.recipe.particles._replace(**changes)))
    return replace(other, job=job_in(other, plan.market, plan.timeline))


def by_system(plan: Plan) -> list[Plan]:
    """Each with the leverage of one system of particles."""
    return [with_particles(plan, system=system) for system in range(SYSTEMS)]


def weighed(plan: Plan) -> Plan:
    """On paths that serve markets whose jumps are more or less frequent."""
    return on_noise(plan, plan.noise.weighed(plan.timeline)) if plan.noise.arrivals else plan


def tilted(noise: Noise, timeline: Timeline, drifts: HostArray, unit: float = 0.0, fade: float = 0.0) -> Noise:
    """With these drifts of the model's first factors, beside any that it has."""
    drifts = np.pad(drifts, [(0, 0), (0, noise.factors - drifts.shape[1])])
    drifts = np.vstack([noise.tilt.drifts, drifts]) if noise.tilt else drifts
    return replace(noise, tilt=Tilt.of(drifts, timeline.spans, unit or float(timeline.reference.max()), fade))


def recipes_for(trade: Trade) -> tuple[DynamicsRecipe, ClaimRecipe]:
    model, claim = entry_for(DYNAMICS, trade.model), entry_for(CLAIMS, trade.product)
    assert model and claim  # noqa: PT018  # The pricer has refused any other trade.
    return model, claim


def _companion_timeline(market: Market[Any], timeline: Timeline) -> Timeline | None:
    """None where the market has formulas of its own."""
    if market.is_lognormal and not timeline.cash.any():
        return None
    # Only a step whose vol is known takes an opening's covariance through the normals that the companion shares.
    opening = None if market.has_random_vol else timeline.opening
    return replace(timeline, cash=0 * timeline.cash, lognormal=True, quanto=None, jumps=None, opening=opening)


def _path_market(
    model: DynamicsRecipe, particles: Particles | None, wants_companion: bool, market: Market[Any], timeline: Timeline
) -> PathMarket:
    own = PathMarket.of(model.built(market, timeline, particles), timeline, market.has_random_vol)
    if wants_companion and (plain := _companion_timeline(market, timeline)):
        return own._replace(dynamics=AccompaniedDynamics(own.dynamics, Lognormal.of(market, plain)))
    return own


def _claim(recipe: Recipe, market: Market[Any], timeline: Timeline) -> Claim:
    claims, terms, scheme = recipe.product, recipe.terms, recipe.scheme
    own = (recipe.is_bounded and claims.bounded(terms, timeline)) or claims.build(terms, timeline, scheme)
    if recipe.wants_companion and (plain := _companion_timeline(market, timeline)):
        return AccompaniedClaim(own, claims.build(terms, plain, scheme), claims.lognormal_price(terms, plain))
    return own


def _drifts_to_tail(market: Market[Any], timeline: Timeline) -> HostArray | None:
    """A path that drifts by an asset's total vol is weighed against that asset's growth, which bounds the two."""
    can_tilt = market.is_lognormal and timeline.assets <= MOST_TILTED_ASSETS and timeline.total_vols.max() <= _MOST_TILT
    return (
        timeline.total_vols[:, None] * correlation_factor(timeline.correlation)
        if can_tilt and timeline.variance.any()
        else None
    )


def _most_paths(trade: Trade) -> int:
    settings: MonteCarlo = trade.method
    if "paths" in settings.model_fields_set:
        return settings.paths
    if settings.target_error:
        return _DEFAULT_CAP
    return settings.paths // _THINNING if trade.shared and trade.shared.is_scenario else settings.paths


def _training_paths(job: Job, timeline: Timeline, settings: MonteCarlo) -> int:
    most = _ANCHORED_PATHS if job.is_anchored else min(_OTHER_PATHS, _MOST_PATHS_TIMES_ASSETS // timeline.assets)
    return min(most, max(settings.paths, _FEWEST_PATHS))
