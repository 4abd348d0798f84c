"""A batch of like jobs, split into what shapes a kernel (the layout) and what it reads (two arrays).

A job is a tree of tuples, dicts and dataclasses. Floats, NumPy arrays, `numpy.uint64`, `Table` and
`Stored` in it are data, which never causes a compile. Everything else (text, flags, ints, functions) is layout.
Jobs are packed by column: the trees are walked side by side, once for the whole batch.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import repeat
from operator import is_
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, positions_by


class Table:
    """A row of constants for each step, to be indexed by a loop's counter. Integer rows are single ints."""

    __slots__ = ("rows",)

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def __getitem__(self, step: Any) -> Array:
        """On the host, each path may have a step of its own."""
        if callable(self.rows):
            return self.rows(step)
        found = self.rows[step]
        return found[..., 0].T if found.ndim == 3 == self.rows.ndim else found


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


class Layout(NamedTuple):
    tree: Hashable
    # How many numbers precede the tables, and how many make one row of them: for reals, then integers.
    constants: tuple[int, int]
    row: tuple[int, int]


class JobBatch(NamedTuple):
    """Jobs of one layout, as arrays with a row for each."""

    layout: Layout
    dtype: str
    reals: NDArray[Any]
    integers: NDArray[np.uint64]

    @classmethod
    def of(cls, jobs: Sequence[Any], dtype: str = "float64") -> "JobBatch":
        reals, integers = _Data(is_integer=False), _Data(is_integer=True)
        tree = _visit(jobs, reals, integers)
        layout = Layout(tree, (reals.count, integers.count), (reals.width, integers.width))
        return cls(layout, dtype, reals.packed(len(jobs), dtype), integers.packed(len(jobs), "uint64"))

    @property
    def jobs(self) -> int:
        return len(self.reals)


def batches_of(jobs: Sequence[Any], dtype: str = "float64") -> list[tuple[list[int], JobBatch]]:
    """A batch for each layout among some jobs, with the positions of those that it holds."""
    try:
        return [(list(range(len(jobs))), JobBatch.of(jobs, dtype))]
    except _UnlikeError as unlike:
        parts = positions_by(unlike.forms)
    return [
        ([part[at] for at in inner], batch)
        for part in parts
        for inner, batch in batches_of([jobs[at] for at in part], dtype)
    ]


def equals_among(jobs: Sequence[Any]) -> list[list[int]]:
    """The positions of the jobs, or parts of jobs, in groups that have one layout and the same data."""
    return [
        [positions[at] for at in equal]
        for positions, batch in batches_of(jobs)
        for equal in positions_by(map(bytes, np.hstack([batch.reals.view(np.uint64), batch.integers])))
    ]


class _UnlikeError(Exception):
    """The jobs differ in layout, as the forms of one part of each show."""

    def __init__(self, forms: list[Hashable]) -> None:
        self.forms = forms


class _Data:
    """The reals or the integers of a batch: constants first, and then the rows of all its tables side by side."""

    def __init__(self, is_integer: bool) -> None:
        self._is_integer, self.count, self.width = is_integer, 0, 0
        # Each is shaped (jobs, numbers) or (jobs, rows, numbers), or has one entry for all the jobs.
        self._constants: list[tuple[int, NDArray[Any]]] = []
        self._tables: list[tuple[int, NDArray[Any]]] = []

    def constant(self, values: NDArray[Any]) -> Slot:
        slot = Slot(self._is_integer, False, self.count, values.shape[1:])
        self._constants.append((self.count, values := values.reshape(len(values), -1)))
        self.count += values.shape[1]
        return slot

    def table(self, tables: NDArray[Any]) -> Slot:
        slot = Slot(self._is_integer, True, self.width, tables.shape[2:])
        self._tables.append((self.width, tables := tables.reshape(*tables.shape[:2], -1)))
        self.width += tables.shape[2]
        return slot

    def packed(self, jobs: int, dtype: str) -> NDArray[Any]:
        length = max([tables.shape[1] for _, tables in self._tables], default=0)
        packed = np.zeros((jobs, self.count + length * self.width), dtype)
        for first, values in self._constants:
            packed[:, first : first + values.shape[1]] = values
        rows = packed[:, self.count :].reshape(jobs, length, self.width)
        for first, tables in self._tables:
            rows[:, : tables.shape[1], first : first + tables.shape[2]] = tables
        return packed


def _check_alike(forms: list[Any]) -> None:
    if forms.count(forms[0]) < len(forms):
        raise _UnlikeError(forms)


def _stacked(arrays: Sequence[NDArray[Any]], is_table: bool = False) -> NDArray[Any]:
    """A table that is shorter than another ends in zeros."""
    if len(arrays) == 1:
        return arrays[0][None]
    _check_alike([(array.shape[is_table:], array.dtype.kind == "f") for array in arrays])
    if not is_table or len(lengths := set(map(len, arrays))) == 1:
        return np.array(arrays)
    stacked = np.zeros((len(arrays), max(lengths), *arrays[0].shape[1:]), arrays[0].dtype)
    for own, table in zip(stacked, arrays, strict=True):
        own[: len(table)] = table
    return stacked


def _visit(column: Sequence[Any], reals: _Data, integers: _Data) -> Hashable:
    """The layout of the same part of every job. A part that is one object in them all is looked at once."""
    first, kind = column[0], type(column[0])
    if column[-1] is first and all(map(is_, column, repeat(first))):
        column = [first]
    elif len(set(map(type, column))) > 1:
        _check_alike([float if isinstance(item, float) else type(item) for item in column])
    if kind is Table:
        tables = _stacked([table.rows for table in column], is_table=True)
        return (reals if tables.dtype.kind == "f" else integers).table(tables)
    if hasattr(kind, "__dataclass_fields__"):
        names, parts = tuple(vars(first)), [vars(each).values() for each in column]
    elif isinstance(first, tuple):
        _check_alike(list(map(len, column)))
        names, parts = None, list(column)
    elif kind is dict:
        _check_alike(list(map(tuple, column)))
        names, parts = tuple(first), [each.values() for each in column]
    elif isinstance(first, (float, np.uint64)):
        return (integers if kind is np.uint64 else reals).constant(np.array(column))
    elif isinstance(first, np.ndarray):
        return reals.constant(_stacked(column))
    elif kind is Stored:
        return _Lazy(reals.constant(_stacked([stored.whole() for stored in column])))
    else:
        _check_alike(list(column))
        return _Static(kind, first)
    return _Branch(kind, names, tuple([_visit(part, reals, integers) for part in zip(*parts, strict=True)]))


class Reader(Protocol):
    def __call__(self, start: Any, slot: Slot) -> Array:
        """The data of a slot, which starts at this position in the job's reals or integers."""


def rebuild(layout: Layout, read: Reader) -> Any:
    """A job as path code sees it, with arrays of some namespace in place of its data."""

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
        built = [build(child) for child in part.parts]
        if part.names is None:
            return getattr(part.kind, "_make", tuple)(built)
        return part.kind(**dict(zip(part.names, built, strict=True)))

    return build(layout.tree)
