"""Finds the headers, the titles and the trades among the rows of a CSV file or a sheet."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

from gpupricer.book.reading.decoding import check_rows
from gpupricer.book.reading.tables import Line, Table, is_filled
from gpupricer.errors import InputError

# The field that a heading stands for, if any.
FieldOf: TypeAlias = Callable[[str], str | None]

TITLE_ROWS = 100
# A row that names this many fields is a header beyond doubt.
CLEAR_HEADER = 3
_MOST_COLUMNS = 1000
_NUMBER = re.compile(r"[-+($€£ ]*[.,]?[0-9][-0-9.,:/|%eE) ]*")


class _Section(NamedTuple):
    titles: list[Line]
    header: Sequence[Any]
    places: list[int]
    rows: list[Sequence[Any]]


def fields_named(row: Sequence[Any], field_of: FieldOf) -> set[str]:
    return {field for cell in row[:_MOST_COLUMNS] if isinstance(cell, str) and (field := field_of(cell))}


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float | int) or (isinstance(cell, str) and _NUMBER.fullmatch(cell) is not None)


def _is_header(row: Sequence[Any], field_of: FieldOf, fewest: int) -> bool:
    """A trade may hold a field's name too, such as the ticker T, but it also holds numbers."""
    return not any(map(_is_number, row)) and len(fields_named(row, field_of)) >= fewest


def _is_title(row: Sequence[Any]) -> bool:
    """Whether a row is only some words, or words and a value."""
    filled = list(filter(is_filled, row))
    return len(filled) <= 2 and isinstance(filled[0], str) and not _is_number(filled[0])


def _is_comment(row: Sequence[Any]) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#") and not any(map(is_filled, row[1:]))


def _first_header(early: list[Line], field_of: FieldOf) -> int:
    """The early row that names the most fields, unless a table with fewer comes before it."""
    if not early:
        raise InputError("the book is empty: give a header row and a row for each trade")
    scores = [(len(fields_named(row, field_of)), not _is_title(row)) for _, row in early]
    if not max(scores)[0]:
        raise InputError("the book has no header row")
    best = scores.index(max(scores))
    for position in range(best):
        (_, row), (_, below) = early[position : position + 2]
        if _is_header(row, field_of, CLEAR_HEADER) and any(map(_is_number, below)) and not _is_title(below):
            return position
    return best


def find_tables(rows: Iterable[Sequence[Any]], field_of: FieldOf, point_presumed: bool) -> list[Table]:
    numbered = enumerate(rows, 1)
    early = list(islice(((place, row) for place, row in numbered if any(map(is_filled, row))), TITLE_ROWS))
    top = _first_header(early, field_of)
    sections = [section := _Section(early[:top], early[top][1], [], [])]
    # A number under one of these marks a trade at a glance, which spares most rows the other tests.
    numeric = (n for n, cell in enumerate(section.header) if field_of(str(cell)) in ("strike", "spot", "vol"))
    glance = next(numeric, 0)
    for count, (place, row) in enumerate(chain(early[top + 1 :], numbered), 1):
        cell = row[glance] if glance < len(row) else None
        if not (cell[:1].isdigit() if type(cell) is str else type(cell) in (float, int)):
            if not any(map(is_filled, row)) or _is_comment(row):
                continue
            if row == section.header or _is_header(row, field_of, 2):
                titles = _take_titles(section)
                if titles or row != section.header:
                    sections.append(section := _Section(titles, row, [], []))
                continue
        section.places.append(place)
        section.rows.append(row)
        if not count % TITLE_ROWS:
            check_rows(len(section.rows))
    check_rows(sum(len(section.rows) for section in sections))
    return [_table(section, point_presumed) for section in sections]


def _take_titles(section: _Section) -> list[Line]:
    """Removes and returns the last rows of a section, where an empty row sets them apart as the next one's titles."""
    places, rows = section.places, section.rows
    start = position = len(rows)
    while position > 1 and _is_title(rows[position - 1]) and not _is_title(rows[0]):
        position -= 1
        if places[position] > places[position - 1] + 1:
            start = position
    titles = list(zip(places[start:], rows[start:], strict=True))
    del places[start:], rows[start:]
    return titles


def _table(section: _Section, point_presumed: bool) -> Table:
    rows, width = section.rows, len(section.header)
    lengths = set(map(len, rows))
    even = rows if lengths == {width} else ([*row[:width], *[None] * (width - len(row))] for row in rows)
    cells = list(chain.from_iterable(even))
    columns: list[Sequence[Any]] = [cells[first::width] for first in range(width)]
    headings = [str(heading).strip() if is_filled(heading) else "" for heading in section.header]
    # Whatever lies past the header, however far, is gathered in one more column.
    if max(lengths, default=0) > width:
        headings.append("")
        columns.append([next(filter(is_filled, row[width:]), None) for row in rows])
    return Table(headings, columns, section.places, point_presumed, titles=section.titles)
