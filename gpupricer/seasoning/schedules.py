"""Rolls a trade's dates, and writes out its rules."""

import datetime
from collections.abc import Iterable, Iterator
from itertools import count, islice, takewhile
from typing import Any

from gpupricer.dates.reading import DAYS_IN_YEAR, day_at, day_of
from gpupricer.dates.rules import Rule
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_DATES, SAME_TIME, is_list
from gpupricer.products.conventions import Conventions
from gpupricer.seasoning.timing import Clock, required

# No roll takes a date back by more than this.
_LONGEST_ROLL = datetime.timedelta(10)
_BUSINESS_DAYS_IN_YEAR = 240


def rolled(value: Any, conventions: Conventions) -> Any:
    """A date, or those in a list. Times stay as they are."""
    if conventions.calendar and isinstance(value, datetime.date):
        return conventions.calendar.rolled(value, conventions.roll)
    return [rolled(part, conventions) for part in value] if conventions.calendar and is_list(value) else value


def written_out(name: str, rule: Rule, end: Any, conventions: Conventions, today: datetime.date | None) -> list[Any]:
    """A rule's dates or times. `end` is the trade's own, which is a time or a rolled date."""
    named, first = f"{name} = {rule}", conventions.strike_date if rule.first is None else rule.first
    last = end if rule.last is None else rolled(rule.last, conventions)
    if rule.unit == "B" and not conventions.calendar:
        raise InputError(f"{named} needs a calendar: give one, such as NYSE or weekends")
    if first is None and isinstance(last, datetime.date) and rule.years > 1 / DAYS_IN_YEAR:
        raise InputError(f"{named} does not say where it starts: add from and its first date, or give strike_date")

    def now() -> datetime.date:
        return required(today, f"the dates in {name} are")

    found: Iterable[Any]
    if rule.unit == "B" or isinstance(first, datetime.date):
        first, last = (day_of(at) if isinstance(at, datetime.date) else day_at(now(), at or 0) for at in (first, last))
        span, found = (last - first).days / DAYS_IN_YEAR, _dates(rule, first, last, conventions)
    else:
        last = Clock(now()).years(name, last) if isinstance(last, datetime.date) else last
        span, found = last - (first or 0.0), _times(rule, first or 0.0, last)
    # This is settled before any date is made. A schedule that is only just too long is refused as a list would be.
    if span / (rule.count / _BUSINESS_DAYS_IN_YEAR if rule.unit == "B" else rule.years) > MAX_DATES:
        raise InputError(f"{named} makes over {MAX_DATES:,} dates, which is the limit: give a longer period")
    # A rule that starts with the trade has its first date a period later.
    if not (found := list(dict.fromkeys(found))[rule.first is None :]):
        raise InputError(f"{named} has no date, since it ends before it starts: mend its ends, or the expiry")
    return found


def _times(rule: Rule, first: float, last: float) -> Iterator[float]:
    return takewhile(lambda time: time <= last + SAME_TIME, (first + periods * rule.years for periods in count()))


def _dates(rule: Rule, first: datetime.date, last: datetime.date, conventions: Conventions) -> Iterator[datetime.date]:
    if (calendar := conventions.calendar) and rule.unit == "B":
        days = map(datetime.date.fromordinal, range(first.toordinal(), last.toordinal() + 1))
        # The day that a trade starts on is counted from, even if it is closed.
        open_days = (day for day in days if (day == first and rule.first is None) or calendar.is_open(day))
        yield from islice(open_days, None, None, rule.count)
    else:
        latest = last if conventions.roll == "following" else last + _LONGEST_ROLL
        each = (rolled(date, conventions) for date in takewhile(latest.__ge__, rule.dates_from(first)))
        yield from (date for date in each if date <= last)
