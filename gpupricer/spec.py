"""The base of everything a user describes (products, models, methods) and the field types they share.

A field is declared once. Its name, default, validation and description serve the Python keyword, the
column in a book and the command-line flag alike.
"""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from inspect import Parameter, Signature, cleandoc, signature
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError
from pydantic_core import ErrorDetails

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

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
    NUMBER = auto()
    COUNT = auto()
    FLAG = auto()
    NUMBERS = auto()  # a number or a list
    SCHEDULE = auto()  # a count, a list of times, or the word "continuous"
    TERM = auto()  # a number or a curve, or a list of these
    MATRIX = auto()  # a number or a list of lists


class WithUnit(float):
    """A number that was written with its unit, as in 550% or 50Y, and so is not suspected of being in another."""


class SpecClass(ModelMetaclass):
    """Shows `help` a class's own fields, and none of pydantic's insides."""

    def __dir__(cls) -> list[str]:
        own = (name for each in cls.__mro__ if isinstance(each, SpecClass) for name in vars(each))
        return [name for name in own if not name.startswith(("_", "model_"))]

    @property
    def __signature__(cls: Any) -> Signature:
        if "__init__" in vars(cls):
            return Signature(
                [each.replace(annotation=each.empty) for each in signature(cls.__init__).parameters.values()][1:]
            )
        defaults = {
            name: Parameter.empty if info.is_required() else info.default for name, info in cls.model_fields.items()
        }
        return Signature([Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()])

    @__signature__.setter
    def __signature__(cls, value: Any) -> None:
        """Pydantic's own lists every validator."""


class Spec(BaseModel, metaclass=SpecClass):
    """A frozen description, validated when built. Bad input raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    _name: ClassVar[str]

    def __init__(self, /, **fields: Any) -> None:
        try:
            self.__pydantic_validator__.validate_python(fields, self_instance=self)
        except ValidationError as error:
            faults = dict.fromkeys(_explain(type(self), fault) for fault in error.errors())
            raise InputError("; ".join(faults)) from None

    # Without this mark pydantic would call the constructor again from inside the validator.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        listed = "".join(f"\n{name}: {info.description}" for name, info in cls.model_fields.items())
        cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n{listed}"

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


def name_of(spec: Spec | type[Spec]) -> str:
    """What a book calls a product, a model or a method."""
    return spec._name  # noqa: SLF001  # With no underscore it could clash with a field of a user's product.


def shown(value: object) -> str:
    """A user's value as it is quoted in a message: short, with control characters escaped."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that a misspelt one most resembles, if any does."""
    return next(iter(difflib.get_close_matches(name, list(known), n=1)), None)


def _explain(spec: type[Spec], fault: ErrorDetails) -> str:
    cause = fault.get("ctx", {}).get("error")
    if not fault["loc"]:
        return str(cause)
    name, fields = str(fault["loc"][0]), spec.model_fields
    if fault["type"] == "extra_forbidden":
        guess = nearest(name, fields)
        mend = f"did you mean {guess}?" if guess else f"remove it (the fields are {', '.join(fields)})"
        return f"{shown(name)} is not a field of {spec.__name__}: {mend}"
    meaning = fields[name].description
    if fault["type"] == "missing":
        return f"{name} is missing: give {meaning or 'it a value'}"
    problem = str(cause) if cause else fault["msg"].replace("Input should", "should")
    return f"{name} = {shown(fault['input'])} {problem}" + (f": give {meaning}" if meaning else "")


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
Count = Annotated[int, BeforeValidator(to_count), Form.COUNT]
OptionalNumber = Annotated[Annotated[float, Field(strict=True)] | None, Form.NUMBER]
OptionalCount = Annotated[Annotated[int, BeforeValidator(to_count)] | None, Form.COUNT]
Flag = Annotated[bool, Field(strict=True), Form.FLAG]
Schedule = Annotated[int | Sequence[float], PlainValidator(to_schedule), Form.SCHEDULE]
OptionalSchedule = Annotated[int | Sequence[float] | None, PlainValidator(_schedule_or_none), Form.SCHEDULE]
Observations = Annotated[str | int | Sequence[float], PlainValidator(_continuous_or_schedule), Form.SCHEDULE]
