"""The keywords that every product takes beside its fields, which say how its dates fall and when it pays.

They are no fields of `Contract`, so a user's product may have a field or a method of its own by any of these names.
"""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from gpupricer.dates.calendars import BusinessDays, Calendar, read_business_days, read_calendar
from gpupricer.dates.values import read_times
from gpupricer.field_types import MAX_YEARS, Form, OptionalDate, WithUnit, to_date, to_number
from gpupricer.spec import Spec

# A bare number of this many years or more is more likely a count of days.
_LONGEST_BARE_LAG = 1


def _to_expiry(value: Any) -> datetime.date | float | None:
    read = read_times(value)
    is_tenor = isinstance(value, WithUnit) or (read is not value and isinstance(read, float))
    return WithUnit(read) if is_tenor else to_date(value)


def _to_lag(value: Any) -> BusinessDays | float | None:
    if value is None or isinstance(value, BusinessDays):
        return value
    if isinstance(value, str) and (days := read_business_days(value)):
        return days
    read = read_times(value)
    years, has_unit = to_number(read), read is not value or isinstance(value, WithUnit)
    if not 0 <= years <= MAX_YEARS:
        raise ValueError(f"is outside 0 to {MAX_YEARS:g} years")
    if years >= _LONGEST_BARE_LAG and not has_unit:
        raise ValueError(f"could be days or years, so write {years:g}B, {years:g}D or {years:g}Y")
    return WithUnit(years) if has_unit else years


_Calendar = Annotated[
    Calendar | None, PlainValidator(lambda value: None if value is None else read_calendar(value)), Form.CALENDAR
]


class Conventions(Spec):
    expiry: Annotated[datetime.date | float | None, PlainValidator(_to_expiry), Form.DATE] = Field(
        default=None, description="the expiry date, in place of maturity"
    )
    strike_date: OptionalDate = Field(
        default=None, description="the day on which the trade began, whose closes are a note's initial"
    )
    calendar: _Calendar = Field(
        default=None, description="NYSE, TARGET, NYSE+TARGET, weekends or a list of holidays, by which dates are rolled"
    )
    roll: Literal["following", "modified_following", "preceding"] = Field(
        default="following", description="following, modified_following or preceding: where a closed day moves to"
    )
    payment_lag: Annotated[BusinessDays | float | None, PlainValidator(_to_lag), Form.TIME] = Field(
        default=None, description="from fixing an amount to paying it: business days (3B), a tenor (5D) or years"
    )
    payment_calendar: _Calendar = Field(
        default=None, description="the calendar of payment_lag's business days, if that is not calendar"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.roll != "following" and not self.calendar:
            raise ValueError("roll would have no effect: give calendar, or remove it")
        is_by_day = isinstance(self.payment_lag, BusinessDays)
        if is_by_day and not (self.calendar or self.payment_calendar):
            raise ValueError(f"payment_lag = {self.payment_lag} needs a calendar: give one, such as NYSE or weekends")
        if self.payment_calendar and self.payment_lag and not is_by_day:
            raise ValueError("payment_calendar counts business days: write payment_lag as in 3B, or remove it")
        return self
