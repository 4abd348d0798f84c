"""Options on an average of the spot."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.field_types import (
    MAX_YEARS,
    Form,
    Observations,
    OptionalNumber,
    Time,
    check_schedule_ends,
    observation_times,
    to_numbers,
)
from gpupricer.products.base import Contract, Option, Payment, event_dates, intrinsic, settle
from gpupricer.products.vanilla import Vanilla


def _to_past_fixings(value: Any) -> tuple[float, ...]:
    fixings = to_numbers(value)
    if min(fixings, default=1) <= 0:
        raise ValueError("has an entry that is not positive")
    return fixings


class Asian(Option):
    """Sets the average A against the strike or, with a floating strike, the final spot against A."""

    _name = "asian"

    strike: OptionalNumber = Field(default=None, ge=0, description="the strike price, 0 or more")
    average: Literal["arithmetic", "geometric"] = Field(default="arithmetic", description="arithmetic or geometric")
    strike_type: Literal["fixed", "floating"] = Field(default="fixed", description="fixed or floating")
    fixings: Observations = Field(default="continuous", description="continuous, a count of dates or a list of times")
    past_fixings: Annotated[Sequence[float], PlainValidator(_to_past_fixings), Form.NUMBERS] = Field(
        default=(), description="the spots already observed, each weighted like a fixing to come"
    )
    past_average: OptionalNumber = Field(
        default=None, gt=0, description="a continuous average so far, over the elapsed years before today"
    )
    elapsed: Time = Field(default=0.0, ge=0, le=MAX_YEARS, description="the years of a continuous average so far")

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        check_schedule_ends("fixings", self.fixings, self.maturity)
        if self.strike_type == "fixed" and self.strike is None:
            raise ValueError("strike is missing: give the strike price, or set strike_type to floating")
        if self.strike_type == "floating" and self.strike is not None:
            raise ValueError(f"strike = {self.strike:g} does not belong to a floating-strike Asian: remove it")
        if self.fixings == "continuous" and self.past_fixings:
            raise ValueError(
                "past_fixings cannot be weighted against continuous fixings: "
                "give past_average and elapsed, or give fixings as a count or a list of the times still to come"
            )
        if (self.past_average or self.elapsed) and self.fixings != "continuous":
            raise ValueError("past_average and elapsed are for continuous fixings: give the spots as past_fixings")
        if bool(self.past_average) != bool(self.elapsed):
            raise ValueError("past_average and a positive elapsed go together: give both, or neither")
        if self.fixings == () and not self.past_fixings:
            raise ValueError("fixings is empty and so is past_fixings: give at least one fixing")
        return self


@event_dates.register(Asian)
def _fixing_dates(option: Asian) -> HostArray:
    return observation_times(option.fixings, option.maturity)


@settle.register(Asian)
def _settle(option: Asian, spots: HostArray) -> Contract | Payment:
    dates, is_continuous = event_dates(option), option.fixings == "continuous"
    if option.maturity if is_continuous else dates.any():
        return option
    fixed = np.array(
        [option.past_average or spots[0]] if is_continuous else [*option.past_fixings, *spots.repeat(len(dates))]
    )
    average = float(fixed.mean() if option.average == "arithmetic" else np.exp(np.log(fixed).mean()))
    if option.strike is not None:
        return Payment(float(intrinsic(np, option.type, average, option.strike)), option.maturity, follows_spot=True)
    if option.maturity and dates.size:
        return option  # Today's fixing moves with the spot, so a fixed strike would have the wrong delta.
    return settle(Vanilla(type=option.type, strike=average, maturity=option.maturity), spots)
