"""Turns a trade into the jobs that kernels run."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer.fusion import flatten, state_arrays
from gpupricer.methods.base import Trade, entry_for
from gpupricer.methods.directions import SMALLEST_BUMP, Bumped
from gpupricer.methods.law import Law, market_grid
from gpupricer.methods.simulation.claims.table import CLAIMS, ClaimRecipe
from gpupricer.methods.simulation.dynamics.table import DYNAMICS, DynamicsRecipe
from gpupricer.methods.simulation.estimator import Estimator
from gpupricer.methods.simulation.exercise.problem import StoppingProblem
from gpupricer.methods.simulation.walk import PathGenerator, Scenario, host_walker
from gpupricer.models import Market
from gpupricer.products import event_dates, is_early
from gpupricer.settings import SCRAMBLES

# A step that applies an exercise rule costs about this many plain ones.
_EXERCISE_COST = 4


def _recipes(trade: Trade) -> tuple[ClaimRecipe, DynamicsRecipe]:
    claim, dynamics = entry_for(CLAIMS, trade.product), entry_for(DYNAMICS, trade.model)
    assert claim and dynamics  # noqa: PT018  # The pricer has refused any other trade.
    return claim, dynamics


def equal_steps(trade: Trade) -> int:
    """No step is longer than the maturity over this count."""
    (claim, dynamics), product, market = _recipes(trade), trade.product, trade.market
    return trade.method.steps or max(claim.steps(product, market), dynamics.steps(market, product.maturity))


class SimulatedTrade:
    """A trade on its time grid."""

    def __init__(self, trade: Trade) -> None:
        product, market, settings = self.product, self.market, self.settings = trade.product, trade.market, trade.method
        self._claim, self._dynamics = _recipes(trade)
        law = self.law = Law.of(market, market_grid(market, event_dates(product), product.maturity, equal_steps(trade)))
        self._terms = self._claim.prepare(product, law)
        self.generator = PathGenerator.of(self.scenario(market, law), law, settings)
        self.scrambles = SCRAMBLES if self.generator.bridge else 1
        # The normals in one path.
        self.draws = (len(law.times) - 1) * self.generator.factors
        nodes = self._claim.exercise_nodes(product, law) if is_early(product) else np.array([len(law.times) - 1])
        self.is_exercisable_today, later = bool(nodes[0] == 0), nodes[nodes > 0]
        # With maturity as the only later date there is no rule to fit.
        self.stopping = StoppingProblem(trade, law, self.generator, later) if len(later) > 1 else None
        self.work = self.draws * self.generator.twins * (_EXERCISE_COST if self.stopping else 1)
        self.estimator = Estimator(
            self.generator, self.stopping.job.policy if self.stopping else None, settings.control_variate
        )
        self.job = job = flatten(self.estimator)
        # Trades of one shape share their kernels and their launches.
        self.shape = job.layout, job.reals.size, job.integers.size, later.tobytes()

    def biases(self) -> list[str | None]:
        """Warnings of what its time grid gets wrong."""
        return [self._claim.bias(self.product, self.law, self.settings.scheme), self._dynamics.bias(self.law)]

    def law_of(self, bumped: Bumped, shortened: int) -> Law:
        return Law.of(bumped.market, self.law.times, bumped.start, self.law.reference, shortened)

    def scenario(self, market: Market[Any], law: Law) -> Scenario:
        return Scenario(
            self._dynamics.along_paths(market, law), self._claim.build(self._terms, law, self.settings.scheme)
        )

    def rough_names(self) -> set[str]:
        """The Greeks and fields in which a path is too rough to differentiate."""
        stands_still = not self.law.variance[self.law.spans > 0].all()
        is_given = self.settings.thresholds is not None
        return {
            *self._dynamics.rough(self.market),
            *("delta", "gamma") * is_given,
            *("vol", "vega", "gamma", "theta") * stands_still,
        }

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
        own, moved = (self._claim.build(self._terms, law, self.settings.scheme) for law in (self.law, other))
        return not np.array_equal(flatten(own).reals, flatten(moved).reals)
