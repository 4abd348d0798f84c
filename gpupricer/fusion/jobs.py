"""A batch of like jobs, split into what shapes a kernel (the layout) and what it reads (two arrays).

A job is a tree of tuples, dicts and dataclasses. Floats, NumPy arrays, `numpy.uint64`, `Table` and
`Stored` in it are data, which never causes a compile. Everything else (text, flags, ints, functions) is layout.
Jobs are packed by column: the trees are walked side by side, once for the whole batch.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import is_dataclass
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
        # Each has a value for every job, or one for all.
        self._constants: list[tuple[Slot, Sequence[Any]]] = []
        self._tables: list[tuple[Slot, Sequence[NDArray[Any]]]] = []

    def constant(self, values: Sequence[Any], shape: tuple[int, ...]) -> Slot:
        self._constants.append((slot := Slot(self._is_integer, False, self.count, shape), values))
        self.count += math.prod(shape)
        return slot

    def table(self, tables: Sequence[NDArray[Any]]) -> Slot:
        self._tables.append((slot := Slot(self._is_integer, True, self.width, tables[0].shape[1:]), tables))
        self.width += math.prod(slot.shape)
        return slot

    def packed(self, jobs: int, dtype: str) -> NDArray[Any]:
        """Shorter tables end in zeros."""
        length = max((len(table) for _, tables in self._tables for table in tables), default=0)
        packed = np.zeros((jobs, self.count + length * self.width), dtype)
        for slot, values in self._constants:
            packed[:, slot.offset : slot.offset + slot.size] = np.array(values).reshape(len(values), -1)
        rows = packed[:, self.count :].reshape(jobs, length, self.width)
        for slot, tables in self._tables:
            columns = rows[..., slot.offset : slot.offset + slot.size]
            for own, table in zip(columns if len(tables) > 1 else [columns], tables, strict=True):
                own[..., : len(table), :] = table.reshape(len(table), -1)
        return packed


def _form(item: Any) -> Any:
    """What one part of a job gives to its layout, apart from its own parts."""
    if isinstance(item, float):
        return float
    if isinstance(item, Table):
        return Table, item.rows.shape[1:], item.rows.dtype.kind == "f"
    if isinstance(item, (np.ndarray, Stored)):
        return type(item), (item.whole() if isinstance(item, Stored) else item).shape
    if isinstance(item, (tuple, dict)):
        return type(item), len(item) if isinstance(item, tuple) else tuple(item)
    return type(item) if isinstance(item, np.uint64) or is_dataclass(type(item)) else (type(item), item)


def _visit(column: Sequence[Any], reals: _Data, integers: _Data) -> Hashable:
    """The layout of the same part of every job. A part that is one object in them all is looked at once."""
    first = column[0]
    if len(column) > 1:
        if len(set(map(id, column))) == 1:
            column = [first]
        elif (forms := list(map(_form, column))).count(forms[0]) < len(forms):
            raise _UnlikeError(forms)
    if isinstance(first, Table):
        return (reals if first.rows.dtype.kind == "f" else integers).table([table.rows for table in column])
    if isinstance(first, (float, np.ndarray)):
        return reals.constant(column, getattr(first, "shape", ()))
    if isinstance(first, np.uint64):
        return integers.constant(column, ())
    if isinstance(first, Stored):
        return _Lazy(reals.constant([stored.whole() for stored in column], first.whole().shape))
    if isinstance(first, tuple):
        names, parts = None, column
    elif isinstance(first, dict):
        names, parts = tuple(first), [each.values() for each in column]
    elif hasattr(type(first), "__dataclass_fields__"):
        names, parts = tuple(vars(first)), [vars(each).values() for each in column]
    else:
        return _Static(type(first), first)
    return _Branch(type(first), names, tuple([_visit(part, reals, integers) for part in zip(*parts, strict=True)]))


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
