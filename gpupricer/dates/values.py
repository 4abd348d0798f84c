"""Fields' values that hold dates, which become times once the valuation date is known."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupricer.dates.reading import DAYS_IN_YEAR, looks_like_date, read_date, read_tenor
from gpupricer.dates.rules import Rule, is_rule, read_rule


class Dated(NamedTuple):
    """Marks a value that holds dates or is a rule."""

    value: Any


def dates_in(value: Any) -> Iterator[datetime.date | Rule]:
    if isinstance(value, datetime.date | Rule):
        yield value
    elif isinstance(value, Mapping):
        yield from dates_in(value.get("times"))
    elif isinstance(value, list | tuple):
        for part in value:
            yield from dates_in(part)
    elif hasattr(value, "times"):  # A curve or a surface.
        yield from dates_in(value.times)


def has_dates(value: Any) -> bool:
    return any(dates_in(value))


def read_times(value: Any) -> Any:
    """From what Python was given for a time, or for several, to years and dates. What is neither stays as it is."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(DAYS_IN_YEAR)
    if isinstance(value, str):
        if "|" in value:
            return tuple(map(_number_or_time, value.split("|")))
        years = read_tenor(value, float)
        return years if years is not None else read_date(value, None) if looks_like_date(value) else value
    if isinstance(value, datetime.date):
        return read_date(value, None) if value == value else None  # NaT is no date.
    is_listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return tuple(map(read_times, value)) if is_listed else value


def read_schedule(value: Any) -> Any:
    if isinstance(value, str) and is_rule(value):
        return read_rule(value)
    times = read_times(value)
    # A tenor or a date cannot be a count.
    return (times,) if times is not value and isinstance(times, float | datetime.date) else times


def read_curves(value: Any) -> Any:
    """The times of a curve, a surface, or a list of them."""
    if isinstance(value, str) and ":" in value:
        pillars = [pillar.rpartition(":") for pillar in value.split("|")]
        times, values = ([_number_or_time(pillar[end]) for pillar in pillars] for end in (0, 2))
        return {"times": tuple(times), "values": values}
    if isinstance(value, Mapping) and "times" in value:
        return {**value, "times": read_times(value["times"])}
    return tuple(map(read_curves, value)) if isinstance(value, list | tuple) else value


def _number_or_time(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return read_times(text.strip())
