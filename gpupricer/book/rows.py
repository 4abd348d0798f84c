"""A book's trades as their fields, before they are checked. They are held by column, and a `Row` is made on request."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import chain, repeat
from typing import Any, NamedTuple

from gpupricer.arrays import positions_by
from gpupricer.book.vocabulary import Fields, carried, names_of
from gpupricer.field_types import WithUnit
from gpupricer.result import FrameLabel


class _Absent(Enum):
    CELL = "absent"


# In a column, for a row that does not give the field. None will not do, since it is a value of some fields.
ABSENT = _Absent.CELL
# Equal cells of one of these types mean the same. Equal times of day do not, if their zones differ.
_PLAIN = frozenset({str, float, int, datetime.date, _Absent})


class Row(NamedTuple):
    # Always holds an id. A value is `Unusable` where its cell could not be read.
    fields: Fields
    # The row's number in its source, or None for a trade that is in no book.
    place: int | None = None
    extra: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()
    # The fields that come from kept columns, and so are used only where they apply.
    kept: frozenset[str] = frozenset()
    label: FrameLabel | None = None


@dataclass(frozen=True)
class Rows:
    """A column for each field, and for each other part of a `Row`. Columns are shared, and so are never changed."""

    fields: Mapping[str, Sequence[Any]]
    places: Sequence[int | None]
    extras: Sequence[Mapping[str, Any]]
    warnings: Sequence[Sequence[str]]
    kept: Sequence[frozenset[str]]
    labels: Sequence[FrameLabel | None]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Rows":
        parts: Sequence[Sequence[Any]] = list(zip(*rows, strict=True)) or [()] * len(Row._fields)
        fields, *others = parts
        names = dict.fromkeys(chain.from_iterable(fields))
        return cls({name: [each.get(name, ABSENT) for each in fields] for name in names}, *others)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        names = dict.fromkeys(name for part in parts for name in part.fields)
        fields = {name: [cell for part in parts for cell in part.column(name)] for name in names}
        others = zip(*(part.beside_fields for part in parts), strict=True)
        return cls(fields, *(list(chain(*columns)) for columns in others))

    @property
    def beside_fields(self) -> tuple[Sequence[Any], ...]:
        return self.places, self.extras, self.warnings, self.kept, self.labels

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, at: int) -> Row:
        return Row(self.fields_at(at), *[column[at] for column in self.beside_fields])

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def fields_at(self, at: int) -> dict[str, Any]:
        return {name: cell for name, column in self.fields.items() if (cell := column[at]) is not ABSENT}

    def column(self, name: str) -> Sequence[Any]:
        return self.fields.get(name) or [ABSENT] * len(self)

    def carried(self, name: str) -> list[Any]:
        """`vocabulary.carried` for each row."""
        if name not in self.fields:
            return [None] * len(self)
        cells, products = (
            [None if cell is ABSENT else cell for cell in self.fields[name]],
            self.fields.get("product", ()),
        )
        if owners := {product for product in set(products) if name in getattr(product, "model_fields", ())}:
            return [None if product in owners else cell for cell, product in zip(cells, products, strict=True)]
        return cells

    def underlyings(self) -> list[tuple[str, ...]]:
        """`names_in` for each row."""
        return list(map(names_of, self.carried("underlying")))

    def with_fields(self, **columns: Sequence[Any]) -> "Rows":
        return replace(self, fields={**self.fields, **columns})

    def with_warnings(self, warnings: Iterable[tuple[int, str]]) -> "Rows":
        """Each comes with its row's position."""
        added = list(self.warnings)
        for at, warning in warnings:
            added[at] = (*added[at], warning)
        return replace(self, warnings=added)

    def alike(self, *names: str, also: Iterable[Sequence[Hashable]] = ()) -> list[list[int]]:
        """The positions of the rows, in groups that agree in the named fields and in any further columns.

        In any other field a group's rows may differ only as one number, text or date does from another.
        """
        keys = [key for name, column in self.fields.items() if (key := _likeness(column, name in names))]
        keys += also if len(set(self.kept)) == 1 else [*also, self.kept]
        return positions_by(zip(*keys, strict=True) if keys else repeat((), len(self)))

    def amended(self, rule: Callable[[Row], Row], groups: Iterable[Sequence[int]]) -> "Rows":
        """Whatever the rule changes in the first row of a group is changed in all its rows.

        So a rule is written for one row, and runs once for rows that are alike in all that it reads.
        """
        changed: dict[str, list[Any]] = {}
        warnings, kept = list(self.warnings), list(self.kept)
        for group in groups:
            before = Row(self.fields_at(group[0]), kept=kept[group[0]])
            if (after := rule(before)) is before:
                continue
            for name, value in {**dict.fromkeys(before.fields, ABSENT), **after.fields}.items():
                if value is not before.fields.get(name, ABSENT):
                    column = changed.get(name) or changed.setdefault(name, list(self.column(name)))
                    for at in group:
                        column[at] = value
            for at in group if after.warnings or after.kept != before.kept else ():
                warnings[at], kept[at] = (*warnings[at], *after.warnings), after.kept
        return replace(self, fields={**self.fields, **changed}, warnings=warnings, kept=kept)


def is_number(kind: type) -> bool:
    return kind in (float, int) or issubclass(kind, WithUnit)


def _likeness(column: Sequence[Any], is_compared: bool) -> Sequence[Any] | None:
    """A key for each cell, or None if all are alike. A cell that is not plain is like only itself."""
    kinds = set(map(type, column))
    if is_compared:
        if len(kinds) == 1 and kinds <= _PLAIN:
            return column
        return [(type(cell), cell) if type(cell) in _PLAIN else id(cell) for cell in column]
    sorts = {kind: float if is_number(kind) else kind for kind in kinds if kind in _PLAIN or is_number(kind)}
    if len(sorts) == len(kinds) and len(set(sorts.values())) == 1:
        return None
    return [sorts.get(type(cell)) or id(cell) for cell in column]


def records_of(columns: Mapping[str, Sequence[Any]], count: int) -> list[dict[str, Any]]:
    """A dict for each row, without its absent cells. With no columns, the rows share an empty one."""
    if not columns:
        return [{}] * count
    records: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, column in columns.items():
        for record, cell in zip(records, column, strict=True):
            if cell is not ABSENT:
                record[name] = cell
    return records


def names_in(row: Row) -> tuple[str, ...]:
    """Its underlyings, if it names any."""
    return names_of(carried(row.fields, "underlying"))


# Each pair is two ways to say one thing.
ALTERNATIVES = (("maturity", "expiry"), ("expiry", "maturity"), ("quote", "vol"), ("vol", "quote"))


def overridden(row: Row, overrides: Fields) -> Row:
    """A field also replaces its alternative, unless that is a field of a user's product, or a quote finds no vol."""
    replaced = {other for name, other in ALTERNATIVES if name in overrides}
    is_own = "quote" in getattr(row.fields.get("product"), "model_fields", ())
    if is_own or carried({**row.fields, **overrides}, "solve_for") is not None:
        replaced -= {"quote", "vol"}
    fields = {name: value for name, value in row.fields.items() if name not in replaced} | dict(overrides)
    return row._replace(fields=fields, kept=row.kept and row.kept.difference(overrides))
