"""The base of everything a user describes (products, models, methods) and the field types they share.

A field is declared once. Its name, default, validation and description serve the Python keyword, the
column in a book and the command-line flag alike.
"""

import datetime
import difflib
import math
import numbers
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from functools import lru_cache
from inspect import Parameter, Signature, cleandoc, signature
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from gpupricer.arrays import HostArray
from gpupricer.dates.reading import read_date
from gpupricer.dates.values import has_dates, read_curves, read_schedule, read_times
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
            name: Parameter.empty if info.is_required() else info.default for name, info in all_fields(cls).items()
        }
        return Signature([Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()])

    @__signature__.setter
    def __signature__(cls, value: Any) -> None:
        """Pydantic's own lists every validator."""


class Spec(BaseModel, metaclass=SpecClass):
    """A frozen description, validated when built. Bad input raises `InputError`.

    One that has dates or any of its `_keywords` is held as it was written, until the valuation date is known.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    _name: ClassVar[str]
    # Declares further keywords, each of which it takes unless it has a field of that name.
    _keywords: ClassVar["type[Spec] | None"] = None

    def __init__(self, /, **fields: Any) -> None:
        try:
            self.__pydantic_validator__.validate_python(fields, self_instance=self)
            return
        except ValidationError:
            pass
        _init_as_written(self, fields)

    # Without this mark pydantic would call the constructor again from inside the validator.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        listed = "".join(f"\n{name}: {info.description}" for name, info in all_fields(cls).items())
        cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n{listed}"

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        fields = given_fields(self)
        if not {"maturity", "expiry"}.isdisjoint(changes) and "expiry" not in type(self).model_fields:
            fields = {name: value for name, value in fields.items() if name not in ("maturity", "expiry")}
        return type(self)(**fields | changes)


SomeSpec = TypeVar("SomeSpec", bound=Spec)


def all_fields(kind: type[Spec]) -> dict[str, FieldInfo]:
    """With its further keywords."""
    keywords = kind._keywords.model_fields if kind._keywords else {}  # noqa: SLF001  # As for `name_of`.
    return kind.model_fields | {name: info for name, info in keywords.items() if name not in kind.model_fields}


@lru_cache(maxsize=1024)
def form_of(kind: type[Spec], name: str) -> Form | None:
    info = all_fields(kind).get(name)
    inside = (mark for part in get_args(info.annotation) for mark in get_args(part)) if info else ()
    return next((mark for mark in (*(info.metadata if info else ()), *inside) if isinstance(mark, Form)), None)


def is_as_written(spec: Spec) -> bool:
    return spec.__pydantic_extra__ is not None


def undated(spec: SomeSpec) -> SomeSpec:
    """For a field's validator. If the field's value has dates, what holds it must wait for the valuation date too."""
    if is_as_written(spec):
        raise ValueError("has dates")
    return spec


def keywords_of(spec: Spec) -> dict[str, Any]:
    return spec.__pydantic_extra__ or {}


def given_fields(spec: Spec) -> dict[str, Any]:
    """Those from which it can be built again."""
    return {name: getattr(spec, name) for name in sorted(spec.model_fields_set)} | keywords_of(spec)


_READERS: dict[Form | None, Callable[[Any], Any]] = {
    Form.TIME: read_times,
    Form.SCHEDULE: read_schedule,
    Form.TERM: read_curves,
}


def _init_as_written(spec: Spec, given: Mapping[str, Any]) -> None:
    """For fields that are not valid as they stand. Those that wait for a date are checked once they are in years."""
    kind, fields = type(spec), dict(given)
    further = {name: fields.pop(name) for name in given if name in all_fields(kind).keys() - kind.model_fields.keys()}
    checked = given_fields(kind._keywords(**further)) if kind._keywords and further else {}  # noqa: SLF001
    keywords = {name: value for name, value in checked.items() if value is not None}
    for name, value in fields.items():
        try:
            fields[name] = _READERS.get(form_of(kind, name), lambda value: value)(value)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name} = {shown(value)} {error}") from None
    waiting = {name for name, value in fields.items() if form_of(kind, name) in _READERS and has_dates(value)}
    if "expiry" in keywords:
        if "maturity" in fields:
            raise InputError("expiry and maturity are both given: remove one")
        waiting.add("maturity")
    waiting |= {"initial"} - fields.keys() if "strike_date" in keywords else set()
    try:
        spec.__pydantic_validator__.validate_python(fields, self_instance=spec)
    except ValidationError as error:
        if faults := [fault for fault in error.errors() if waiting.isdisjoint(fault["loc"][:1])]:
            raise InputError("; ".join(dict.fromkeys(_explain(kind, fault) for fault in faults))) from None
        held: dict[str, Any] = {
            name: _as_tuples(value) if form_of(kind, name) else value for name, value in fields.items()
        }
        spec.__setstate__(kind.model_construct(**held).__getstate__())
    if "expiry" in keywords:
        vars(spec)["maturity"] = keywords["expiry"]
    if keywords or waiting:
        object.__setattr__(spec, "__pydantic_extra__", keywords)


def _as_tuples(value: Any) -> Any:
    value = value.to_numpy() if hasattr(value, "columns") else value
    return tuple(map(_as_tuples, value)) if is_list(value) else value.item() if isinstance(value, np.generic) else value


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
        guess = nearest(name, all_fields(spec))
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
