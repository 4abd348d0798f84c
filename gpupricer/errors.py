"""The errors a user is meant to read, and wording that messages share."""

import difflib
import reprlib
from collections.abc import Iterable, Sequence
from importlib.util import find_spec

import numpy as np


class InputError(ValueError):
    """A trade, a setting or a book is wrong. The message names the field, the value and the mend."""


class BackendError(RuntimeError):
    """The backend or cluster asked for cannot run. The message gives the cause and the mend."""


class IncompleteGpuError(BackendError):
    """The GPU is sound, but lacks something that this work needs, such as cuBLAS. Under "auto" the CPU takes over."""


class GpuMemoryError(IncompleteGpuError):
    """What it lacks is memory, so other work may still run there."""


def is_gpu_fault(error: BaseException) -> bool:
    """Whether CUDA or one of its libraries failed or is missing, which is no fault of the code that called it."""
    if isinstance(error, ImportError) and error.__cause__:
        return is_gpu_fault(error.__cause__)
    package = type(error).__module__.partition(".")[0]
    is_misuse = isinstance(error, MemoryError | ValueError | TypeError | LookupError)
    return package in ("cupy", "cupy_backends", "cuda", "nvmath") and not is_misuse


def check_installed(library: str, extra: str, purpose: str, otherwise: str = "") -> None:
    """`extra` is the one of ours that installs the library, and `otherwise` a way to do without it."""
    if find_spec(library.lower()) is None:
        advice = f'run pip install ".[{extra}]" in the gpupricer checkout'
        raise InputError(f"{purpose} needs {library}: {advice}{f', or {otherwise}' if otherwise else ''}")


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first few, and a count of the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def shown(value: object) -> str:
    """A user's value as it is quoted in a message: short, with control characters escaped."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that a misspelt one most resembles, if any does."""
    return next(iter(difflib.get_close_matches(name, list(known), n=1)), None)
