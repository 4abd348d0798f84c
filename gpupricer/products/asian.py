"""Options on an average of the spot."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.market import Claim, Law, Scale
from gpupricer.products.averaging import AsianClaim, Averaging
from gpupricer.products.base import Contract, Option, Payment, Smoothness, intrinsic
from gpupricer.products.vanilla import Vanilla
from gpupricer.spec import Form, Observations, OptionalNumber, check_schedule_ends, schedule_times, to_numbers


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
                "give fixings as a count or a list of the times still to come"
            )
        if self.fixings == () and not self.past_fixings:
            raise ValueError("fixings is empty and so is past_fixings: give at least one fixing")
        return self

    @property
    def _fixing_dates(self) -> HostArray | None:
        """None where the average is continuous."""
        return None if isinstance(self.fixings, str) else schedule_times(self.fixings, self.maturity)

    def _settle(self, spots: HostArray) -> Contract | Payment:
        dates = self._fixing_dates
        if self.maturity if dates is None else dates.any():
            return self
        fixed = np.array([*self.past_fixings, *[spots[0]] * (1 if dates is None else len(dates))])
        average = float(fixed.mean() if self.average == "arithmetic" else np.exp(np.log(fixed).mean()))
        if self.strike is not None:
            return Payment(float(intrinsic(np, self.type, average, self.strike)), self.maturity)
        if self.maturity and dates is not None and dates.size:
            return self  # Today's fixing moves with the spot, so a fixed strike would have the wrong delta.
        return Vanilla(type=self.type, strike=average, maturity=self.maturity)._settle(spots)

    def _smoothness(self, spots: HostArray) -> Smoothness:
        dates = self._fixing_dates
        if dates is None or self.strike is None:
            return Smoothness(self.maturity / 4)
        return Smoothness(float(dates.mean()) / 2)

    def _dates(self) -> HostArray:
        dates = self._fixing_dates
        return np.empty(0) if dates is None else dates

    def _steps(self, scale: Callable[[], Scale]) -> int:
        if self._fixing_dates is not None:
            return 1
        carry, deviation = scale()
        return max(64, math.ceil(min(max(200 * deviation, 400 * carry), 2000)))

    def _averaging(self, law: Law, scheme: str | None = None) -> Averaging:
        dates = self._fixing_dates
        if dates is None:
            return Averaging.continuous(law, scheme or "bridge")
        return Averaging.discrete(law, dates, self.past_fixings)

    def _bias(self, law: Law, scheme: str | None) -> str | None:
        exact = self.average == "geometric" and scheme in (None, "bridge")
        if self._fixing_dates is not None or exact:
            return None
        order = "1 / steps" if scheme == "riemann" else "1 / steps^2"
        return (
            f"the continuous average is summed over {len(law.times) - 1} steps, with a bias of O({order}) "
            "that the error bar leaves out: raise steps to shrink it"
        )

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        return AsianClaim.of(self.type, self.strike, self.average == "geometric", self._averaging(law, scheme))
