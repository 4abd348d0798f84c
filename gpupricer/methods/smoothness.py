"""How sharply each product's price may bend in the spot, which sizes the bumps for its Greeks."""

import math
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.products import Asian, Barrier, Contract, Exercisable, Touch, event_dates, is_early

# The shares of the maturity over which a price is taken to bend, where it has an average or a barrier, and where it
# may be exercised early, since gamma jumps at a boundary that may be near.
_PATH_DEPENDENT, _EARLY = 1 / 4, 1 / 16
# At a vol of 20%, the spot takes about this many years, times a relative distance squared, to move that distance.
_YEARS_PER_DISTANCE_SQUARED = 25


class Smoothness(NamedTuple):
    # The price bends on the scale of the spot's moves over this many years.
    horizon: float
    # It may kink at this relative distance from today's spot, which must be positive.
    clearance: float = math.inf


@singledispatch
def smoothness(product: Contract, spots: HostArray) -> Smoothness:
    dates = event_dates(product)
    return Smoothness(max(float(min(dates[dates > 0], default=product.maturity)), product.maturity * _EARLY))


@smoothness.register(Barrier | Touch)
def _of_barrier(option: Barrier | Touch, spots: HostArray) -> Smoothness:
    dates, distance = event_dates(option), float(abs(np.array(option.barrier) / spots[0] - 1).min())
    longest = option.maturity * _PATH_DEPENDENT
    if option.monitoring == "continuous" or dates[0] == 0:
        return Smoothness(longest, distance)
    # Near the barrier the price bends on the scale of the move to the first date.
    return Smoothness(float(np.clip(_YEARS_PER_DISTANCE_SQUARED * distance**2, dates[0], max(dates[0], longest))))


@smoothness.register(Asian)
def _of_asian(option: Asian, spots: HostArray) -> Smoothness:
    if option.fixings == "continuous" or option.strike is None:
        return Smoothness(option.maturity * _PATH_DEPENDENT)
    return Smoothness(float(event_dates(option).mean()) / 2)


@smoothness.register(Exercisable)
def _of_exercisable(option: Exercisable, spots: HostArray) -> Smoothness:
    return Smoothness(option.maturity * (_EARLY if is_early(option) else 1))
