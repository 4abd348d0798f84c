"""Sees a user's code reduce or index across paths, whatever the numbers happen to be.

The code runs on NumPy arrays that report each operation, so nothing hides behind a function that the tracer lacks.
The count of paths is a prime, so an array holds every path just when its size is a multiple of that count.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType
from typing import Any, cast

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import map_state, state_arrays

# These keep the size, but mix the entries along their axis.
_MIXING = frozenset(
    {"argpartition", "argsort", "flip", "gradient", "partition", "roll", "sort"}
    | {"cumprod", "cumsum", "cumulative_prod", "cumulative_sum", "nancumprod", "nancumsum"}
)
# These choose paths by a mask, as code does that then puts each result back in its place.
_MASKING = frozenset({"argwhere", "compress", "extract", "flatnonzero"})
_METHODS = (
    *("all", "any", "argmax", "argmin", "dot", "max", "mean", "min", "prod", "std", "sum", "take", "var"),
    *("argpartition", "argsort", "cumprod", "cumsum", "partition", "sort"),
)
_LIBRARIES = ("numpy", "scipy", "pandas")


class PathWatch:
    """Calls a user's methods on this many paths, and notes in `faults` where they cross from one to another."""

    def __init__(self, paths: int) -> None:
        self.paths = paths
        self.faults: list[str] = []
        self._method = ""
        # Where each path was first taken on its own.
        self._picked: dict[int, str] = {}

    def call(self, method: Callable[..., Any], xp: Namespace, spots: Array, *arguments: Any) -> Any:
        """As `call_user`."""
        self._method, self._picked = method.__qualname__, {}
        returned = method(_WatchedNamespace(self), *map_state(self.watched, arguments))
        # A loop over every path is slow but right. So is any one path today, when all are alike.
        if 0 < len(self._picked) < self.paths and method.__name__ != "start":
            self.faults.append(next(iter(self._picked.values())))
        return map_state(_plain, returned)

    def apply(self, name: str, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        """Call a NumPy function, and look at what it does with the paths."""
        arguments, options = map_state(_plain, (arguments, options))
        result = function(*arguments, **options)
        if any(map(self._holds_paths, state_arrays((arguments, options)))):
            if isinstance(result, np.ndarray | np.generic) and result.size % self.paths and name not in _MASKING:
                self._note(f"reduces across paths with {name}", "give axis=0 to reduce over the assets")
            elif self.paths in _mixed_lengths(name, arguments, options):
                self._note(f"runs {name} across paths", "give axis=0 for the assets, and keep history in the state")
        return map_state(self.watched, result)

    def index(self, array: Array, key: Any) -> Any:
        result = array[key]
        # A mask, or an index made from one, takes paths whose results are then put back in their places.
        is_computed = any(isinstance(part, np.ndarray | np.generic) for part in state_arrays(key))
        if self.paths in array.shape and not is_computed:
            taken = self._path_numbers(array.shape)[key]
            if self.paths not in taken.shape or not np.array_equal(taken, self._path_numbers(taken.shape)):
                fault = self._fault("indexes across paths", "spots is (assets, paths), so an asset is spots[0, :]")
                if fault and np.unique(taken).size == 1:
                    self._picked.setdefault(int(taken.flat[0]), fault)
                elif fault and taken.size:
                    self.faults.append(fault)
        return self.watched(result)

    def _path_numbers(self, shape: tuple[int, ...]) -> Array:
        after = shape[::-1].index(self.paths)
        return np.broadcast_to(np.arange(self.paths).reshape(-1, *[1] * after), shape)

    def _holds_paths(self, value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.size > 0 and value.size % self.paths == 0

    def watched(self, value: Any) -> Any:
        if type(value) is not np.ndarray:
            return value
        watched = value.view(_Watched)
        watched.watch = self
        return watched

    def _note(self, deed: str, mend: str) -> None:
        if fault := self._fault(deed, mend):
            self.faults.append(fault)

    def _fault(self, deed: str, mend: str) -> str | None:
        """None inside a library, which may well check or sort its whole argument and still treat each path alone."""
        frame = cast(FrameType, inspect.currentframe())
        while frame.f_back and frame.f_globals is globals():
            frame = frame.f_back
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
            return None
        return f"{self._method} {deed} on line {frame.f_lineno}, but each path must be worked on alone: {mend}"


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value


def _mixed_lengths(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> list[int]:
    """The lengths of the axes along which a call mixes entries."""
    if name.endswith(".accumulate"):
        axis = options.get("axis", 0)
    elif name in _MIXING:
        bound = inspect.signature(getattr(np, name)).bind(*arguments, **options)
        bound.apply_defaults()
        arguments, axis = bound.args, bound.arguments["axis"]
    else:
        return []
    shape = np.shape(arguments[0])
    return list(shape) if axis is None else [shape[each] for each in np.atleast_1d(axis)]


class _WatchedNamespace:
    """NumPy, watched also where it is given a list of arrays or makes a new one."""

    def __init__(self, watch: PathWatch) -> None:
        self._watch = watch

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        is_function = callable(found) and not isinstance(found, type | np.ufunc)
        return partial(self._watch.apply, name, found) if is_function else found


class _Watched(np.ndarray[Any, Any]):
    watch: PathWatch

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _Watched):
            self.watch = source.watch

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return self.watch.apply(name, getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        return self.watch.apply(function.__name__, function, *arguments, **options)

    def __getitem__(self, key: Any) -> Any:
        return self.watch.index(_plain(self), key)

    def __iter__(self) -> Iterator[Any]:
        return map(self.watch.watched, _plain(self))


def _watched_method(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **options: self.watch.apply(
        name, getattr(np.ndarray, name), self, *arguments, **options
    )


for _name in _METHODS:
    setattr(_Watched, _name, _watched_method(_name))
