"""The base of everything a user describes: products, models and methods.

A field is declared once. Its name, default, validation and description serve the Python keyword, the
column in a book and the command-line flag alike.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from inspect import Parameter, Signature, cleandoc, signature
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from gpupricer.dates.values import has_dates, read_curves, read_schedule, read_times
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import Form, is_list

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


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
