"""Slips in the class statement of a user's product: a field with no type, and a misspelt method."""

import inspect
import sys
from collections.abc import Iterator
from difflib import SequenceMatcher
from functools import lru_cache
from types import CodeType
from typing import Any

from pydantic import PydanticSchemaGenerationError, PydanticUserError

from gpupricer.errors import InputError, shown
from gpupricer.spec import SpecClass

# The methods that a user may override.
HOOKS = ("dates", "start", "step", "cash_flow", "payoff", "exercise_value")
# The likeness of two names, at which one slip in four letters ("setp") is near and "state" is not near "step".
_NEAR = 0.75


class ProductClass(SpecClass):
    """Says in our own words what pydantic finds wrong with a user's fields."""

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> type:
        # Pydantic reads quoted annotations in its caller's locals, and would take this method for the caller.
        namespace["__pydantic_parent_namespace__"] = dict(sys._getframe(1).f_locals)  # noqa: SLF001
        try:
            return super().__new__(cls, name, bases, namespace, __pydantic_reset_parent_namespace__=False, **options)
        except PydanticUserError as error:
            if error.code not in ("model-field-missing-annotation", "model-field-overridden"):
                raise
            raise InputError(_unannotated(name, namespace, error.message)) from None

    def __call__(cls, /, *arguments: Any, **fields: Any) -> Any:
        try:
            return super().__call__(*arguments, **fields)
        except PydanticSchemaGenerationError:
            raise InputError(
                f"{cls.__name__} has a field of a type that cannot be checked, such as an array: "
                "declare it as float, int, bool, str or list[float]"
            ) from None


def _unannotated(owner: str, namespace: dict[str, Any], complaint: str) -> str:
    name = next((name for name in namespace if f"`{name} = " in complaint or f"'{name}'" in complaint), None)
    if name is None:
        return f"{owner} has a field with no type: write it as in strike: float = 100"
    value = namespace[name]
    if name in HOOKS:
        return f"{owner}.{name} = {shown(value)} must be a method: write def {name}(self, ...)"
    kind = type(value).__name__ if type(value) in (bool, int, float, str, list, tuple, dict) else "float"
    return f"{owner}.{name} has no type, so it is not a field: write {name}: {kind} = {shown(value)}"


@lru_cache(maxsize=256)
def check_method_names(product: type, base: type) -> None:
    """Refuse a method that is nearly named as one of `base`'s and that nothing calls, since it would be ignored."""
    classes = [each for each in product.__mro__ if each not in base.__mro__]
    used = {name for each in classes for member in vars(each).values() for name in _names_used_by(member)}
    unseen = list(HOOKS)
    for each in classes:
        unseen = [method for method in unseen if method not in vars(each)]
        for name, member in vars(each).items():
            if inspect.isfunction(member) and not (name.startswith("_") or name in used or name in HOOKS):
                for method in (method for method in unseen if _is_meant(name, member, getattr(base, method))):
                    raise InputError(
                        f"{each.__name__}.{name} would never be called: did you mean {method}? "
                        "If not, start its name with _"
                    )


def _is_meant(name: str, function: Any, method: Any) -> bool:
    written, right = (text.lower().replace("_", "") for text in (name, method.__name__))
    if written == right:
        return True
    taken = inspect.signature(function).parameters
    takes_the_same = "xp" in taken or len(taken) == len(inspect.signature(method).parameters)
    is_near = written[0] == right[0] and SequenceMatcher(None, written, right).ratio() >= _NEAR
    return takes_the_same and (is_near or right.startswith(written))


def _names_used_by(member: Any) -> Iterator[str]:
    """The attributes and texts in a function, and in those that it wraps, holds or names in its module."""
    pending, met = [member], set[int]()
    while pending:
        if id(item := pending.pop()) in met:
            continue
        met.add(id(item))
        if isinstance(item, str):
            yield item
        elif isinstance(item, CodeType):
            yield from item.co_names
            pending += item.co_consts
        elif inspect.isfunction(item):
            named = (item.__globals__.get(name) for name in item.__code__.co_names)
            pending += [item.__code__, getattr(item, "__wrapped__", None), *filter(inspect.isfunction, named)]
        elif hasattr(type(item), "__get__"):  # A property, a static method and the like.
            pending += [getattr(item, name, None) for name in ("fget", "func", "__wrapped__")]
