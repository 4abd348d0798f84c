"""Turns a trade into the jobs that kernels run."""

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.fusion import flatten, state_arrays
from gpupricer.methods.base import Trade, entry_for
from gpupricer.methods.directions import SMALLEST_BUMP, Bumped
from gpupricer.methods.figures import Figure
from gpupricer.methods.law import Law, market_grid
from gpupricer.models import Market
from gpupricer.montecarlo.companion import accompanied
from gpupricer.montecarlo.dynamics.lognormal import Lognormal
from gpupricer.montecarlo.dynamics.table import DYNAMICS, DynamicsRecipe
from gpupricer.montecarlo.estimator import Estimator
from gpupricer.montecarlo.exercise.problem import StoppingProblem
from gpupricer.montecarlo.moments import GROUPS
from gpupricer.montecarlo.noise.merging import Merging
from gpupricer.montecarlo.noise.shared_paths import path_tree
from gpupricer.montecarlo.noise.tilt import Tilt
from gpupricer.montecarlo.path import NeedBumps
from gpupricer.montecarlo.payoffs.table import CLAIMS, ClaimRecipe
from gpupricer.montecarlo.walk import PathGenerator, Scenario, host_walker
from gpupricer.numerics import correlation_factor
from gpupricer.numerics.sobol import MAX_DIMENSIONS
from gpupricer.products import Product, event_dates, is_early
from gpupricer.settings import SCRAMBLES

# A step that applies an exercise rule costs about this many plain ones.
_EXERCISE_COST = 4
# A kernel has a drift for each of at most so many assets, of at most so many deviations, past which float32 overflows.
_MOST_TILTED_ASSETS, _MOST_TILT = 16, 6.0
# A tail is heavy where the share of a spot's mean that a run may miss is this many over the root of its paths. A
# lognormal's mean is then too skewed for a normal interval.
_HEAVY = 2
# Added to a seed for other paths. It is 2^64 over the golden ratio, so no few steps come near a seed that a user gives.
_SEED_STEP = 0x9E3779B97F4A7C15


def _recipes(trade: Trade) -> tuple[ClaimRecipe, DynamicsRecipe]:
    claim, dynamics = entry_for(CLAIMS, trade.product), entry_for(DYNAMICS, trade.model)
    assert claim and dynamics  # noqa: PT018  # The pricer has refused any other trade.
    return claim, dynamics


def equal_steps(trade: Trade) -> int:
    """No step is longer than the maturity over this count."""
    (claim, dynamics), product, market = _recipes(trade), trade.product, trade.market
    wanted = trade.method.steps or max(claim.steps(product, market), dynamics.steps(market, product.maturity))
    return max(wanted, claim.fewest_steps(product, market))


class SimulatedTrade:
    """A trade on its time grid, or on another."""

    def __init__(self, trade: Trade, times: HostArray | None = None) -> None:
        product, market, settings = self.product, self.market, self.settings = trade.product, trade.market, trade.method
        self._trade, self.shared, (self._claim, self._dynamics) = trade, trade.shared, _recipes(trade)
        dates = event_dates(product)
        times = market_grid(market, dates, product.maturity, equal_steps(trade)) if times is None else times
        law = self.law = Law.of(market, times)
        self._terms = self._claim.prepare(product, law)
        self._scheme = settings.scheme or (None if settings.steps else "bridge")
        errors = self._claim.step_error(product, law, self._scheme), self._dynamics.step_error
        self.step_error = min(filter(None, errors), default=None)
        nodes = self._claim.exercise_nodes(product, law) if is_early(product) else np.array([len(times) - 1])
        self.is_exercisable_today, self._later = bool(nodes[0] == 0), nodes[nodes > 0]
        self.exercise_dates = len(self._later)

        # The share of a spot's mean that the run may miss, where its tail is heavy.
        unseen = self._dynamics.unseen(market, law, settings.paths) if self._claim.is_unbounded(product) else 0.0
        self.unseen = unseen if unseen * math.sqrt(settings.paths) > _HEAVY else 0.0
        self.can_tilt = bool(settings.control_variate and self.exercise_dates == 1 and law.variance.any())
        drifts_to_tail = bool(self.unseen) and self._can_drift_to_tail()
        self._is_bounded = bool(
            self.unseen and self.can_tilt and not drifts_to_tail and self._claim.bounded(self._terms, law)
        )
        ends_only = self.exercise_dates == 1 and len(dates) <= 1
        generator = PathGenerator.of(self.scenario(market, law), law, settings, ends_only)
        if trade.shared:
            tree = None if generator.bridge else path_tree(trade.shared, times, generator.factors)
            generator = replace(generator, seed=np.uint64(trade.shared.seed), tree=tree)
        # With maturity as the only later date there is no rule to fit.
        self.stopping = StoppingProblem(trade, law, generator, self._later) if self.exercise_dates > 1 else None
        self._take(generator, len(times) - 1)
        if drifts_to_tail:
            # A path that drifts by an asset's deviation is weighed against that asset's growth, which bounds the two.
            self._take(self._tilted(self._deviations[:, None] * self.loadings), len(times) - 1)
        if drifts_to_tail or self._is_bounded or (self.claim.floor_is_european and settings.control_variate):
            self.unseen = 0.0

    def _take(self, generator: PathGenerator, drawn_steps: int) -> None:
        self.generator, self.claim = generator, generator.scenarios[0].claim
        # Independent runs, whose spread is the error bar. On shared paths it also shows how errors go together.
        self.replicas = SCRAMBLES if generator.bridge else GROUPS if self.shared else 1
        # The normals in one path.
        self.draws = drawn_steps * generator.factors
        self.work = self.draws * generator.twins * (_EXERCISE_COST if self.stopping else 1)
        policy = self.stopping.job.policy if self.stopping else None
        self.estimator = Estimator(generator, policy, self.settings.control_variate)
        self.job = job = flatten(self.estimator)
        # Trades of one shape share their kernels and their launches.
        self.shape = job.layout, job.reals.size, job.integers.size, self.draws, self._later.tobytes()

    def _with(self, generator: PathGenerator, drawn_steps: int | None = None) -> Self:
        changed = copy(self)
        changed._take(generator, drawn_steps or len(self.law.times) - 1)  # noqa: SLF001
        return changed

    def on_grid(self, times: HostArray) -> "SimulatedTrade":
        """With the same seed and tilt."""
        other, tilt = SimulatedTrade(self._trade, times), self.generator.tilt
        tilt = tilt and Tilt.of(tilt.drifts, other.law.spans, tilt.unit, tilt.fade)
        return other._with(replace(other.generator, seed=self.generator.seed, tilt=tilt))

    def with_steps(self, steps: int) -> "SimulatedTrade":
        """As if the user had asked for them."""
        return SimulatedTrade(self._trade._replace(method=self.settings.replace(steps=steps)))

    def on_paths_of(self, fine: "SimulatedTrade", nodes: NDArray[np.intp]) -> Self:
        """`nodes` are those of the finer trade's grid that make up this one's."""
        merging, steps = Merging.of(fine.law.times, nodes), np.uint64(len(nodes) - 1)
        merged = replace(fine.generator, scenarios=self.generator.scenarios, steps=steps, merging=merging)
        return self._with(merged, len(fine.law.times) - 1)

    def reseeded(self) -> Self:
        seed = np.uint64((int(self.generator.seed) + _SEED_STEP) % 2**64)
        return self._with(replace(self.generator, seed=seed, tree=None))

    def pseudo_random(self) -> Self:
        return self._with(replace(self.generator, bridge=None))

    def tilted(self, drifts: HostArray, unit: float, fade: float) -> Self:
        """With these drifts of the model's factors, beside any that it has."""
        return self._with(self._tilted(drifts, unit, fade))

    def _tilted(self, drifts: HostArray, unit: float = 0.0, fade: float = 0.0) -> PathGenerator:
        generator = self.generator
        drifts = np.pad(drifts, [(0, 0), (0, generator.factors - drifts.shape[1])])
        drifts = np.vstack([generator.tilt.drifts, drifts]) if generator.tilt else drifts
        return replace(generator, tilt=Tilt.of(drifts, self.law.spans, unit or float(self.law.reference.max()), fade))

    @property
    def minds_rarity(self) -> bool:
        return self.shared is None or self.shared.minds_rarity

    @property
    def loadings(self) -> HostArray:
        """Each asset's Brownian motion in terms of a step's first normals."""
        return correlation_factor(self.market.correlation)

    @property
    def can_tilt_each(self) -> bool:
        return self.law.assets <= _MOST_TILTED_ASSETS

    @property
    def _deviations(self) -> HostArray:
        return np.asarray(np.sqrt(self.law.variance.sum(axis=0)))

    def _can_drift_to_tail(self) -> bool:
        is_plain = self.market.is_lognormal and self.can_tilt and self.can_tilt_each
        return bool(is_plain and self._deviations.max() <= _MOST_TILT)

    def exposure(self) -> HostArray:
        """To each asset's Brownian motion."""
        return np.asarray(self._claim.exposure(self.product, self.law) * self._deviations)

    @property
    def most_steps(self) -> float:
        return MAX_DIMENSIONS // self.generator.factors if self.generator.bridge else math.inf

    def fixed_nodes(self) -> NDArray[np.intp]:
        """Those that every grid for this trade must have."""
        law, maturity = self.law, self.product.maturity
        dates = np.concatenate([event_dates(self.product), self.market.pillars(maturity), [maturity]])
        drops = np.flatnonzero(law.cash.any(axis=1))
        return np.unique(np.concatenate([[0], law.nodes(dates), drops - 1, drops]))

    def law_of(self, bumped: Bumped, shortened: int) -> Law:
        return Law.of(bumped.market, self.law.times, bumped.start, self.law.reference, shortened)

    def scenario(self, market: Market[Any], law: Law) -> Scenario:
        bounded = self._claim.bounded(self._terms, law) if self._is_bounded else None
        claim = bounded or self._claim.build(self._terms, law, self._scheme)
        own, is_built_in = (
            Scenario(self._dynamics.along_paths(market, law), claim),
            not isinstance(self.product, Product),
        )
        has_formulas = market.is_lognormal and not law.cash.any()
        if has_formulas or not (self.settings.control_variate and is_built_in) or is_early(self.product):
            return own
        # Only a lognormal step takes an opening's covariance through the normals that the companion shares.
        plain = replace(law, cash=0 * law.cash, lognormal=True, opening=law.opening if market.is_lognormal else None)
        twin, price = (
            self._claim.build(self._terms, plain, self._scheme),
            self._claim.lognormal_price(self._terms, plain),
        )
        return accompanied(own, Lognormal.of(market, plain), twin, price)

    @property
    def has_quotes(self) -> bool:
        return self._dynamics.quote_derivatives is not None

    def quote_derivatives(self, law: Law, of_vols: HostArray) -> Iterable[tuple[list[Figure], HostArray]]:
        assert self._dynamics.quote_derivatives
        return self._dynamics.quote_derivatives(self.market, law, of_vols)

    def needs_bumps(self) -> NeedBumps:
        stands_still = not self.law.variance[self.law.spans > 0].all()
        is_given, (names, warning) = (
            self.settings.thresholds is not None,
            self._dynamics.needs_bumps(self.market, self.law),
        )
        more = *("delta", "gamma") * is_given, *("vol", "vega", "gamma", "theta") * stands_still
        return NeedBumps([*names, *more, *([] if self._dynamics.takes_opening else ["gamma"])], warning)

    def unwatched_steps(self) -> int:
        """The first steps, of which only the end matters. 0 if the claim reads today's spots."""
        law = self.law
        moved = self.scenario(
            self.market, replace(law, forward=law.forward * (1 + SMALLEST_BUMP * np.arange(1, law.assets + 1)))
        )
        generators = self.generator, replace(self.generator, scenarios=(moved,))
        starts = (state_arrays(host_walker(generator).start().claims) for generator in generators)
        if self._claim.reads_today(self.product) or not all(map(np.array_equal, *starts)):
            return 0
        return self._steps_to_first_date() if self.market.is_lognormal else 1

    @cached_property
    def uneventful_steps(self) -> int:
        """The first steps, in which nothing happens and no curve has a pillar."""
        pillars = self.law.nodes(self.market.pillars(self.product.maturity))
        return max(int(pillars.min(initial=self._steps_to_first_date())), 1)

    def _steps_to_first_date(self) -> int:
        law = self.law
        dates = self.stopping.nodes if self.stopping else law.nodes(event_dates(self.product))
        # A dividend is a step of its own, so its first node is the one before.
        return int(min([*dates[dates > 0], *np.flatnonzero(law.cash.any(axis=1)) - 1, len(law.times) - 1]))

    def claim_feels_correlation(self) -> bool:
        other = replace(self.law, correlation=np.ones_like(self.law.correlation))
        own, moved = (self.scenario(self.market, law).claim for law in (self.law, other))
        return not np.array_equal(flatten(own).reals, flatten(moved).reals)
