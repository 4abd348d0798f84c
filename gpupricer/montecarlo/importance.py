"""Chooses a tilt for a trade whose price is carried by paths that a plain run seldom reaches."""

import math
from collections.abc import Sequence

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES
from gpupricer.montecarlo.runs import Run, Runner
from gpupricer.montecarlo.simulated_trade import SimulatedTrade

# Trial runs take this many samples, so a shorter run is left as it is.
_TRIAL_SAMPLES = 4096
# They drift this many deviations. An event one deviation from the nearest of these costs under twice the variance.
_DISTANCES = (1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 8.0)
# Where the variance has a factor of its own, they also drift at these angles to the spot's.
_ANGLES = np.radians([30, 60, 90, 120, 150])
# A payoff is rare where a sample's deviation is over so many prices, and its kurtosis is over the second figure.
# That is a call from about 2.2 deviations out of the money, whose standard error at default paths is 1%.
WIDE, _SPIKY = 7, 50
# A tilt must cut the variance by this factor, since its paths take longer.
_LEAST_GAIN = 2


def is_rare(run: Run) -> bool:
    trade, (mean, stderr, _, effective) = run.trade, run.moments
    is_wide = stderr * math.sqrt(run.samples) > WIDE * abs(mean) and run.samples > _SPIKY * effective
    can_tilt = trade.can_tilt and trade.minds_rarity and run.samples >= _TRIAL_SAMPLES and math.isfinite(stderr)
    return bool(can_tilt and (is_wide or effective < ENOUGH_SAMPLES))


def best_tilted(runner: Runner, runs: Sequence[Run], most_samples: int) -> list[SimulatedTrade | None]:
    """For runs of one shape, each trade with the tilt that did best in trial runs, if any did well enough."""
    most = max(most_samples // (_TRIAL_SAMPLES * len(_DISTANCES)), 1)
    candidates = [
        [
            run.trade.tilted(distance * rays, abs(run.moments.mean), fade)
            for rays, fade in _ways(run.trade)[:most]
            for distance in _DISTANCES
        ]
        for run in runs
    ]
    # Sobol's points do no better than any others on so few paths.
    on_trial = [trade.reseeded().pseudo_random() for own in candidates for trade in own]
    trials = runner.piloted(on_trial, [None] * len(on_trial), most_samples)
    runner.extend(trials, _TRIAL_SAMPLES // trials[0].replicas)
    variances = np.reshape([*map(_variance, trials)], (len(runs), -1))
    return [
        own[int(found.argmin())] if _LEAST_GAIN * found.min() < _variance(run) else None
        for run, own, found in zip(runs, candidates, variances, strict=True)
    ]


def _variance(run: Run) -> float:
    """Relative to the price. A run that missed the event shows few effective samples, or a price of about 0."""
    mean, stderr, _, effective = run.moments
    return run.samples * (stderr / mean) ** 2 if mean and effective >= ENOUGH_SAMPLES else math.inf


def _ways(trade: SimulatedTrade) -> list[tuple[HostArray, float]]:
    """Rays and fades to try, the likeliest first. An early drift moves an average, or a variance, for longer."""
    rays, has_path = [_rays(trade)], len(trade.law.times) > 2 and not trade.generator.tilt
    if (trade.law.assets, trade.generator.scenarios[0].market.dynamics.factors) == (1, 2):
        rays += [np.array([[math.cos(angle), math.sin(angle)]]) for angle in _ANGLES]
    return [(each, fade) for each in rays for fade in (0.0, 1.0)[: 1 + has_path]]


def _rays(trade: SimulatedTrade) -> HostArray:
    """Of length 1: the shortest ways to move each asset, all of them together, and the product's own sum of them."""
    loadings = trade.loadings
    if len(loadings) == 1:
        return loadings
    together = np.linalg.lstsq(loadings, np.ones(len(loadings)), rcond=1e-6)[0]
    rays = np.vstack([*loadings[: len(loadings) * trade.can_tilt_each], together, trade.exposure() @ loadings])
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    return np.asarray(rays / np.where(lengths > 0, lengths, 1.0))
