"""Which days are business days."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache, partial
from typing import Any

from gpupricer.dates.reading import day_of, read_date
from gpupricer.errors import InputError

_WEEKENDS, _SATURDAY = "weekends", 5
_ALIASES = {"TARGET": "ECB", "TARGET2": "ECB", "T2": "ECB"}
_BUSINESS_DAYS = re.compile(r"([0-9]{1,3}) ?(?:bd?|business days?)", re.IGNORECASE)


@dataclass(frozen=True)
class BusinessDays:
    count: int

    def __repr__(self) -> str:
        return f"'{self.count}B'"


def read_business_days(text: str) -> BusinessDays | None:
    """None for what is not written as 3B is."""
    return BusinessDays(int(found[1])) if (found := _BUSINESS_DAYS.fullmatch(text.strip())) else None


@dataclass(frozen=True)
class Calendar:
    """Closed whenever one of its exchanges or countries is, and on its own holidays."""

    names: tuple[str, ...]
    holidays: frozenset[datetime.date] = frozenset()

    def __repr__(self) -> str:
        return repr("+".join([*self.names, *map(str, sorted(self.holidays))]))

    def is_open(self, date: datetime.date) -> bool:
        day = day_of(date)
        return day not in self.holidays and not any(day in _closed_days(name, day.year) for name in self.names)

    def _next_open(self, date: datetime.date, step: int) -> datetime.date:
        while not self.is_open(date):
            date += datetime.timedelta(step)
        return date

    def rolled(self, date: datetime.date, roll: str = "following") -> datetime.date:
        """A business day stays as it is."""
        if roll == "preceding":
            return self._next_open(date, -1)
        later = self._next_open(date, 1)
        return self._next_open(date, -1) if roll == "modified_following" and later.month != date.month else later

    def advanced(self, date: datetime.date, count: int) -> datetime.date:
        """So many business days after a date, which need not be one."""
        for _ in range(count):
            date = self._next_open(date + datetime.timedelta(1), 1)
        return self._next_open(date, 1)


def read_calendar(value: Any, date_order: str | None = None) -> Calendar:
    """Names and holidays, in a list or joined by + or |. A list of holidays alone is closed at weekends too."""
    if isinstance(value, Calendar):
        return value
    if isinstance(value, str):
        value = [part for part in re.split(r"[+|,\[\]'\"]", value) if part.strip()]
    parts = list(value) if isinstance(value, Iterable) else [value]
    names = [part.strip() for part in parts if isinstance(part, str) and not re.search("[0-9]{2}.*[0-9]{2}", part)]
    days = (read_date(part, date_order) for part in parts if not (isinstance(part, str) and part.strip() in names))
    return Calendar(tuple(sorted(set(map(_known_name, names)))) or (_WEEKENDS,), frozenset(map(day_of, days)))


def _known_name(text: str) -> str:
    if text.lower() in (_WEEKENDS, "weekend"):
        return _WEEKENDS
    if (name := text.upper()) in _sources() or name in _ALIASES:
        return name
    guess = "".join(f" (did you mean {each}?)" for each in get_close_matches(name, [*_ALIASES, *_sources()], n=1))
    raise ValueError(f"has {text[:40]!r}, which is no exchange or country of the holidays package{guess}")


@lru_cache(maxsize=1)
def _sources() -> dict[str, Callable[..., Any]]:
    """By name, from `years` to the `holidays` package's days for them. An exchange comes before a country."""
    import holidays

    sources: dict[str, Callable[..., Any]] = {}
    for code, parts in holidays.list_supported_countries().items():
        sources[code] = partial(holidays.country_holidays, code)
        sources |= {f"{code}-{part}".upper(): partial(holidays.country_holidays, code, part) for part in parts}
    return sources | {code: partial(holidays.financial_holidays, code) for code in holidays.list_supported_financial()}


@lru_cache(maxsize=4096)
def _closed_days(name: str, year: int) -> frozenset[datetime.date]:
    first, last = (datetime.date(year, month, day).toordinal() for month, day in ((1, 1), (12, 31)))
    days = map(datetime.date.fromordinal, range(first, last + 1))
    if name == _WEEKENDS:
        return frozenset(day for day in days if day.weekday() >= _SATURDAY)
    # For a year that it does not cover, the package has no holidays, or warns that some are missing.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        known = _sources()[_ALIASES.get(name, name)](years=year)
    if not known.start_year <= year <= known.end_year or any(each.category is UserWarning for each in caught):
        raise InputError(f"the calendar {name} is not known for {year}: give its holidays as a list of dates")
    return frozenset(day for day in days if not known.is_working_day(day))
