"""Calls a user's code so that it behaves, and fails, the same way on every backend."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace, per_path
from gpupricer.errors import InputError, is_gpu_fault
from gpupricer.fusion import UntraceableError, map_state
from gpupricer.fusion.advice import GENERAL, unknown_function
from gpupricer.fusion.traced import Traced

_USE_XP = ": take functions from xp, and wrap constant arrays in xp.asarray"


class _Forgiving:
    """`xp`, but `where` takes a Python bool, as NumPy's does and CuPy's does not."""

    def __init__(self, xp: Namespace, like: Array) -> None:
        self._xp, self._like = xp, like

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp, name)

    def where(self, condition: Any, chosen: Any, other: Any, /) -> Array:
        if isinstance(condition, bool):
            condition = self._xp.full_like(self._like[0, ...], condition, dtype=self._xp.bool)
        return self._xp.where(condition, chosen, other)


def call_user(function: Callable[..., Any], xp: Namespace, spots: Array, *arguments: Any) -> Any:
    """`function(xp, *arguments)`, with the usual mistakes explained."""
    name = getattr(function, "__qualname__", "basis")
    try:
        return function(_Forgiving(xp, spots), *arguments)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if is_gpu_fault(error):
            raise
        line = traceback.extract_tb(error.__traceback__)[:2][-1].lineno
        if isinstance(spots, Traced):
            raise UntraceableError(f"in {name} on line {line}, {_why_untraceable(error)}") from error
        if isinstance(error, ValueError) and "truth value" in str(error):
            raise InputError(
                f"{name} uses `if`, `and`, `or`, `max` or `min` on an array of paths: "
                "use xp.where(condition, a, b), & and |, xp.maximum and xp.minimum"
            ) from error
        # One trade's fault must not stop a book, so it becomes that trade's error.
        mend = _USE_XP if isinstance(error, TypeError) else ""
        raise InputError(f"{name} failed on line {line} ({type(error).__name__}: {error}){mend}") from error


def _why_untraceable(error: Exception) -> str:
    """The code has already run on NumPy, so Python's own message would be about the tracer and not about the code."""
    if isinstance(error, AttributeError) and isinstance(error.obj, Traced):
        error = unknown_function("x", str(error.name))
    if isinstance(error, UntraceableError):
        return str(error)
    return f"it uses an operation or an argument that only NumPy has: {GENERAL}"


def for_each_path(xp: Namespace, returned: Any, like: Array) -> Any:
    """A user may have made an array with NumPy, whatever `xp` is."""
    return map_state(
        lambda part: per_path(xp, xp.asarray(part) if isinstance(part, np.ndarray | np.generic) else part, like),
        returned,
    )
