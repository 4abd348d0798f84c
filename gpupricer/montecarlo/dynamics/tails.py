"""The most of a spot's mean that can lie in outcomes rarer than one in so many paths, by Hoelder's inequality."""

import math
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.timeline import Timeline
from gpupricer.models import Market
from gpupricer.models.heston import HestonMarket, Variance
from gpupricer.numerics import TINY

# The moments that are tried. Below the least xi, Heston's are a lognormal's.
_POWERS, _LEAST_XI = 1 + np.geomspace(0.02, 20, 24), 1e-4
_GROWTH = _POWERS * (_POWERS - 1)


def lognormal_unseen(market: Market[Any], timeline: Timeline, paths: int) -> float:
    if timeline.jumps:
        return _best_bound(0.5 * np.outer(_GROWTH, timeline.total_vols**2), timeline, paths)
    std_dev, reach = math.sqrt(timeline.variance.sum(axis=0).max()), math.sqrt(2 * math.log(paths))
    return math.exp(-0.5 * max(reach - std_dev, 0.0) ** 2)


def heston_unseen(market: HestonMarket, timeline: Timeline, paths: int) -> float:
    log_moments = [_log_moments(model, timeline.times[-1]) for model in market.variances]
    return _best_bound(np.transpose(log_moments), timeline, paths)


def _best_bound(log_moments: HostArray, timeline: Timeline, paths: int) -> float:
    """For the worst asset. The moments are shaped (powers, assets), and leave jumps out."""
    powers = _POWERS[:, None]
    with np.errstate(all="ignore"):
        of_jumps = timeline.times[-1] * timeline.jumps.log_moment(powers) if timeline.jumps else 0.0
    bounds = (log_moments + of_jumps + math.log(paths)) / powers - math.log(paths)
    return math.exp(np.fmin.reduce(bounds, initial=0.0).max())


def _log_moments(model: Variance, years: float) -> HostArray:
    """They may be infinite (Andersen and Piterbarg, 2007)."""
    if model.xi <= _LEAST_XI:
        return np.asarray(0.5 * _GROWTH * model.expected(years))
    drag = model.kappa - model.rho * model.xi * _POWERS
    root = np.sqrt(drag**2 - model.xi**2 * _GROWTH + TINY * 1j)
    memory = -np.expm1(-root * years) / root
    # The Riccati equation's denominator, over exp(root x years / 2). A moment explodes where that first reaches 0.
    scaled = 1 + 0.5 * (drag - root) * memory
    is_finite = (abs(root.imag) * years < 2 * np.pi) & ((scaled * np.exp(0.5j * root.imag * years)).real > 0)
    with np.errstate(all="ignore"):
        of_theta = model.kappa * model.theta / model.xi**2 * ((drag - root.real) * years - 2 * np.log(abs(scaled)))
        return np.where(is_finite, of_theta + 0.5 * model.v0 * _GROWTH * (memory / scaled).real, np.inf)
