"""What the claims on a function of the day's spots share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.law import Law
from gpupricer.methods.simulation.path import Claim, Point
from gpupricer.models import Market
from gpupricer.products import Exercisable
from gpupricer.products.exercisable import Payout

# A cash dividend can take a spot to 0, so a regression sees its log no lower than this.
LOWEST_LOG_SPOT = -10.0
# Waiting for the next date costs an American up to a step's carry. With this many dates for each unit of
# carry / deviation that is near 0.05% of the price. The count is then kept within the two limits.
_DATES_PER_CARRY, _FEWEST_DATES, _MOST_DATES = 1000, 50, 1000
_LEAST_DEVIATION = 1e-3


@dataclass(frozen=True)
class SpotClaim(Claim):
    payout: Payout

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return end.discount * self.payout(xp, end.spots)


def american_steps(option: Exercisable, market: Market[Any]) -> int:
    if option.exercise != "american":
        return 1
    carry, deviation = market.scale(option.maturity)
    return max(math.ceil(min(_DATES_PER_CARRY * carry / max(deviation, _LEAST_DEVIATION), _MOST_DATES)), _FEWEST_DATES)


def american_bias(option: Exercisable, law: Law, scheme: str | None) -> str | None:
    if option.exercise != "american":
        return None
    return (
        f"the American is exercised today or on {np.count_nonzero(law.spans)} dates, which lowers its price by "
        "O(1 / steps), and an upper bound holds for those dates only: raise steps to shrink that"
    )
