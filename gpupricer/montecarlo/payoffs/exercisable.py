"""What the claims on a function of the day's spots share."""

import math
from dataclasses import dataclass
from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.timeline import Timeline
from gpupricer.models import Market
from gpupricer.montecarlo.path import Claim, Point, StepError
from gpupricer.products import Exercisable
from gpupricer.products.exercisable import Payout

# A cash dividend can take a spot to 0, so a regression sees its log no lower than this.
LOWEST_LOG_SPOT = -10.0
# Waiting for the next date costs an American up to a step's carry. With this many dates for each unit of
# carry / standard deviation that is near 0.05% of the price. The count is then kept within the two limits.
_DATES_PER_CARRY, _FEWEST_DATES, _MOST_DATES = 1000, 50, 1000
_LEAST_TOTAL_VOL = 1e-3


@dataclass(frozen=True)
class SpotClaim(Claim):
    payout: Payout

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return end.discount * self.payout(xp, end.spots)


def american_steps(option: Exercisable, market: Market[Any]) -> int:
    if option.exercise != "american":
        return 1
    carry, total_vol = market.scale(option.maturity)
    return max(math.ceil(min(_DATES_PER_CARRY * carry / max(total_vol, _LEAST_TOTAL_VOL), _MOST_DATES)), _FEWEST_DATES)


def american_step_error(option: Exercisable, timeline: Timeline, scheme: str | None) -> StepError | None:
    """On random puts, extrapolation from the default dates missed by 0 to 0.17 of what it added."""
    return StepError(order=1.0, relative_error=0.15) if option.exercise == "american" else None
