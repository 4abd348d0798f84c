"""What a simulation needs to know of Heston's model besides its step: how many to take, and where it is wild."""

import math

from gpupricer.field_types import MAX_DATES
from gpupricer.methods.timeline import Timeline
from gpupricer.models.heston import Variance, VarianceMarket
from gpupricer.montecarlo.dynamics.quadratic_exponential import stays_quadratic
from gpupricer.montecarlo.path import NeedBumps, StepError
from gpupricer.numerics import TINY

# Past this the spot has too little noise of its own for a path's derivative to be steady.
_MOST_SMOOTH_RHO = 0.99
# By default there are at least this many steps, and this many a year: more where the variance reverts within a
# few steps, or is very volatile.
_FEWEST_STEPS, _STEPS_PER_YEAR, _STEPS_PER_KAPPA, _STEPS_PER_XI = 32, 16, 4, 16
_STEPS_PER_FALL, _MOST_FOR_FALLS = 1.25, 160
# On Europeans and barriers the bias falls at orders from 1 to 2.
HESTON_STEP_ERROR = StepError(order=1.5, relative_error=0.5)


def heston_steps(market: VarianceMarket, maturity: float) -> int:
    def per_year(model: Variance) -> float:
        # A variance v takes about v / xi^2 years to reach 0, where the spot's density has a sharp peak.
        typical = float(model.expected(maturity)) / maturity
        for_falls = min(_STEPS_PER_FALL * model.xi**2 / (typical + TINY), _MOST_FOR_FALLS / maturity)
        return max(_STEPS_PER_YEAR, _STEPS_PER_KAPPA * model.kappa, _STEPS_PER_XI * model.xi, for_falls)

    return min(max(_FEWEST_STEPS, math.ceil(maturity * max(map(per_year, market.variances)))), MAX_DATES)


def heston_needs_bumps(market: VarianceMarket, timeline: Timeline) -> NeedBumps:
    """Where the exponential distribution is in use, the variance's derivative has wild tails (Chan and Joshi, 2010)."""
    models = market.variances
    is_quadratic = all(stays_quadratic(each) and each.xi and each.v0 for each in models)
    of_variance = [] if is_quadratic else ["v0", "kappa", "theta", "xi", "vega"]
    return NeedBumps(of_variance + ["gamma", "rho"] * any(abs(each.rho) > _MOST_SMOOTH_RHO for each in models))
