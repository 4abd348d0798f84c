"""What a simulation needs to know of Heston's model besides its step: how many to take, and where it is wild."""

import math

import numpy as np

from gpupricer.methods.timeline import Timeline
from gpupricer.models.heston import HestonMarket, Variance
from gpupricer.montecarlo.dynamics.lognormal import lognormal_unseen
from gpupricer.montecarlo.dynamics.quadratic_exponential import stays_quadratic
from gpupricer.montecarlo.path import NeedBumps, StepError
from gpupricer.numerics import TINY
from gpupricer.spec import MAX_DATES

# Past this the spot has too little noise of its own for a path's derivative to be steady.
_MOST_SMOOTH_RHO = 0.99
# By default there are at least this many steps, and this many a year: more where the variance reverts within a
# few steps, or is very volatile.
_FEWEST_STEPS, _STEPS_PER_YEAR, _STEPS_PER_KAPPA, _STEPS_PER_XI = 32, 16, 4, 16
_STEPS_PER_FALL, _MOST_FOR_FALLS = 1.25, 160
# On Europeans and barriers the bias falls at orders from 1 to 2.
HESTON_STEP_ERROR = StepError(order=1.5, relative_error=0.5)
# The moments that are tried for a bound on the tail. Below the least xi they are a lognormal's.
_POWERS, _LEAST_XI = 1 + np.geomspace(0.02, 20, 24), 1e-4


def heston_steps(market: HestonMarket, maturity: float) -> int:
    def per_year(model: Variance) -> float:
        # A variance v takes about v / xi^2 years to reach 0, where the spot's density has a sharp peak.
        typical = float(model.expected(maturity)) / maturity
        for_falls = min(_STEPS_PER_FALL * model.xi**2 / (typical + TINY), _MOST_FOR_FALLS / maturity)
        return max(_STEPS_PER_YEAR, _STEPS_PER_KAPPA * model.kappa, _STEPS_PER_XI * model.xi, for_falls)

    return min(max(_FEWEST_STEPS, math.ceil(maturity * max(map(per_year, market.variances)))), MAX_DATES)


def heston_unseen(market: HestonMarket, timeline: Timeline, paths: int) -> float:
    return max(
        _unseen(model, timeline.times[-1], paths) if model.xi > _LEAST_XI else lognormal_unseen(market, timeline, paths)
        for model in market.variances
    )


def _unseen(model: Variance, years: float, paths: int) -> float:
    """The best of Hoelder's bounds, from those moments of the spot that are finite (Andersen and Piterbarg, 2007)."""
    growth, drag = _POWERS * (_POWERS - 1), model.kappa - model.rho * model.xi * _POWERS
    root = np.sqrt(drag**2 - model.xi**2 * growth + TINY * 1j)
    memory = -np.expm1(-root * years) / root
    # The Riccati equation's denominator, over exp(root x years / 2). A moment explodes where that first reaches 0.
    scaled = 1 + 0.5 * (drag - root) * memory
    is_finite = (abs(root.imag) * years < 2 * np.pi) & ((scaled * np.exp(0.5j * root.imag * years)).real > 0)
    with np.errstate(all="ignore"):
        of_theta = model.kappa * model.theta / model.xi**2 * ((drag - root.real) * years - 2 * np.log(abs(scaled)))
        log_moments = of_theta + 0.5 * model.v0 * growth * (memory / scaled).real
    bounds = (log_moments + math.log(paths)) / _POWERS - math.log(paths)
    return math.exp(bounds[is_finite].min(initial=0.0))


def heston_needs_bumps(market: HestonMarket, timeline: Timeline) -> NeedBumps:
    """Where the exponential distribution is in use, the variance's derivative has wild tails (Chan and Joshi, 2010)."""
    models = market.variances
    is_quadratic = all(stays_quadratic(each) and each.xi and each.v0 for each in models)
    of_variance = [] if is_quadratic else ["v0", "kappa", "theta", "xi", "vega"]
    return NeedBumps(of_variance + ["gamma", "rho"] * any(abs(each.rho) > _MOST_SMOOTH_RHO for each in models))
