"""What a simulation needs to know of stochastic local vol besides its step: its leverage on a trade's own grid."""

from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.timeline import Timeline
from gpupricer.models.stochastic_local_vol import StochasticLocalVolMarket
from gpupricer.montecarlo.dynamics.heston import heston_needs_bumps, heston_steps
from gpupricer.montecarlo.dynamics.leveraged import LeveragedSteps, midway
from gpupricer.montecarlo.dynamics.local_vol import local_vol_needs_bumps, local_vol_steps
from gpupricer.montecarlo.dynamics.particles import Particles, fit_of
from gpupricer.montecarlo.path import NeedBumps, StepError

# An asset's tables come in powers of two between these counts, so that few kernels are needed. Past the second,
# neighbouring steps share one.
_FEWEST_TABLES, _MOST_TABLES = 16, 512
# Terms of first order are left where the variance and the leverage move together.
SLV_STEP_ERROR = StepError(order=1.25, relative_error=0.5)


class Tables(NamedTuple):
    """Every asset's in turn, shaped (tables, knots)."""

    corrections: HostArray
    # The share of the paths under each hat, summed over the steps that read the table.
    masses: HostArray
    # Which one each step and asset reads.
    numbers: HostArray

    @classmethod
    def of(cls, market: StochasticLocalVolMarket, timeline: Timeline, particles: Particles) -> "Tables":
        steps = len(timeline.times) - 1
        count = min(max(1 << (steps - 1).bit_length(), _FEWEST_TABLES), _MOST_TABLES)
        numbers = np.maximum(np.arange(-1, steps), 0) * count // max(steps, count)
        readers, times = (np.bincount(numbers[1:], each, count) for each in (np.ones(steps), midway(timeline)[1:]))
        fits = (fit_of(market, asset, timeline, particles) for asset in range(market.assets))
        corrections, masses = np.hstack([fit.at(times / np.maximum(readers, 1), particles.system) for fit in fits])
        readers = np.tile(readers, market.assets)[:, None]
        return cls(corrections, masses * readers, numbers[:, None] + count * np.arange(market.assets))


def leveraged_steps(market: StochasticLocalVolMarket, timeline: Timeline, particles: Particles) -> LeveragedSteps:
    tables = Tables.of(market, timeline, particles)
    return LeveragedSteps.of(market, timeline, tables.corrections, tables.numbers)


def slv_steps(market: StochasticLocalVolMarket, maturity: float) -> int:
    return max(local_vol_steps(market, maturity), heston_steps(market, maturity))


def slv_needs_bumps(market: StochasticLocalVolMarket, timeline: Timeline) -> NeedBumps:
    """Vega is to the quotes here, and does not move the variance."""
    of_variance = ["mixing" if name == "vega" else name for name in heston_needs_bumps(market, timeline).names]
    local = local_vol_needs_bumps(market, timeline)
    return local._replace(names=[*local.names, *of_variance])
