"""Dates, times of day and tenors as people write them."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

DAYS_IN_YEAR = 365
_DAY = datetime.timedelta(days=1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = re.compile(
    r"(?:,? +(?:at )?|(?<=[0-9])t)(?P<hour>[0-9]{1,2})(?=:| ?[ap]m)"
    r"(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})")
_YEAR_FIRST = re.compile(r"([0-9]{4})(?:[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})|([0-9]{2})([0-9]{2}))")
_DAY_AND_MONTH = re.compile(r"(?<![-/.0-9])([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?(?:[0-9]{4}|[0-9]{2})(?![0-9])")
_DATE_SHAPE = re.compile(rf"[0-9][-/.] ?[0-9]{{1,2}}[-/.] ?[0-9]|{'|'.join(month[:3] for month in _MONTHS)}", re.I)
_TENOR_PART = re.compile(
    r"([0-9][0-9.,]*) ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:o|os|ths?|onths?)?|y(?:rs?|ears?)?) ?", re.I
)
_TENOR = re.compile(f"(?:{_TENOR_PART.pattern}){{1,3}}", re.I)
# Each unit of a tenor in years, as a fraction.
_TENOR_UNITS = {"d": (1, DAYS_IN_YEAR), "w": (7, DAYS_IN_YEAR), "m": (1, 12), "y": (1, 1)}


class Midnight(datetime.date):
    """A date written with the time 00:00, which is often only how an export writes a day."""


def day_of(date: datetime.date) -> datetime.date:
    return datetime.date(date.year, date.month, date.day)


def day_at(today: datetime.date, years: float) -> datetime.date:
    """The day on which a time from now falls."""
    now = today if isinstance(today, datetime.datetime) else datetime.datetime.combine(today, datetime.time())
    # The second keeps rounding from taking a whole number of days back over midnight.
    return day_of(now + datetime.timedelta(days=years * DAYS_IN_YEAR, seconds=1))


def read_tenor(text: str, read_number: Callable[[str], float]) -> float | None:
    """The years in 3M, 2Y or 1Y6M, or None for what is not a tenor."""
    if not _TENOR.fullmatch(text := text.strip()):
        return None
    parts = [(read_number(count), *_TENOR_UNITS[unit[0].lower()]) for count, unit in _TENOR_PART.findall(text)]
    return sum(count * length / in_year for count, length, in_year in parts)


def inferred_date_order(columns: Iterable[Sequence[Any]]) -> str | None:
    """ "dmy" or "mdy", if some of the dates in the cells can be read only that way and none only the other."""
    orders = set()
    for cells in columns:
        for text in _texts(cells):
            for date in _DAY_AND_MONTH.finditer(text):
                first, second = int(date[1]), int(date[3])
                orders |= {"dmy"} if second <= 12 < first else {"mdy"} if first <= 12 < second else set()
    return orders.pop() if len(orders) == 1 else None


def _texts(cells: Sequence[Any]) -> set[str]:
    """The distinct texts in cells and in the lists and curves that they hold."""
    texts: set[str] = set()
    # A list of curves, each with a list of times, is as deep as a field goes.
    for _ in range(4):
        texts |= {cell for cell in cells if type(cell) is str}
        nested = [cell.values() if type(cell) is dict else cell for cell in cells if type(cell) in (list, tuple, dict)]
        cells = [part for cell in nested for part in cell]
    return texts


def looks_like_date(text: str) -> bool:
    """Whether text that is not a number was meant as a date, valid or not."""
    return _DATE_SHAPE.search(text) is not None


def is_date(value: Any) -> bool:
    """Whether a cell is a date with the day or the month first."""
    for order in ("dmy", "mdy"):
        with suppress(ValueError):
            return bool(read_date(value, order))
    return False


def read_date(value: Any, order: str | None) -> datetime.date:
    """A `datetime` if there is a time of day. Spreadsheets and frames hold a bare date as midnight, so that is none."""
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        # A fixed offset, since Python subtracts within one named zone as if its clocks never changed.
        offset = value.utcoffset()
        return datetime.datetime.combine(
            day_of(value), value.time(), None if offset is None else datetime.timezone(offset)
        )
    if isinstance(value, datetime.date):
        return value if type(value) is Midnight else day_of(value)
    text = _WEEKDAY.sub("", " ".join(str(value).lower().split()))
    time = _TIME.search(text)
    return _at_time(_read_day(text[: time.start()], order), time) if time else _read_day(text, order)


def _at_time(day: datetime.date, time: re.Match[str]) -> datetime.date:
    hour, minute, second = (float(time[part] or 0) for part in ("hour", "minute", "second"))
    offset = datetime.timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
    if time["half"] and hour <= 12:
        hour = hour % 12 + (12 if time["half"] == "pm" else 0)
    since_midnight = datetime.timedelta(hours=hour, minutes=minute, seconds=second)
    if max(minute, second) >= 60 or since_midnight > _DAY or offset >= _DAY or day == datetime.date.max:
        raise ValueError("has no such time of day: write it as YYYY-MM-DD HH:MM")
    zone = datetime.timezone(-offset if time["sign"] == "-" else offset) if time["utc"] or time["sign"] else None
    if not since_midnight and zone is None:
        return Midnight(day.year, day.month, day.day)
    return datetime.datetime.combine(day, datetime.time(), zone) + since_midnight


def _read_day(text: str, order: str | None) -> datetime.date:
    if numeric := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, numeric.groups())
    elif numeric := _YEAR_LAST.fullmatch(text):
        first, separator, second, year = numeric.groups()
        # With dots the day always comes first.
        order = order or ("dmy" if separator == "." or int(first) > 12 or int(first) == int(second) else None)
        if order is None and int(second) <= 12:
            raise ValueError("could have the day or the month first: pass --date-order dmy or mdy (date_order=)")
        day, month = (first, second) if order == "dmy" else (second, first)
    else:
        year, month, day = _with_month_name(text)
    try:
        return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except ValueError:
        raise ValueError(f"has no day {int(day)} in a month {int(month)}: write it as YYYY-MM-DD") from None


def _with_month_name(text: str) -> tuple[str, str, str]:
    parts = [part for part in re.findall(r"[0-9]+|[^\W\d]+", text) if part not in ("st", "nd", "rd", "th", "of")]
    months = [str(n) for part in parts for n, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part)]
    numbers = [part for part in parts if re.fullmatch("[0-9]{1,2}|[0-9]{4}", part)]
    if (len(parts), len(months), len(numbers)) != (3, 1, 2) or max(map(len, numbers)) == 1:
        raise ValueError("is not a date: write it as YYYY-MM-DD")
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return year, months[0], day
