"""Turns a trade's calendar dates into years from its valuation date, by ACT/365F."""

import datetime
from collections.abc import Mapping
from typing import Any

from gpupricer.book.reading.cells import Dated
from gpupricer.book.reading.dates import DAYS_IN_YEAR, Midnight, day_of
from gpupricer.book.vocabulary import Fields
from gpupricer.errors import InputError
from gpupricer.spec import WithUnit

_YEAR = datetime.timedelta(days=DAYS_IN_YEAR)
# With a week to go, half a day moves an at-the-money price by over 3%.
_FEW_DAYS = 7
# A past date may have left its mark on the trade.
_PAST = {
    "fixings": "remove it, and put an Asian's spot in past_fixings",
    "monitoring": "remove it if the barrier was not hit that day",
    "call_times": "remove it if the note was not called that day, and count any coupon in memory in missed_coupons",
    "knock_in_times": "remove it, and set knocked_in if the note was knocked in that day",
}


def in_years(fields: Fields) -> tuple[Fields, list[str]]:
    """The fields with `maturity` for `expiry` and times for dates, and any warnings."""
    rest = dict(fields)
    expiry, today = rest.pop("expiry", None), rest.pop("valuation_date", None)
    if expiry is not None and "maturity" in rest:
        raise InputError("expiry and maturity are both given: remove one")
    name = "maturity" if expiry is None else "expiry"
    if isinstance(rest.get("maturity"), Dated):
        expiry = rest.pop("maturity").value
    if isinstance(expiry, WithUnit):
        rest["maturity"], expiry = expiry, None
    dated = [field for field, value in rest.items() if type(value) is Dated]
    if expiry is None and not dated:
        return rest, []
    if not isinstance(today, datetime.date):
        counted = f"the dates in {dated[0]} are" if expiry is None else f"{name} is"
        raise InputError(f"valuation_date is missing: give the date from which {counted} counted")
    clock = _Clock(today, expiry)
    if expiry is not None:
        rest["maturity"] = clock.maturity(name)
    for field in dated:
        rest[field] = clock.converted(field, rest[field].value)
    return rest, list(dict.fromkeys(clock.warnings))


def date_warnings(used: str, today: Any, other: str, date: Any) -> list[str]:
    """A warning if two inputs are of different days."""
    if not (isinstance(today, datetime.date) and isinstance(date, datetime.date)) or day_of(today) == day_of(date):
        return []
    return [f"{used} is valued on {day_of(today)}, but {other} is of {day_of(date)}: give both the same date"]


def _instant(date: datetime.date) -> datetime.datetime | None:
    """The date with its time of day, if it has one."""
    if isinstance(date, Midnight):
        return datetime.datetime(date.year, date.month, date.day)
    return date if isinstance(date, datetime.datetime) else None


class _Clock:
    def __init__(self, today: datetime.date, expiry: Any) -> None:
        self.today, self.expiry = today, expiry
        self.warnings: list[str] = []

    def years(self, name: str, date: datetime.date) -> float:
        """Times of day count when both ends have one."""
        start, end = _instant(self.today), _instant(date)
        days = date.toordinal() - self.today.toordinal()
        # An export writes a bare date with 00:00, and today's is not thereby in the past.
        if start is None or end is None or (days == 0 and isinstance(date, Midnight)):
            return days / DAYS_IN_YEAR
        if (start.tzinfo is None) != (end.tzinfo is None):
            self.warnings.append(
                f"only one of {name} and valuation_date has a time zone, so both are taken to be in it: give both one"
            )
            start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
        return (end - start) / _YEAR

    def maturity(self, name: str) -> float:
        years = self.years(name, self.expiry)
        if years < 0:
            raise InputError(
                f"{name} = {self.expiry} is before valuation_date = {self.today}: remove the trade or mend a date"
            )
        ends = (self.today, self.expiry)
        timed = sum(isinstance(end, datetime.datetime) for end in ends)
        if timed == 1 and years * DAYS_IN_YEAR < _FEW_DAYS and not (years and all(map(_instant, ends))):
            self.warnings.append(
                f"only one of {name} and valuation_date has a time of day, so whole days are counted: give both one"
            )
        return WithUnit(years)

    def converted(self, name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self.converted(name, part) for part in value]
        if isinstance(value, Mapping):
            if name == "cash_dividends":
                value = self._unpaid(value)
            return {key: self.converted(name, part) for key, part in value.items()}
        return self._time(name, value) if isinstance(value, datetime.date) else value

    def _time(self, name: str, date: datetime.date) -> float:
        is_last_day = self.expiry is not None and day_of(date) == day_of(self.expiry)
        if is_last_day and not all(isinstance(end, datetime.datetime) for end in (date, self.expiry)):
            return self.years("expiry", self.expiry)
        years = self.years(name, date)
        if years < 0:
            mend = _PAST.get(name, "remove it")
            raise InputError(f"{name} holds {date}, which is before valuation_date = {self.today}: {mend}")
        return years

    def _unpaid(self, dividends: Mapping[str, Any]) -> Mapping[str, Any]:
        """A dividend dated today or earlier is already out of the spot."""
        times, amounts = dividends.get("times"), dividends.get("values")
        if not (isinstance(times, list) and isinstance(amounts, list) and len(times) == len(amounts)):
            return dividends
        today = day_of(self.today)
        due = [n for n, time in enumerate(times) if not isinstance(time, datetime.date) or day_of(time) > today]
        return {**dividends, "times": [times[n] for n in due], "values": [amounts[n] for n in due]}
