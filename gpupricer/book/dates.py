"""Dates as people write them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Whole days are counted, so a time of day plays no part.
_TIME = re.compile(r"(?:,? +|t)[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)? ?(?:[ap]m|z|utc|[+-][0-9:]{2,5})?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})")
_YEAR_FIRST = re.compile(r"([0-9]{4})(?:[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})|([0-9]{2})([0-9]{2}))")


def _bare(text: str) -> str:
    return _TIME.sub("", _WEEKDAY.sub("", " ".join(text.lower().split())))


def settle_date_order(texts: Iterable[str]) -> str | None:
    """ "dmy" or "mdy", if some of the texts can be read only that way and none only the other."""
    orders = set()
    for text in texts:
        if numeric := _YEAR_LAST.fullmatch(_bare(text)):
            first, second = int(numeric[1]), int(numeric[3])
            orders |= {"dmy"} if second <= 12 < first else {"mdy"} if first <= 12 < second else set()
    return orders.pop() if len(orders) == 1 else None


def read_date(value: Any, order: str | None) -> datetime.date:
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    text = _bare(str(value))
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
