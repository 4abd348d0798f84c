"""Schedules that are written as a rule, such as "every 3M from 2027-03-19"."""

import datetime
import re
from calendar import monthrange
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from gpupricer.dates.reading import DAYS_IN_YEAR, day_of, read_date, read_tenor

_UNITS = r"bd?|business days?|d|days?|w|weeks?|m|months?|y|years?"
_RULE = re.compile(rf"every ([0-9]{{1,5}})? ?({_UNITS})(?: from (.+?))?(?: (?:to|until) (.+))?")
_LONGEST_TEXT = 200
_DAYS, _MONTHS = {"B": 1, "D": 1, "W": 7}, {"M": 1, "Y": 12}
_FORM = "write it as every 3M from 2027-03-19, or every 1B from 2027-01-04 to 2027-12-31, or every 3M from 6M"


@dataclass(frozen=True)
class Rule:
    count: int
    # B for business days, or D, W, M or Y.
    unit: str
    # Each is a date, a time in years, or not given.
    first: datetime.date | float | None
    last: datetime.date | float | None

    def __repr__(self) -> str:
        ends = (("from", self.first), ("to", self.last))
        words = (
            f" {word} {f'{end:.12g}Y' if isinstance(end, float) else end}" for word, end in ends if end is not None
        )
        return repr(f"every {self.count}{self.unit}{''.join(words)}")

    @property
    def years(self) -> float:
        """Its period. A business day is taken for a day."""
        return self.count * (_MONTHS[self.unit] / 12 if self.unit in _MONTHS else _DAYS[self.unit] / DAYS_IN_YEAR)

    def dates_from(self, first: datetime.date) -> Iterator[datetime.date]:
        """Without end, and not yet rolled. Each is counted from the first, and cut to its month's end."""
        for periods in count(0, self.count):
            if self.unit in _DAYS:
                yield first + datetime.timedelta(periods * _DAYS[self.unit])
            else:
                year, month = divmod(12 * first.year + first.month - 1 + periods * _MONTHS[self.unit], 12)
                if year > datetime.MAXYEAR:
                    raise OverflowError
                yield datetime.date(year, month + 1, min(first.day, monthrange(year, month + 1)[1]))


def is_rule(text: str) -> bool:
    """Whether it was meant as one, valid or not."""
    return text.lstrip()[:5].lower() == "every"


def read_rule(text: str, date_order: str | None = None) -> Rule:
    found = _RULE.fullmatch(" ".join(text.lower().split())) if len(text) <= _LONGEST_TEXT else None
    if not found:
        raise ValueError(f"is not a rule: {_FORM}")
    if not (periods := int(found[1] or 1)):
        raise ValueError(f"has a period of 0: {_FORM}")
    try:
        first, last = (_read_end(end, date_order) if end else None for end in found.groups()[2:])
    except ValueError as error:
        raise ValueError(f"has an end that {error}") from None
    return Rule(periods, found[2][0].upper(), first, last)


def _read_end(text: str, date_order: str | None) -> datetime.date | float:
    years = read_tenor(text, _plain_number)
    return day_of(read_date(text, date_order)) if years is None else years


def _plain_number(text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,6}(\.[0-9]*)?", text):
        raise ValueError(f"is not a tenor: {_FORM}")
    return float(text)
