"""Figures as differences between bumped markets, which share their draws in one kernel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer.backends import KernelCall
from gpupricer.fusion import JobBatch, flatten
from gpupricer.methods.directions import Bumped
from gpupricer.methods.stencils import Stencil, markets_of, numbered_terms
from gpupricer.montecarlo.derivatives.route import Measured, Route
from gpupricer.montecarlo.derivatives.sampler import Sampler
from gpupricer.montecarlo.estimator import ONE, RESIDUAL, sample
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES, moments_of
from gpupricer.montecarlo.walk import Scenario


def _is_same(first: object, second: object) -> bool:
    return np.array_equal(flatten(first).reals, flatten(second).reals)


class Bumps(Route):
    """`stencils_at` takes a size of bump, relative to the usual one, to stencils that share their markets."""

    def __init__(self, sampler: Sampler, stencils_at: Callable[[float], Sequence[Stencil]]) -> None:
        self._sampler, self._stencils_at, usual = sampler, stencils_at, stencils_at(1.0)
        self.figures, self._order = [stencil.figure for stencil in usual], usual[0].order

    def fall(self, halvings: int) -> float:
        return 2.0**self._order

    def measure(self, halvings: int, samples: int, arguments: dict[str, Any]) -> Measured:
        trade, wanted = self._sampler.trade, self._stencils_at(0.5**halvings) or self._stencils_at(1.0)
        scenarios = (*trade.generator.scenarios, *map(self._scenario, markets_of(wanted)))
        generator, terms = replace(trade.generator, scenarios=scenarios), tuple(numbered_terms(wanted))
        batch = JobBatch.of(
            [flatten(replace(trade.estimator, generator=generator, stencils=terms))], arguments["fit"].dtype.name
        )
        # Each figure has the price's coefficients and no shift, and is scaled as its weights make it.
        fit = np.repeat(arguments["fit"], 1 + len(wanted), axis=1)
        fit[0, 1:, 0] = 0.0
        fit[0, 1:, -1, 0] /= [max(abs(weight) for _, weight in own) for own in terms]
        call = KernelCall(batch, sample, trade.work * len(scenarios), arguments | {"fit": fit}, trade.replicas)
        sums = self._sampler.sums(call, samples)
        mean, stderr, _, effective = (column[0, 1:] for column in moments_of(sums[:, None], fit))
        groups = sums[:, 1:, ONE, RESIDUAL] / sums[:, 1:, ONE, ONE] if trade.replicas > 1 else None
        return Measured(mean, stderr, (effective > 0) & (effective < ENOUGH_SAMPLES), groups)

    def _scenario(self, bumped: Bumped) -> Scenario:
        trade = self._sampler.trade
        law = trade.law_of(bumped, trade.uneventful_steps)
        scenario, base = trade.scenario(bumped.market, law), trade.generator.scenarios[0].market
        # A bump of spot or rate leaves the log returns alone. Sharing the very objects lets them be stepped once.
        parts = {name: getattr(base, name) for name in ("dynamics", "mixing")}
        same = {name: part for name, part in parts.items() if _is_same(part, getattr(scenario.market, name))}
        scenario = scenario._replace(market=replace(scenario.market, **same))
        # A bump wider than the paths' own spread would take them where the rule was never fitted.
        bump = abs(np.log(law.forward[0] / trade.law.forward[0]))
        return scenario._replace(follows_base=not bump.any() or bool((bump**2 > trade.law.variance.sum(axis=0)).any()))
