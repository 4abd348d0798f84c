"""The types of the fields that products, models and methods share, and how values are converted to them."""

import datetime
import math
import numbers
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainValidator

from gpupricer.arrays import HostArray
from gpupricer.dates.reading import read_date
from gpupricer.dates.values import read_times

MAX_ASSETS = 1_000
MAX_DATES = 100_000
MAX_YEARS = 1_000.0
MAX_VOL = 5.0
# Times closer than this, about 30 milliseconds, are one date.
SAME_TIME = 1e-9


class Form(Enum):
    """What a field holds, for code that reads it from text. A `Literal` field needs no mark."""

    TEXT = auto()
    NAMES = auto()  # a name or a list of them
    CHOICE = auto()
    DATE = auto()
    CALENDAR = auto()
    NUMBER = auto()
    TIME = auto()  # years, a tenor or a date
    COUNT = auto()
    FLAG = auto()
    NUMBERS = auto()  # a number or a list
    SCHEDULE = auto()  # a count, a list of times, a rule, or the word "continuous"
    TERM = auto()  # a number or a curve, or a list of these
    MATRIX = auto()  # a number or a list of lists


class WithUnit(float):
    """A number that was written with its unit, as in 550% or 50Y, and so is not suspected of being in another."""


def is_list(value: object) -> bool:
    """Whether a value is an ordered collection: a list, a tuple, an array or a Series."""
    if isinstance(value, float | int | str | bytes | Mapping):
        return False
    return isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0


def to_number(value: Any) -> float:
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ValueError("is not a number")
        try:
            value = float(value)
        except OverflowError:
            raise ValueError("is too large") from None
    if not math.isfinite(value):
        raise ValueError("is not finite")
    return float(value)


def to_numbers(values: Any, most: int = MAX_DATES) -> tuple[float, ...]:
    """A list of finite numbers. A lone number is a list of one."""
    if not is_list(values):
        return (to_number(values),)
    if len(values) > most:
        raise ValueError(f"has {len(values):,} entries, and the limit is {most:,}")
    try:
        return tuple(map(to_number, values))
    except ValueError as error:
        raise ValueError(f"has an entry that {error}") from None


def to_count(value: Any) -> int:
    """A whole number, which may be written as 1e6."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not to_number(value).is_integer():
        raise ValueError("is not a whole number")
    return int(value)


def to_times(values: Any) -> tuple[float, ...]:
    times = to_numbers(values)
    if times and times[0] < 0:
        raise ValueError("has a time in the past")
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise ValueError(f"has {later:g} after {earlier:g}, but times must rise")
    return times


def to_date(value: Any) -> datetime.date | None:
    return None if value is None else read_date(read_times(value), None)


def since(times: ArrayLike, time: float) -> HostArray:
    """Some times, counted from another. Those that are the same date as it become exactly 0."""
    later = np.subtract(times, time)
    return np.where(abs(later) < SAME_TIME, 0.0, later)


def to_schedule(value: Any) -> int | tuple[float, ...]:
    if is_list(value):
        return to_times(value)
    if not to_number(value).is_integer():
        raise ValueError(f"is not a count (a single time is written [{value}])")
    if not 1 <= value <= MAX_DATES:
        raise ValueError(f"is not a count from 1 to {MAX_DATES:,}")
    return int(value)


def schedule_times(schedule: int | Sequence[float], maturity: float) -> HostArray:
    """The times of a schedule. A count n means T/n, 2T/n, ..., T."""
    if isinstance(schedule, int):
        return np.arange(1, schedule + 1) / schedule * maturity
    return np.minimum(np.asarray(schedule, dtype=np.float64), maturity)


def observation_times(observations: str | int | Sequence[float], maturity: float) -> HostArray:
    """The times of a schedule that may be "continuous", which lists none."""
    return np.empty(0) if isinstance(observations, str) else schedule_times(observations, maturity)


def dates_to_maturity(schedule: int | Sequence[float], maturity: float) -> HostArray:
    """The times of a schedule, ending with maturity whether or not that is listed."""
    times = schedule_times(schedule, maturity)
    return np.concatenate([times[times < maturity * (1 - SAME_TIME)], [maturity]])


def check_schedule_ends(name: str, schedule: object, maturity: float) -> None:
    if isinstance(schedule, tuple) and schedule and schedule[-1] > maturity + SAME_TIME:
        raise ValueError(
            f"{name} holds {schedule[-1]:g}, which is after maturity = {maturity:g}: "
            "drop that time or move the maturity"
        )


def _schedule_or_none(value: Any) -> int | tuple[float, ...] | None:
    return None if value is None else to_schedule(value)


def _continuous_or_schedule(value: Any) -> str | int | tuple[float, ...]:
    if isinstance(value, str):
        if value != "continuous":
            raise ValueError("is not a schedule")
        return value
    return to_schedule(value)


Number = Annotated[float, Field(strict=True), Form.NUMBER]
Time = Annotated[float, Field(strict=True), Form.TIME]
OptionalDate = Annotated[datetime.date | None, PlainValidator(to_date), Form.DATE]
Count = Annotated[int, BeforeValidator(to_count), Form.COUNT]
OptionalNumber = Annotated[Annotated[float, Field(strict=True)] | None, Form.NUMBER]
OptionalCount = Annotated[Annotated[int, BeforeValidator(to_count)] | None, Form.COUNT]
Flag = Annotated[bool, Field(strict=True), Form.FLAG]
Schedule = Annotated[int | Sequence[float], PlainValidator(to_schedule), Form.SCHEDULE]
OptionalSchedule = Annotated[int | Sequence[float] | None, PlainValidator(_schedule_or_none), Form.SCHEDULE]
Observations = Annotated[str | int | Sequence[float], PlainValidator(_continuous_or_schedule), Form.SCHEDULE]
