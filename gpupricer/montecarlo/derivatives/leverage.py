"""Derivatives through a leverage's fit, and their share of its noise.

A path's derivative holds the fitted corrections. Those solve one equation for each knot and step: under that knot's
hat, v / E v x correction^2 has a mean of 1. The equations times any multipliers are a payoff that is worth 0 in every
market. With the multipliers that cancel the price's derivative to the corrections, that payoff's other derivatives are
what the fit adds (Lagrange's method). So every figure costs a few more reverse sweeps, on as many paths as particles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, rows, total
from gpupricer.backends import Executor
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.fusion import Stored, Table, frozen
from gpupricer.fusion.derivatives.gradient import Smoothed
from gpupricer.methods.timeline import Timeline
from gpupricer.models.stochastic_local_vol import StochasticLocalVolMarket
from gpupricer.montecarlo.derivatives.chain import Chain
from gpupricer.montecarlo.derivatives.pathwise import Pathwise, gradient_for
from gpupricer.montecarlo.derivatives.route import Derivatives, Route, Trial, measured, whole_samples
from gpupricer.montecarlo.dynamics.leveraged import KNOTS, NODE_KNOTS, LeveragedSteps
from gpupricer.montecarlo.dynamics.particles import SYSTEMS
from gpupricer.montecarlo.dynamics.stochastic_local_vol import Tables
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.leverage import fit_noise, runs_by_system
from gpupricer.montecarlo.moments import no_fit
from gpupricer.montecarlo.path import Claim, Move, Point, innermost
from gpupricer.montecarlo.payoffs.table import ClaimRecipe
from gpupricer.montecarlo.plan import Plan, job_in
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.tasks import sums_of

# The multipliers are improved this many times, each on this share of the paths that then give the derivatives.
_ROUNDS, _ROUND_SHARE = 3, 1 / 4
# A knot with less than this share of the paths is given less than its whole multiplier, which would be mostly noise.
_LEAST_MASS = 5e-4
# The paths of a fit know nothing of these.
_NOT_IN_FIT = ("correlation", "fx_vol", "fx_correlation", "funding_spread")


@dataclass(frozen=True)
class _Equations(Claim):
    """They are taken in the middle of each step."""

    # Laid out as the corrections are.
    multipliers: Stored
    # 0 for a dividend's step, and else 1.
    has_length: Table

    def start(self, xp: Namespace, today: Point) -> Array:
        return today.log_return[0, ...]

    def step(self, xp: Namespace, state: Array, move: Move) -> Array:
        steps: LeveragedSteps = innermost(move.end.dynamics)
        log_return, variance = (0.5 * (move.start.state[at] + move.end.state[at]) for at in range(2))
        node, multipliers = move.end.node, replace(steps.corrections, values=self.multipliers)
        multiplier, correction = (each.spline(xp, log_return, node)[0] for each in (multipliers, steps.corrections))
        misses = variance * (correction * steps.per_mean[node]) ** 2 - 1
        return state + frozen(xp, self.has_length[node]) * total(rows(multiplier * misses))

    def value(self, xp: Namespace, state: Array, end: Point) -> Array:
        return state


def _equations(multipliers: HostArray, timeline: Timeline, scheme: str | None) -> Claim:
    return _Equations(Stored.of(multipliers[:, NODE_KNOTS].ravel()), Table(np.sign(timeline.spans)))


def _plan_of(plan: Plan, multipliers: HostArray) -> Plan:
    """For the equations, on new paths with no quanto."""
    recipe = plan.recipe._replace(
        product=ClaimRecipe(_equations), terms=multipliers, wants_companion=False, is_bounded=False
    )
    noise = replace(plan.noise.plain().reseeded(), antithetic=True, tilt=None, factors=2 * plan.timeline.assets)
    job, timeline = Job(noise, (), (), ()), replace(plan.timeline, quanto=None)
    plan = replace(plan, recipe=recipe, job=job, timeline=timeline)
    return replace(plan, job=job_in(plan, plan.market, timeline))


def _by_knot(chain: Chain, adjoints: HostArray) -> HostArray:
    """The derivatives to the corrections, shaped (tables, knots), from those to all of a job's numbers."""
    of_nodes = adjoints[innermost(chain.places.dynamics[0]).corrections.values.whole()]
    return np.asarray(of_nodes.reshape(-1, len(NODE_KNOTS)) @ np.eye(KNOTS)[NODE_KNOTS])


def _adjoints(executor: Executor, route: Pathwise, plan: Plan, chain: Chain, samples: int) -> HostArray:
    """Shaped (groups, numbers)."""
    dtype, samples = plan.settings.dtype, whole_samples(samples)
    run = Run(plan, None, no_fit(1, dtype), plan.noise.groups, route.run.provenances)
    task = route.task_of(run, chain.job, range(samples), Smoothed.sharp(1 + chain.size, dtype))
    [(_, [sums])] = sums_of(executor, [task._replace(function=gradient_for(plan))])
    return np.asarray(sums[:, 1:] * (len(sums) / samples))


def _add_through_fit(executor: Executor, route: Pathwise, found: Derivatives) -> None:
    plan, particles = route.run.plan, route.run.plan.recipe.particles
    assert particles and isinstance(plan.market, StochasticLocalVolMarket)  # noqa: PT018
    if not any(each.xi for each in plan.market.variances):
        return
    corrections, masses, _ = Tables.of(plan.market, plan.timeline, particles)
    of_price, samples = _by_knot(route.chain, route.adjoints), SYSTEMS * particles.pairs
    # An equation's derivative to its own knot's correction is most of its derivative to them all.
    gain = corrections / (2 * (masses + _LEAST_MASS * np.maximum(masses.sum(axis=1, keepdims=True), 1)))
    multipliers = -gain * of_price
    for _ in range(_ROUNDS):
        own = _plan_of(plan, multipliers)
        chain = Chain(own, own.timeline, [], [], [])
        left = of_price + _by_knot(chain, _adjoints(executor, route, own, chain, int(_ROUND_SHARE * samples)).mean(0))
        multipliers = multipliers - gain * left
    own = _plan_of(plan, multipliers)
    chain = route.chain_for(own)
    figures, _ = chain.applied(_adjoints(executor, route, own, chain, samples))
    for figure, mean, deviations in zip(chain.figures, figures.mean(axis=0), deviations_of(figures).T, strict=True):
        if figure.name not in _NOT_IN_FIT:
            found.estimates[figure] += Estimate.sampled(float(mean), deviations, "through the fit")


def allow_for_leverage(executor: Executor, found: Mapping[Route, Derivatives]) -> None:
    systems, trials = dict[Route, Sequence[Route]](), dict[Route, Trial]()
    for route, own in found.items():
        if particles := route.run.plan.recipe.particles:
            if isinstance(route, Pathwise):
                _add_through_fit(executor, route, own)
            systems[route] = list(map(route.on_grid_of, runs_by_system(route.run)))
            samples = range(whole_samples(particles.trial_samples))
            trials |= {each: Trial(own.halvings, samples, each.run) for each in systems[route]}
    means = measured(executor, trials)
    for route, each in systems.items():
        for figure, values in zip(route.figures, np.transpose([means[one].mean for one in each]), strict=True):
            found[route].estimates[figure] += fit_noise(values)
