"""Turns a trade into the jobs that kernels run."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from gpupricer.fusion import flatten
from gpupricer.methods.base import Trade, entry_for
from gpupricer.methods.greeks import Bumped, Stencil, markets_of, numbered_terms, stencils
from gpupricer.methods.law import Law, market_grid
from gpupricer.methods.simulation.claims.table import CLAIMS, ClaimRecipe
from gpupricer.methods.simulation.dynamics.table import DYNAMICS, DynamicsRecipe
from gpupricer.methods.simulation.estimator import Estimator
from gpupricer.methods.simulation.exercise.problem import StoppingProblem
from gpupricer.methods.simulation.path import PathMarket
from gpupricer.methods.simulation.walk import PathGenerator, Scenario
from gpupricer.products import event_dates, is_early


def _recipes(trade: Trade) -> tuple[ClaimRecipe, DynamicsRecipe]:
    claim, dynamics = entry_for(CLAIMS, trade.product), entry_for(DYNAMICS, trade.model)
    assert claim and dynamics  # noqa: PT018  # The pricer has refused any other trade.
    return claim, dynamics


def equal_steps(trade: Trade) -> int:
    """No step is longer than the maturity over this count."""
    (claim, dynamics), product, market = _recipes(trade), trade.product, trade.market
    return trade.method.steps or max(claim.steps(product, market), dynamics.steps(market, product.maturity))


class SimulatedTrade:
    """A trade on its time grid. It has one estimator or, with Greeks, one for each asset."""

    def __init__(self, trade: Trade, greeks: bool) -> None:
        product, market, settings = self.product, self.market, self.settings = trade.product, trade.market, trade.method
        self._claim, self._dynamics = _recipes(trade)
        law = self.law = Law.of(market, market_grid(market, event_dates(product), product.maturity, equal_steps(trade)))
        self.generator = PathGenerator.of(self._scenario(self._dynamics.along_paths(market, law), law), law, settings)
        # The normals in one path.
        self.draws = (len(law.times) - 1) * self.generator.factors
        nodes = self._claim.exercise_nodes(product, law) if is_early(product) else np.array([len(law.times) - 1])
        self.is_exercisable_today, later = bool(nodes[0] == 0), nodes[nodes > 0]
        # With maturity as the only later date there is no rule to fit.
        self.stopping = StoppingProblem(trade, law, self.generator, later) if len(later) > 1 else None

        wanted = stencils(product, market, first_step=law.times[law.times > 0][0]) if greeks else []
        by_asset = groupby(sorted(wanted, key=lambda stencil: stencil.asset), key=lambda stencil: stencil.asset)
        self.stencils = [list(group) for _, group in by_asset] or [[]]
        self.estimators = list(map(self._estimator, self.stencils))
        self.jobs = list(map(flatten, self.estimators))
        # Trades of one shape share their kernels and their launches.
        self.shape = tuple((job.layout, job.reals.size, job.integers.size) for job in self.jobs), later.tobytes()

    def biases(self) -> list[str | None]:
        """Warnings of what its time grid gets wrong."""
        return [self._claim.bias(self.product, self.law, self.settings.scheme), self._dynamics.bias(self.law)]

    def _scenario(self, market: PathMarket, law: Law) -> Scenario:
        return Scenario(market, self._claim.build(self.product, law, self.settings.scheme))

    def _estimator(self, greeks: Sequence[Stencil]) -> Estimator:
        scenarios = (*self.generator.scenarios, *map(self._bumped_scenario, markets_of(greeks)))
        generator, policy = (
            replace(self.generator, scenarios=scenarios),
            self.stopping.job.policy if self.stopping else None,
        )
        return Estimator(generator, policy, self.settings.control_variate, tuple(numbered_terms(greeks)))

    def _bumped_scenario(self, bumped: Bumped) -> Scenario:
        law = Law.of(bumped.market, self.law.times, bumped.start, self.law.reference)
        market, base = self._dynamics.along_paths(bumped.market, law), self.generator.scenarios[0].market
        # A bump of spot or rate leaves the log returns alone. Sharing the very object lets them be stepped once.
        if np.array_equal(flatten(market.dynamics).reals, flatten(base.dynamics).reals):
            market = replace(market, dynamics=base.dynamics)
        # A bump wider than the paths' own spread would take them where the rule was never fitted.
        bump = abs(np.log(law.forward[0] / self.law.forward[0]))
        follows_base = not bump.any() or bool((bump**2 > self.law.variance.sum(axis=0)).any())
        return self._scenario(market, law)._replace(follows_base=follows_base)
