"""From any source of a book to rows of fields."""

import os
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpupricer.book import records, tables
from gpupricer.book.cells import Dialect, read_value
from gpupricer.book.dates import settle_date_order
from gpupricer.book.decoding import decode, fetch
from gpupricer.book.numerals import Numerals, plain_text
from gpupricer.book.tables import Table, Unusable
from gpupricer.book.vocabulary import FIELDS, Fields, field_name
from gpupricer.errors import InputError
from gpupricer.spec import Form, nearest, shown

_NUMERIC = set(Form) - {Form.TEXT, Form.DATE, Form.CHOICE, Form.FLAG}
# What people put in a cell that does not apply. It is empty only for a field that has no other default.
_PLACEHOLDERS = frozenset({"-", "--", "\u2013", "\u2014", "na", "n/a", "null", "none"})
_GUESSED = "the book is not valid UTF-8, so its encoding was guessed: if this text looks wrong, pass --encoding"


@dataclass(frozen=True)
class ReadOptions:
    keep: Sequence[str] = ()
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    # From a heading to the field that it stands for.
    rename: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", ("point", "comma")), ("date_order", ("dmy", "mdy"))):
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} = {shown(getattr(self, name))} is not known: give {' or '.join(choices)}")

    @property
    def dialect(self) -> Dialect:
        """For values that come with no file around them."""
        return Dialect(Numerals.settle(self.decimal, (), point_presumed=True), self.date_order)


class Row(NamedTuple):
    # Always holds an id. A value is `Unusable` where its cell could not be read.
    fields: Fields
    # The row's number in its source, or None for a trade that is in no book.
    place: int | None = None
    extra: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()


def read_fields(given: Fields, options: ReadOptions) -> dict[str, Any]:
    """Fields from flags or keywords, which must all be known."""
    for name in given.keys() - FIELDS.keys() - {"basis"}:
        guess = nearest(name, FIELDS)
        raise InputError(f"{shown(name)} is not a field: {f'did you mean {guess}?' if guess else 'remove it'}")
    return {name: read_value(name, value, options.dialect) for name, value in given.items() if value is not None}


def overridden(row: Row, overrides: Fields) -> Row:
    """`maturity` and `expiry` are two ways to say one thing, so either replaces the other."""
    replaced = {other for name, other in (("maturity", "expiry"), ("expiry", "maturity")) if name in overrides}
    return row._replace(
        fields={name: value for name, value in row.fields.items() if name not in replaced} | dict(overrides)
    )


def _load(source: Any, options: ReadOptions) -> tuple[Table, bool]:
    """The table, and whether its encoding was a guess."""
    is_file = isinstance(source, str | os.PathLike) or hasattr(type(source), "read")
    data = fetch(source) if is_file else None
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        return tables.from_workbook(data, options.sheet), False
    if options.sheet is not None:
        raise InputError("sheet applies only to an xlsx book: remove it")
    if isinstance(data, bytes) and data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("the book is compressed, protected or in the old xls format: save it as plain xlsx or CSV")
    if data is not None:
        text, guessed = decode(data, options.encoding)
        return records.from_json(text) if records.is_json(text) else tables.from_delimited(text), guessed
    if hasattr(source, "columns"):
        return tables.from_frame(source), False
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"book = {shown(source)} is not a book: give a path, a list of mappings or a DataFrame")
    return records.from_mappings([source] if isinstance(source, Mapping) else source), False


def _columns_of(table: Table, forms: Container[Form]) -> list[Sequence[Any]]:
    named = zip(table.names, table.columns, strict=True)
    return [column for name, column in named if name in FIELDS and FIELDS[name].form in forms]


def _read_column(name: str, cells: Sequence[Any], dialect: Dialect) -> list[Any]:
    """Each distinct text is read once. None is an absent field."""
    field = FIELDS.get(name)
    is_plain = field is not None and field.form in (Form.NUMBER, Form.NUMBERS, Form.TERM)
    if is_plain and dialect.numerals.point_is_decimal and plain_text(cells):
        return [float(cell) if cell else None for cell in cells]
    may_be_blank = field is not None and field.default is None and name != "id"

    def read(cell: Any) -> Any:
        if isinstance(cell, str):
            if not (cell := cell.strip()) or (may_be_blank and cell.lower() in _PLACEHOLDERS):
                return None
        elif cell is None or isinstance(cell, Unusable) or (is_plain and type(cell) is float):
            return cell
        try:
            return read_value(name, cell, dialect)
        except InputError as error:
            return Unusable(str(error))

    known = {text: read(text) for text in {cell for cell in cells if type(cell) is str}}
    return [known[cell] if type(cell) is str else read(cell) for cell in cells]


def read_book(source: Any, options: ReadOptions) -> list[Row]:
    table, guessed = _load(source, options)
    numerals = Numerals.settle(options.decimal, _columns_of(table, _NUMERIC), table.point_presumed)
    dates = {cell for column in _columns_of(table, [Form.DATE]) for cell in column if type(cell) is str}
    dialect = Dialect(numerals, options.date_order or settle_date_order(dates))
    by_name = dict(zip(table.names, table.columns, strict=True))
    kept = _kept(table, options.keep)
    columns = {
        name: _read_column(name, cells, dialect)
        for name, cells in by_name.items()
        if name in FIELDS or name not in kept
    }
    ids = columns.pop("id", [None] * len(table.places))
    columns["id"] = [str(number) if given is None else given for number, given in enumerate(ids, 1)]

    names, rows = list(columns), []
    sometimes_absent = [name for name, values in columns.items() if type(None) in map(type, values)]
    for index, (place, values) in enumerate(zip(table.places, zip(*columns.values(), strict=True), strict=True)):
        fields = dict(zip(names, values, strict=True))
        for name in sometimes_absent:
            if fields[name] is None:
                del fields[name]
        extra = {name: by_name[name][index] for name in kept} if kept else {}
        in_doubt = guessed and not f"{fields['id']}{extra}".isascii()
        rows.append(Row(fields, place, extra, (_GUESSED,) if in_doubt else ()))
    return rows


def _kept(table: Table, keep: Sequence[str]) -> list[str]:
    by_lower = {name.lower(): name for name in table.names}
    wanted = [field_name(name) for name in ([keep] if isinstance(keep, str) else keep)]
    for name in wanted:
        if name.lower() not in by_lower:
            raise InputError(f"keep names {shown(name)}, which the book lacks: its columns are {table.names}")
    return [by_lower[name.lower()] for name in wanted]
