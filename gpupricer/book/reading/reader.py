"""From any source of a book to rows of fields."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from gpupricer.book.reading.cells import Dialect, Percentage, is_absent, read_value
from gpupricer.book.reading.columns import Column, Columns, sort_columns
from gpupricer.book.reading.files import Opened
from gpupricer.book.reading.headings import guess_field, is_remarks, meaning_of
from gpupricer.book.reading.numerals import Numerals, plain_text
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import names_files, read_named
from gpupricer.book.reading.tables import Covered, Table, Unusable
from gpupricer.book.reading.titles import read_titles
from gpupricer.book.reading.totals import without_totals
from gpupricer.book.rows import ABSENT, Rows, records_of
from gpupricer.book.vocabulary import CARRIED, FIELDS, OWN_PRODUCTS, PYTHON_ONLY, SHADOWABLE, Fields
from gpupricer.errors import InputError, shown
from gpupricer.field_types import Form, WithUnit
from gpupricer.products import Product

_NUMERIC = set(Form) - {Form.TEXT, Form.NAMES, Form.DATE, Form.CALENDAR, Form.CHOICE, Form.FLAG}
# The fields for which a bare number needs no more than `float`.
_PLAIN = {name for name, field in FIELDS.items() if field.form in (Form.NUMBER, Form.TIME, Form.NUMBERS, Form.TERM)}
_PLAIN -= set(CARRIED)
_MAY_HOLD_DATES = (Form.DATE, Form.CALENDAR, Form.TIME, Form.SCHEDULE, Form.TERM)
_GUESSED = "the book is not valid UTF-8, so its encoding was guessed: if this text looks wrong, pass --encoding"
# Under a heading with a percent sign, values that all come out below these were more likely decimals already.
_LEAST_PERCENTAGES = {"vol": 0.01, "rate": 0.001, "dividend": 0.001, "correlation": 0.01}
_LEAST_PERCENTAGES |= {"asset_rate": 0.001, "fx_vol": 0.01, "fx_correlation": 0.01}


def read_fields(given: Fields, options: ReadOptions) -> dict[str, Any]:
    """Fields from flags or keywords, which must all be known."""
    for name in given.keys() - FIELDS.keys() - PYTHON_ONLY:
        guess = meaning.field if (meaning := meaning_of(name)) else guess_field(name)
        raise InputError(f"{shown(name)} is not a field: {f'did you mean {guess}?' if guess else 'remove it'}")
    return {
        name: read_named(value, Path(), options, is_confined=False)
        if names_files(name, value)
        else read_value(name, value, options.dialect)
        for name, value in given.items()
        if value is not None
    }


def rows_in(book: Opened, options: ReadOptions, overrides: Fields) -> Rows:
    """`overrides` are not laid over the rows here. They only tell which fields the book need not give."""
    tables, guessed, folder = [without_totals(table, options) for table in book.tables], book.guessed, book.folder
    own = _own_fields(book, options, overrides)
    loaded = {name for product in OWN_PRODUCTS.values() for name in product.model_fields}
    remarks = [heading for heading in book.headings if is_remarks(heading) and heading not in own | loaded]
    kept = options.kept_among(book.headings)
    kept |= {heading: True for heading in remarks if not options.renamed(heading)}
    parts, today = [], None
    for table in tables:
        columns = sort_columns(table, options, kept, own | loaded, overrides)
        date, warnings = read_titles(table.titles, {*overrides, *columns.fields.keys() & {"side"}})
        today = today if date is None else date
        parts.append(
            _with_date(
                columns._replace(warnings=[*columns.warnings, *warnings, *table.notes]), today, len(table.places)
            )
        )

    numeric = [{name: column.cells for name, column in part.fields.items() if _is_numeric(name)} for part in parts]
    texts = [{name: plain_text(cells) for name, cells in columns.items()} for columns in numeric]
    numerals = options.numerals_of(
        [own[name] or cells for columns, own in zip(numeric, texts, strict=True) for name, cells in columns.items()],
        tables[0].point_presumed,
    )
    plain = [_plain_columns(columns, own, numerals) for columns, own in zip(parts, texts, strict=True)]
    dated = (
        column.cells
        for columns, done in zip(parts, plain, strict=True)
        for name, column in columns.fields.items()
        if name in FIELDS and FIELDS[name].form in _MAY_HOLD_DATES and name not in done
    )
    dialect = options.dialect_of(numerals, dated)
    read, named_by = list[Rows](), partial(read_named, folder=folder, options=options, is_confined=True)
    for table, columns, done in zip(tables, parts, plain, strict=True):
        values = {
            name: done.get(name) or read_column(None if name in own else name, column, dialect, named_by)
            for name, column in columns.fields.items()
        }
        values |= dict(_shadowed(columns, values, overrides))
        read.append(_rows(table, columns, values, first=sum(map(len, read)) + 1))
    rows = Rows.joined(read)
    return rows.with_warnings(_encoding_warnings(rows)) if guessed else rows


def _is_numeric(name: str) -> bool:
    return name in FIELDS and FIELDS[name].form in _NUMERIC


def _own_fields(book: Opened, options: ReadOptions, overrides: Fields) -> set[str]:
    """The fields that only Python can give, such as those of the user's own products. They are passed on as given."""
    products = {overrides["product"]} if "product" in overrides else set()
    products |= {cell for cell in book.cells_of("product", options) if isinstance(cell, type)}
    declared = {name for product in products for name in _declared(product)}
    return {name for name in declared if name not in FIELDS or name in set(CARRIED) - SHADOWABLE} | PYTHON_ONLY


def _declared(product: Any) -> Collection[str]:
    """The fields of a user's product that came as a class, and not by name."""
    is_own = isinstance(product, type) and issubclass(product, Product) and product not in OWN_PRODUCTS.values()
    return product.model_fields if is_own else ()


def _shadowed(columns: Columns, values: Mapping[str, list[Any]], overrides: Fields) -> Iterator[tuple[str, list[Any]]]:
    """The columns whose names a user's product may have for its own, with its rows' cells as they were given."""
    for name in SHADOWABLE.intersection(values):
        products = repeat(overrides["product"]) if "product" in overrides else values.get("product", repeat(None))
        each = zip(products, read_column(None, columns.fields[name], Dialect()), values[name], strict=False)
        yield name, [given if name in _declared(product) else read for product, given, read in each]


def _with_date(columns: Columns, date: Any, count: int) -> Columns:
    """A date above the header serves the rows that give none. Like a kept one, it fails no row that can do without."""
    if date is None:
        return columns
    if column := columns.fields.get("valuation_date"):
        column = column._replace(cells=[date if is_absent(cell) else cell for cell in column.cells])
        return columns._replace(fields=columns.fields | {"valuation_date": column})
    fields = columns.fields | {"valuation_date": Column("valuation_date", [date] * count)}
    return columns._replace(fields=fields, kept=columns.kept | {"valuation_date"})


def _plain_columns(columns: Columns, texts: Mapping[str, str | None], numerals: Numerals) -> dict[str, list[Any]]:
    """The values of the columns that hold only bare numbers, which most do, and which read fast."""
    plain: dict[str, list[Any]] = {}
    for name, (_, cells, unit) in columns.fields.items():
        if name in _PLAIN and not unit:
            if numerals.point_is_decimal and (text := texts[name]):
                # The text is in one piece of memory, and the cells are all over it.
                has_gaps = text.startswith("\n") or "\n\n" in text
                plain[name] = (
                    [float(cell) if cell else None for cell in cells]
                    if has_gaps
                    else np.fromstring(text, sep="\n").tolist()
                )
            elif {float, int, type(None)}.issuperset(map(type, cells)):
                plain[name] = [cell if cell == cell else None for cell in cells]
    return plain


def read_column(name: str | None, column: Column, dialect: Dialect, read_file: Callable[[str], Any] = str) -> list[Any]:
    """Each distinct text is read once. None is an absent field. With no name, cells are passed on as they are."""
    cells = column.cells

    def read(cell: Any) -> Any:
        if isinstance(cell, str):
            cell = cell.strip()
            # A dash may be an id, and NA is a ticker.
            if name == "id" or (name == "underlying" and cell == "NA"):
                return cell or None
        if isinstance(cell, Unusable | Covered):
            return Unusable(cell.reason)
        if is_absent(cell):
            return None
        if name is None:
            return cell
        try:
            if names_files(name, cell):
                return read_file(cell)
            return read_value(name, cell, dialect, column.unit)
        except InputError as error:
            return Unusable(str(error))

    known = {text: read(text) for text in {cell for cell in cells if type(cell) is str}}
    return [known[cell] if type(cell) is str else read(cell) for cell in cells]


def _rows(table: Table, columns: Columns, values: dict[str, list[Any]], first: int) -> Rows:
    count = len(table.places)
    ids = values.pop("id", [None] * count)
    fields = {name: [ABSENT if cell is None else cell for cell in cells] for name, cells in values.items()}
    fields["id"] = [str(number) if given is None else given for number, given in enumerate(ids, first)]
    extras = records_of({name: list(map(_as_carried, cells)) for name, cells in columns.carried.items()}, count)
    warnings = (*columns.warnings, *_small_percentages(columns.fields, values))
    rows = Rows(
        fields, table.places, extras, [warnings] * count, [columns.kept] * count, table.labels or [None] * count
    )
    return rows.with_warnings(_row_warnings(table, columns.carried))


def _as_carried(cell: Any) -> Any:
    kind = type(cell)
    return float(cell) if kind is Percentage else None if kind in (Unusable, Covered) else cell


def _row_warnings(table: Table, carried: Mapping[str, Sequence[Any]]) -> Iterator[tuple[int, str]]:
    for name, cells in carried.items():
        for at, cell in enumerate(cells):
            if type(cell) is Unusable:
                yield at, f"{shown(name)} is carried as empty, since {cell.reason}"
    for at, place in enumerate(table.places if table.warnings else ()):
        if place in table.warnings:
            yield at, table.warnings[place]


def _small_percentages(columns: Mapping[str, Column], values: Mapping[str, Collection[Any]]) -> Iterator[str]:
    for name, least in _LEAST_PERCENTAGES.items():
        if name in columns and columns[name].unit == "%":
            largest = max((abs(value) for value in values[name] if isinstance(value, WithUnit)), default=0)
            if 0 < largest < least:
                yield (
                    f"{shown(columns[name].heading)} is read as percentages, of {100 * largest:g}% at most: "
                    f'if they are decimals, pass --rename "{columns[name].heading}={name}" (rename=)'
                )


def _encoding_warnings(rows: Rows) -> Iterator[tuple[int, str]]:
    for at, texts in enumerate(zip(rows.column("id"), rows.column("underlying"), rows.extras, strict=True)):
        try:
            is_sure = all(str(text).isascii() for text in texts)
        except RecursionError:
            is_sure = False
        if not is_sure:
            yield at, _GUESSED
