"""Turns a trade into the jobs that kernels run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.backends.eager import host_paths
from gpupricer.errors import InputError
from gpupricer.fusion.fingerprint import fingerprint, unknown
from gpupricer.fusion.program import FlatJob, Table, UserCode, flatten
from gpupricer.market import Law, Market, Noise
from gpupricer.methods.base import Trade
from gpupricer.methods.greeks import Bumped, Stencil, markets_of, numbered_terms, stencils
from gpupricer.methods.monte_carlo import Basis, MonteCarlo
from gpupricer.methods.monte_carlo.draws import PRICING
from gpupricer.methods.monte_carlo.exercise import Policy, own_regressors
from gpupricer.methods.monte_carlo.sampling import Job
from gpupricer.methods.monte_carlo.walk import Scenario, Simulation, Walker
from gpupricer.products.user_code import call_user
from gpupricer.spec import is_list

_MOST_REGRESSORS = 150


@dataclass(frozen=True)
class Part:
    """One job of a trade. The first gives the price, and each gives the Greeks of one asset."""

    job: Job
    flat: FlatJob
    greeks: Sequence[Stencil]


class Plan:
    def __init__(self, trade: Trade, greeks: bool) -> None:
        self.product, self.model = trade.product, trade.model
        self.settings: MonteCarlo = trade.method
        self.law = self.model._law(self.settings._grid(self.product, self.model))
        self.steps = len(self.law.times) - 1
        self.simulation = Simulation.of(self._scenario(self.model._market(self.law), self.law), self.law, self.settings)
        # The normals in one path.
        self.draws = self.steps * self.simulation.factors
        nodes = self.product._exercise_nodes(self.law) if self.product._is_early else np.array([self.steps])
        self.exercisable_today = bool(nodes[0] == 0)
        # Today, and then each later chance to exercise.
        self.nodes = np.concatenate([[0], nodes[nodes > 0]])
        self.policy = self._policy() if len(self.nodes) > 2 else None

        wanted = stencils(self.product, self.model, first_step=self.law.times[self.law.times > 0][0]) if greeks else []
        by_asset = groupby(sorted(wanted, key=lambda stencil: stencil.asset), key=lambda stencil: stencil.asset)
        self.parts = [self._part(list(group)) for _, group in by_asset] or [self._part([])]

    @property
    def key(self) -> object:
        """Plans with one key run as a batch."""
        shapes = tuple((part.flat.layout, part.flat.reals.size, part.flat.integers.size) for part in self.parts)
        return shapes, self.steps, self.nodes.tobytes()

    @cached_property
    def host_walker(self) -> Walker:
        """One path of the base scenario on the host, from which to learn shapes and today's values."""
        return Walker(host_paths(1), self.simulation.plain(), PRICING)

    def _scenario(self, market: Market, law: Law) -> Scenario:
        return Scenario(market, self.product._claim(law, self.settings.scheme))

    def _policy(self) -> Policy:
        settings = self.settings
        known = settings.thresholds is not None
        basis = _constant_basis if known else settings.basis
        return Policy(
            nodes=Table(self.nodes),
            dates=np.uint64(len(self.nodes) - 1),
            regress_on="cash_flow" if known else settings.regress_on,
            in_the_money_only=settings.in_the_money_only,
            degree=settings.degree,
            basis=_checked_basis(basis, self.law) if basis else None,
            rounding=1e-10 if settings.dtype == "float64" else 2e-6,
        )

    def _part(self, greeks: Sequence[Stencil]) -> Part:
        base = self.simulation.scenarios[0]
        scenarios = (base, *(self._bumped_scenario(bumped, base.market.noise) for bumped in markets_of(greeks)))
        simulation = replace(self.simulation, scenarios=scenarios)
        job = Job(simulation, self.policy, self.settings.control_variate, tuple(numbered_terms(greeks)))
        return Part(job, flatten(job), greeks)

    def _bumped_scenario(self, bumped: Bumped, base_noise: Noise) -> Scenario:
        law = bumped.model._law(self.law.times, bumped.start, self.law.reference)
        market = bumped.model._market(law)
        if np.array_equal(flatten(market.noise).reals, flatten(base_noise).reals):
            market = replace(market, noise=base_noise)
        # A bump wider than the paths' own spread would take them where the rule was never fitted.
        bump = abs(np.log(law.forward[0] / self.law.forward[0]))
        follows_base = not bump.any() or bool((bump**2 > self.law.variance.sum(axis=0)).any())
        return self._scenario(market, law)._replace(follows_base=follows_base)


def _constant_basis(xp: Namespace, spots: Array) -> list[Array]:
    return [1.0]


def _checked_basis(basis: Basis, law: Law) -> UserCode:
    paths = law.assets + 2
    spots = np.repeat(law.forward[0][:, None], paths, axis=1)
    terms = call_user(basis, np, spots, spots)
    if (
        not is_list(terms)
        or not 0 < len(terms) <= _MOST_REGRESSORS
        or any(np.shape(term) not in ((), (paths,), (1, paths)) for term in terms)
    ):
        raise InputError(
            f"basis must return a list of 1 to {_MOST_REGRESSORS} regressors, each a number or an array shaped (paths,)"
        )
    return UserCode(basis, fingerprint(lambda xp: own_regressors(basis, xp, unknown(xp, (law.assets, 1)))) or object())
