"""Turns a trade's calendar dates into years from its valuation date, by ACT/365F."""

import datetime
from collections.abc import Mapping
from itertools import compress
from typing import Any

from gpupricer.dates.reading import DAYS_IN_YEAR, Midnight, day_of
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError
from gpupricer.field_types import WithUnit, is_list
from gpupricer.spec import Spec, is_as_written

_YEAR = datetime.timedelta(days=DAYS_IN_YEAR)
# With a week to go, half a day moves an at-the-money price by over 3%.
_FEW_DAYS = 7


def required(today: Any, counted: str) -> datetime.date:
    if not isinstance(today, datetime.date):
        raise InputError(f"valuation_date is missing: give the date from which {counted} counted")
    return today


def in_years(fields: Mapping[str, Any], allows_past: bool = False) -> tuple[dict[str, Any], list[str]]:
    """The fields with `maturity` for `expiry` and times for dates, and any warnings."""
    rest = dict(fields)
    expiry, today = rest.pop("expiry", None), rest.pop("valuation_date", None)
    if expiry is not None and "maturity" in rest:
        raise InputError("expiry and maturity are both given: remove one")
    name = "maturity" if expiry is None and not allows_past else "expiry"
    if isinstance(rest.get("maturity"), Dated):
        expiry = rest.pop("maturity").value
    if isinstance(expiry, float):
        rest["maturity"], expiry = expiry, None
    dated = [field for field, value in rest.items() if type(value) is Dated]
    if expiry is None and not dated:
        return rest, []
    clock = Clock(
        required(today, f"the dates in {dated[0]} are" if expiry is None else f"{name} is"), expiry, allows_past
    )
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


def to_come(value: Any, today: Any) -> Any:
    """The fields of a curve or a surface, or a list of them, without the pillars that are dated today or earlier."""
    if type(value) is list:
        return [to_come(part, today) for part in value]
    if not (isinstance(value, Mapping) and isinstance(today, datetime.date) and is_list(value.get("times"))):
        return value
    is_due = [not isinstance(time, datetime.date) or day_of(time) > day_of(today) for time in value["times"]]
    # A DataFrame's rows are those of its `values`.
    parts: dict[str, Any] = {name: getattr(part, "values", part) for name, part in value.items() if name != "strikes"}
    if not all(is_list(part) and len(part) == len(is_due) for part in parts.values()):
        return value  # Its own validation says what is wrong.
    return {**value, **{name: list(compress(part, is_due)) for name, part in parts.items()}}


def _instant(date: datetime.date) -> datetime.datetime | None:
    """The date with its time of day, if it has one."""
    if isinstance(date, Midnight):
        return datetime.datetime(date.year, date.month, date.day)
    return date if isinstance(date, datetime.datetime) else None


class Clock:
    def __init__(self, today: datetime.date, expiry: Any = None, allows_past: bool = False) -> None:
        self.today, self.expiry, self._allows_past = today, expiry, allows_past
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
        if years < 0 and not self._allows_past:
            raise InputError(
                f"{name} = {self.expiry} is before valuation_date = {self.today}: remove the trade or mend a date"
            )
        ends = (self.today, self.expiry)
        timed = sum(isinstance(end, datetime.datetime) for end in ends)
        if timed == 1 and 0 <= years * DAYS_IN_YEAR < _FEW_DAYS and not (years and all(map(_instant, ends))):
            self.warnings.append(
                f"only one of {name} and valuation_date has a time of day, so whole days are counted: give both one"
            )
        return WithUnit(years)

    def converted(self, name: str, value: Any) -> Any:
        if isinstance(value, Spec) and is_as_written(value):
            value = {key: list(part) for key, part in value}
        if isinstance(value, list | tuple):
            return [self.converted(name, part) for part in value]
        if isinstance(value, Mapping):
            if name == "cash_dividends":
                # A dividend dated today or earlier is already out of the spot.
                value = to_come(value, self.today)
            return {key: self.converted(name, part) for key, part in value.items()}
        return self._time(name, value) if isinstance(value, datetime.date) else value

    def _time(self, name: str, date: datetime.date) -> float:
        is_last_day = self.expiry is not None and day_of(date) == day_of(self.expiry)
        if is_last_day and not all(isinstance(end, datetime.datetime) for end in (date, self.expiry)):
            return self.years("expiry", self.expiry)
        years = self.years(name, date)
        if years < 0 and not self._allows_past:
            raise InputError(f"{name} holds {date}, which is before valuation_date = {self.today}: remove it")
        return years
