"""Chooses a tilt for a trade whose price is carried by paths that a plain run seldom reaches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES
from gpupricer.montecarlo.noise.tilt import MOST_TILTED_ASSETS
from gpupricer.montecarlo.plan import Plan, on_noise, tilted
from gpupricer.montecarlo.runs import Run, extend, piloted
from gpupricer.numerics import correlation_factor

# Trial runs take this many samples, so a shorter run is left as it is.
_TRIAL_SAMPLES = 4096
# They drift this many standard deviations. An event one standard deviation from the nearest of these costs under twice
# the variance.
_DISTANCES = (1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 8.0)
# Where the variance or the count of jumps has a factor of its own, they also drift at these angles to the spot's.
_ANGLES = np.radians([30, 60, 90, 120, 150])
# A payoff is rare where a sample's standard deviation is over so many prices, and its kurtosis is over the second
# figure. That is a call from about 2.2 standard deviations out of the money, whose standard error at default paths is
# 1%.
WIDE, _SPIKY = 7, 50
# A tilt must cut the variance by this factor, since its paths take longer.
_LEAST_GAIN = 2


def best_tilted(executor: Executor, runs: Sequence[Run]) -> dict[Run, Plan]:
    """For each run whose price is rare, its plan with the tilt that did best in trial runs, if any did well enough."""
    candidates = [(run, plan) for run in runs if is_rare(run) for plan in _candidates(run)]
    # Sobol's points do no better than any others on so few paths.
    trials = piloted(executor, [on_noise(plan, replace(plan.noise.reseeded(), bridge=None)) for _, plan in candidates])
    extend(executor, {trial: _TRIAL_SAMPLES // trial.groups for trial in trials})
    best, least = dict[Run, Plan](), {run: _variance(run) / _LEAST_GAIN for run, _ in candidates}
    for (run, plan), variance in zip(candidates, map(_variance, trials), strict=True):
        if variance < least[run]:
            best[run], least[run] = plan, variance
    return best


def is_rare(run: Run) -> bool:
    plan, (mean, stderr, _, effective) = run.plan, run.moments
    is_wide = stderr * math.sqrt(run.samples) > WIDE * abs(mean) and run.samples > _SPIKY * effective
    if not (is_wide or effective < ENOUGH_SAMPLES) or run.samples < _TRIAL_SAMPLES or not math.isfinite(stderr):
        return False
    return bool(plan.job.is_controlled and not plan.job.policy and plan.timeline.variance.any() and minds_rarity(plan))


def minds_rarity(plan: Plan) -> bool:
    return not plan.job.has_no_noise and (plan.trade.shared is None or plan.trade.shared.minds_rarity)


def _candidates(run: Run) -> Iterator[Plan]:
    plan, unit = run.plan, abs(run.moments.mean)
    for rays, fade in _ways(plan)[: max(plan.samples // (_TRIAL_SAMPLES * len(_DISTANCES)), 1)]:
        yield from (on_noise(plan, tilted(plan.noise, plan.timeline, each * rays, unit, fade)) for each in _DISTANCES)


def _variance(run: Run) -> float:
    """Relative to the price. A run that missed the event shows few effective samples, or a price of about 0."""
    mean, stderr, _, effective = run.moments
    return run.samples * (stderr / mean) ** 2 if mean and effective >= ENOUGH_SAMPLES else math.inf


def _ways(plan: Plan) -> list[tuple[HostArray, float]]:
    """Rays and fades to try, the likeliest first. An early drift moves an average, or a variance, for longer."""
    rays, has_path = [_rays(plan)], len(plan.timeline.times) > 2 and not plan.noise.tilt
    if plan.timeline.assets == 1 < plan.job.dynamics[0].factors:
        rays += [np.array([[math.cos(angle), math.sin(angle)]]) for angle in _ANGLES]
    return [(each, fade) for each in rays for fade in ((0.0, 1.0) if has_path else (0.0,))]


def _rays(plan: Plan) -> HostArray:
    """Of length 1: the shortest ways to move each asset, all of them together, and the product's own sum of them."""
    timeline, loadings = plan.timeline, correlation_factor(plan.timeline.correlation)
    if timeline.assets == 1:
        return loadings
    together = np.linalg.lstsq(loadings, np.ones(timeline.assets), rcond=1e-6)[0]
    exposure = plan.recipe.product.exposure(plan.trade.product, timeline) * timeline.total_vols
    rays = np.vstack([*(loadings if timeline.assets <= MOST_TILTED_ASSETS else ()), together, exposure @ loadings])
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    return np.asarray(rays / np.where(lengths > 0, lengths, 1.0))
