"""A batch of like jobs, split into what shapes a kernel (the layout) and what it reads (two arrays).

A job is a tree of tuples, dicts and dataclasses. Floats, NumPy arrays, `numpy.uint64`, `Table` and
`Stored` in it are data, which never causes a compile. Everything else (text, flags, ints, functions) is layout.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array


class Table:
    """A row of constants for each step, to be indexed by a loop's counter. Integer rows are single ints."""

    __slots__ = ("rows",)

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def __getitem__(self, step: Any) -> Array:
        return self.rows(step) if callable(self.rows) else self.rows[step]


class Stored:
    """A large array that a kernel reads an element at a time, by flat index, and eager code takes whole."""

    def __init__(self, whole: Callable[[], Array], element: Callable[[Any], Array]) -> None:
        self.whole, self.element = whole, element

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Stored":
        return cls(lambda: array, array.ravel().__getitem__)


class UserCode:
    """A user's function or object in a layout, identified by what it does when traced.

    Its class or identity would not do: it may read globals that have changed since it was compiled.
    """

    def __init__(self, held: Any, fingerprint: Hashable) -> None:
        self.held, self._fingerprint = held, fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserCode) and self._fingerprint == other._fingerprint


class Slot(NamedTuple):
    """Where a piece of data lies: at an offset among a job's constants, or within each row of its tables."""

    integer: bool
    tabled: bool
    offset: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class _Branch(NamedTuple):
    kind: type
    names: tuple[str, ...] | None
    parts: tuple[Hashable, ...]


class _Static(NamedTuple):
    kind: type
    value: Hashable


class _Lazy(NamedTuple):
    slot: Slot


class _Repeat(NamedTuple):
    """An object met before. Keeping its identity lets path code share work between scenarios."""

    number: int


class Layout(NamedTuple):
    tree: Hashable
    # How many numbers precede the tables, and how many make one row of them: for reals, then integers.
    constants: tuple[int, int]
    row: tuple[int, int]


class FlatJob(NamedTuple):
    layout: Layout
    reals: NDArray[np.float64]
    integers: NDArray[np.uint64]


@dataclass(frozen=True)
class JobBatch:
    layout: Layout
    dtype: str
    reals: NDArray[Any]
    integers: NDArray[np.uint64]

    @classmethod
    def of(cls, jobs: Sequence[FlatJob], dtype: str) -> "JobBatch":
        """Jobs of one layout, whose tables have one length, as arrays with a row for each."""
        reals = np.array([job.reals for job in jobs], dtype=dtype)
        return cls(jobs[0].layout, dtype, reals, np.array([job.integers for job in jobs]))

    @classmethod
    def joined(cls, batches: Sequence["JobBatch"]) -> "JobBatch":
        """Batches of one `kind`."""
        reals, integers = np.vstack([each.reals for each in batches]), np.vstack([each.integers for each in batches])
        return cls(batches[0].layout, batches[0].dtype, reals, integers)

    @property
    def jobs(self) -> int:
        return len(self.reals)

    @property
    def kind(self) -> Hashable:
        return self.layout, self.dtype, self.reals.shape, self.integers.shape


@lru_cache(maxsize=16)
def _singles(offset: int, count: int) -> tuple[Slot, ...]:
    """Kept, since a trade on many assets is flattened again for each of its sensitivities."""
    return tuple(Slot(False, False, offset + number, ()) for number in range(count))


def flatten(job: Any) -> FlatJob:
    # For reals and then integers: runs of constants, the tables, and the width of a row so far.
    constants: tuple[list[Any], list[Any]] = ([], [])
    tables: tuple[list[NDArray[Any]], list[NDArray[Any]]] = ([], [])
    counts, widths, met = [0, 0], [0, 0], dict[int, int]()

    def constant(values: Any, integer: bool, shape: tuple[int, ...]) -> Slot:
        runs = constants[integer]
        if isinstance(values, list) and runs and isinstance(runs[-1], list):
            runs[-1] += values
        else:
            runs.append(values)
        counts[integer] += len(values)
        return Slot(integer, False, counts[integer] - len(values), shape)

    def visit(item: Any) -> Hashable:
        if isinstance(item, (float, np.uint64)):
            return constant([item], not isinstance(item, float), ())
        if isinstance(item, Table):
            integer, rows = item.rows.dtype.kind != "f", item.rows.reshape(len(item.rows), -1)
            tables[integer].append(rows)
            widths[integer] += rows.shape[1]
            return Slot(integer, True, widths[integer] - rows.shape[1], item.rows.shape[1:])
        if isinstance(item, np.ndarray):
            return constant(item.ravel(), False, item.shape)
        if isinstance(item, Stored):
            return _Lazy(constant(item.whole().ravel(), False, item.whole().shape))
        if type(item) is tuple and set(map(type, item)) == {float}:
            return _Branch(tuple, None, _singles(constant(list(item), False, ()).offset, len(item)))
        if isinstance(item, tuple):
            return _Branch(type(item), None, tuple(map(visit, item)))
        if isinstance(item, dict):
            return _Branch(dict, tuple(item), tuple(map(visit, item.values())))
        if not hasattr(type(item), "__dataclass_fields__"):
            return _Static(type(item), item)
        if id(item) in met:
            return _Repeat(met[id(item)])
        branch = _Branch(type(item), tuple(vars(item)), tuple(map(visit, vars(item).values())))
        met[id(item)] = len(met)
        return branch

    def packed(integer: bool, dtype: type) -> NDArray[Any]:
        grid: NDArray[Any] = np.zeros((max(map(len, tables[integer]), default=0), widths[integer]), dtype)
        column = 0
        for table in tables[integer]:
            grid[: len(table), column : column + table.shape[1]] = table
            column += table.shape[1]
        return np.concatenate([*constants[integer], grid.ravel()], dtype=dtype)

    tree = visit(job)
    layout = Layout(tree, (counts[0], counts[1]), (widths[0], widths[1]))
    return FlatJob(layout, packed(False, np.float64), packed(True, np.uint64))


class Reader(Protocol):
    def __call__(self, start: Any, slot: Slot) -> Array:
        """The data of a slot, which starts at this position in the job's reals or integers."""


def rebuild(layout: Layout, read: Reader) -> Any:
    """A job as path code sees it, with arrays of some namespace in place of its data."""
    met: list[Any] = []

    def row_reader(slot: Slot) -> Callable[[Any], Array]:
        first, width = layout.constants[slot.integer] + slot.offset, layout.row[slot.integer]
        return lambda step: read(step * width + first, slot)

    def build(part: Any) -> Any:
        if isinstance(part, Slot):
            return Table(row_reader(part)) if part.tabled else read(part.offset, part)
        if isinstance(part, _Lazy):
            slot, single = part.slot, part.slot._replace(shape=())
            return Stored(lambda: read(slot.offset, slot), lambda index: read(slot.offset + index, single))
        if isinstance(part, _Static):
            return part.value
        if isinstance(part, _Repeat):
            return met[part.number]
        built = [build(child) for child in part.parts]
        if part.names is None:
            return getattr(part.kind, "_make", tuple)(built)
        item = part.kind(**dict(zip(part.names, built, strict=True)))
        if part.kind is not dict:
            met.append(item)
        return item

    return build(layout.tree)
