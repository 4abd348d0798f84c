"""Reads a file of closing prices: a column of dates, and one for each underlying."""

import datetime
from collections.abc import Mapping
from typing import Any

from gpupricer.book.reading.columns import Column
from gpupricer.book.reading.files import FileKind, as_records, open_file, reading_the
from gpupricer.book.reading.headings import Meaning, letters
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.reader import read_column
from gpupricer.book.reading.tables import Table, Unusable, is_filled
from gpupricer.dates.reading import day_of
from gpupricer.errors import InputError, shown
from gpupricer.seasoning.past import Closes

_DATE_HEADINGS = frozenset({"date", "dates", "day", "tradedate", "pricedate", "closedate", "asof", "asofdate", "datum"})


def _meaning(heading: str) -> Meaning | None:
    return Meaning("date") if letters(heading) in _DATE_HEADINGS else None


_FILE = FileKind("file of closes", ("closes",), frozenset({"date"}), _meaning, "one such as date, ACME, GLOBEX")


def read_closes(source: Any, options: ReadOptions) -> Closes | None:
    """None for no source. A close that cannot be read fails only the trades that need it."""
    if source is None:
        return None
    # A pandas index of dates is read as a column only if it has a name.
    if hasattr(type(source), "rename_axis"):
        source = source if hasattr(source, "columns") else source.to_frame()
        source = source if source.index.dtype.kind in "iu" else source.rename_axis("date")
    elif isinstance(source, Mapping) and source and all(isinstance(cells, list | tuple) for cells in source.values()):
        if len(set(map(len, source.values()))) > 1:
            raise InputError("the closes have columns of different lengths: give each a close for every date")
        source = [dict(zip(source, row, strict=True)) for row in zip(*source.values(), strict=True)]
    closes: dict[str, dict[datetime.date, float | str]] = {}
    with reading_the(_FILE.name):
        for table in open_file(as_records(source, "date"), _FILE, options).tables:
            _add(closes, table, options)
    return closes


def _add(closes: dict[str, dict[datetime.date, float | str]], table: Table, options: ReadOptions) -> None:
    every = list(zip(table.headings, table.columns, strict=True))
    dated = [cells for heading, cells in every if _FILE.meaning(heading, options)]
    if len(dated) != 1:
        raise InputError(f"the book has {len(dated)} columns of dates: give it just one, headed date")
    columns = [(options.renamed(name) or name, cells) for name, cells in every if name and cells is not dated[0]]
    if len(dict(columns)) < len(columns):
        twice = next(name for at, (name, _) in enumerate(columns) if name in dict(columns[:at]))
        raise InputError(f"the book has two columns named {shown(twice)}: remove one")
    numerals = options.numerals_of([cells for _, cells in columns], table.point_presumed)
    dialect = options.dialect_of(numerals, dated)
    days = read_column("valuation_date", Column("date", dated[0]), dialect)
    for row, (day, place) in enumerate(zip(days, table.places, strict=True)):
        if isinstance(day, Unusable) or (day is None and any(is_filled(cells[row]) for _, cells in columns)):
            raise InputError(
                f"row {place}: {day.reason.removeprefix('valuation_') if day else 'date is missing: give it'}"
            )
    for name, cells in columns:
        own = closes.setdefault(name, {})
        for day, cell, read in zip(days, cells, read_column("spot", Column(name, cells), dialect), strict=True):
            if day is not None and read is not None:
                close = _checked(cell, read)
                own[day_of(day)] = close if own.get(day_of(day), close) == close else "is given twice: keep one"


def _checked(cell: Any, read: Any) -> float | str:
    if isinstance(read, float | int) and not isinstance(read, bool) and 0 < read < float("inf"):
        return float(read)
    mend = read.reason.rpartition(": ")[2] if isinstance(read, Unusable) and "--" in read.reason else "mend it"
    return f"is {shown(cell)}, which is not a positive number: {mend}"
