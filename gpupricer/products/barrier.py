"""Options that a barrier knocks in or out."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gpupricer.arrays import HostArray
from gpupricer.products.base import Contract, Option, Payment, Strike, event_dates, settle
from gpupricer.products.vanilla import Vanilla
from gpupricer.spec import Number, Observations, check_schedule_ends, observation_times


class Barrier(Option):
    """A European option that starts or ends when the spot touches a barrier.

    A knock-out pays its rebate at the hit; a knock-in pays it at maturity if there was no hit.
    """

    _name = "barrier"

    strike: Strike
    barrier: Number = Field(gt=0, description="the barrier level, a positive number")
    barrier_type: Literal["down_out", "down_in", "up_out", "up_in"] = Field(
        description="down_out, down_in, up_out or up_in"
    )
    rebate: Number = Field(default=0.0, ge=0, description="the cash paid in place of the option, 0 or more")
    monitoring: Observations = Field(
        default="continuous", description="continuous, a count of dates or a list of times"
    )

    @model_validator(mode="after")
    def _check_monitoring(self) -> Self:
        check_schedule_ends("monitoring", self.monitoring, self.maturity)
        return self


def side_of(option: Barrier) -> float:
    """1 if the spot starts above the barrier, and -1 if below."""
    return 1.0 if option.barrier_type.startswith("down") else -1.0


def knocks_out(option: Barrier) -> bool:
    return option.barrier_type.endswith("out")


def without_barrier(option: Barrier) -> Vanilla:
    return Vanilla(type=option.type, strike=option.strike, maturity=option.maturity)


@event_dates.register(Barrier)
def _monitoring_dates(option: Barrier) -> HostArray:
    return observation_times(option.monitoring, option.maturity)


@settle.register(Barrier)
def _settle(option: Barrier, spots: HostArray) -> Contract | Payment:
    dates, is_continuous = event_dates(option), option.monitoring == "continuous"
    is_hit = (is_continuous or 0.0 in dates) and side_of(option) * (spots[0] - option.barrier) <= 0
    if not is_hit and (option.maturity if is_continuous else dates.any()):
        return option
    if is_hit == knocks_out(option):
        return Payment(option.rebate, 0.0 if is_hit else option.maturity)
    left = settle(without_barrier(option), spots)
    return left._replace(follows_spot=False) if isinstance(left, Payment) else left
