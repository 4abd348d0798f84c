"""Finds the table in a CSV file, a workbook or a DataFrame."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from itertools import islice
from typing import Any, NamedTuple

from gpupricer.book.decoding import MAX_BYTES, check_rows, check_size
from gpupricer.book.vocabulary import FIELDS, field_name
from gpupricer.errors import InputError
from gpupricer.spec import shown

_TITLE_ROWS = 100
_NO_HEADER = "the book has no header row: give a row of field names, such as type, strike, maturity, spot, vol, rate"


class Table(NamedTuple):
    """Columns of cells, where None or "" is an empty one, with the place of each row in its source."""

    names: list[str]
    columns: list[Sequence[Any]]
    places: Sequence[int]
    # Whether 1.234 is simply a decimal here.
    point_presumed: bool = True


class Unusable(NamedTuple):
    """A cell that fails its row, whatever its field."""

    reason: str


def _score(row: Sequence[Any]) -> int:
    return len({field_name(cell) for cell in row[:1000] if isinstance(cell, str)} & FIELDS.keys())


def _table(rows: Iterable[Sequence[Any]], point_presumed: bool = True) -> Table:
    """The header is the early row that names the most fields. What is above it is a title."""
    numbered = enumerate(rows, 1)
    early = list(islice(((place, row) for place, row in numbered if _is_filled(row)), _TITLE_ROWS))
    top = max(range(len(early)), key=lambda index: _score(early[index][1]), default=0)
    if not early or not _score(header := early[top][1]):
        raise InputError(_NO_HEADER if early else "the book is empty: give a header row and a row for each trade")
    for place, title in early[:top]:
        filled = [cell for cell in title if _is_filled([cell])]
        if len(filled) > 1 and (name := field_name(str(filled[0]).rstrip(": "))) in FIELDS:
            raise InputError(
                f"row {place}: {name} is above the header, where it would be ignored: make it a column or a flag"
            )

    places, kept, width = [], [], len(header)
    for part in (early[top + 1 :], numbered):
        for place, row in part:
            if row != header and _is_filled(row) and not _is_comment(row):
                places.append(place)
                kept.append(row)
                check_rows(len(kept))
    # Whatever lies past the header, however far, is gathered in one more column.
    cells = (row if len(row) == width else [*row[:width], *[None] * (width - len(row))] for row in kept)
    columns: list[Sequence[Any]] = list(zip(*cells, strict=True)) or [()] * width
    names = ["" if heading is None else field_name(heading) for heading in header]
    if any(len(row) > width for row in kept):
        names.append("")
        columns.append([next((cell for cell in row[width:] if _is_filled([cell])), None) for row in kept])
    return _checked(Table(names, columns, places, point_presumed))


def _is_filled(row: Sequence[Any]) -> bool:
    for cell in row:  # noqa: SIM110  # `any` is slower, and this runs for every row.
        if cell is not None and (not isinstance(cell, str) or cell.strip()):
            return True
    return False


def _is_comment(row: Sequence[Any]) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#") and not _is_filled(row[1:])


def _checked(table: Table) -> Table:
    names, columns = [], []
    for number, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if name in names and name:
            raise InputError(f"the book has two columns named {shown(name)}: remove one")
        if name in ("", "Unnamed: 0"):
            counts = any(list(map(str, column)) == list(map(str, range(n, n + len(column)))) for n in (0, 1))
            if not _is_filled(column) or (number == 0 and counts):
                continue  # Nothing there, or the row numbers that a DataFrame writes.
            reason = "has no heading: name its column, or quote a value that holds the separator"
            name = f"column {number + 1}"
            column = [Unusable(f"{shown(cell)} in {name} {reason}") if _is_filled([cell]) else None for cell in column]
        names.append(name)
        columns.append(column)
    return table._replace(names=names, columns=columns)


def from_delimited(text: str) -> Table:
    check_rows(max(text.count("\n"), text.count("\r")) // 2)
    text = text.rstrip("\x1a")
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))

    def rows(source: str, delimiter: str, strict: bool = False) -> Any:
        return csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)

    delimiter = max(
        ",;\t|", key=lambda mark: max(map(_score, islice(rows(text[: 2**16], mark), 2 * _TITLE_ROWS)), default=0)
    )
    try:
        return _table(reader := rows(text, delimiter, strict=True), delimiter == ",")
    except csv.Error:
        # Spaces after a closing quote are harmless. Any other stray quote may have swallowed whole rows.
        mended = re.sub(rf'" +(?=[{delimiter}\r\n]|\Z)', '"', text)
        if mended != text:
            return from_delimited(mended)
    raise InputError(
        f"a quote on or before line {reader.line_num} is not closed properly: "
        "close it, and double any quote inside a cell"
    )


def from_workbook(data: bytes, sheet: str | None) -> Table:
    if find_spec("openpyxl") is None:
        raise InputError(
            'reading xlsx needs openpyxl: run pip install ".[xlsx]" in the gpupricer checkout, or save as CSV'
        )
    import zipfile

    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        written, computed = (load_workbook(io.BytesIO(data), read_only=True, data_only=flag) for flag in (False, True))
        sheets = {page.title: page for page in written.worksheets}
        for page in (*sheets.values(), *computed.worksheets):
            page.reset_dimensions()
        title = _choose_sheet(sheets, sheet)
        return _table(_sheet_rows(sheets[title], computed[title]), point_presumed=False)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways, deep inside the reader.
        raise InputError(
            f"the book is not a readable xlsx file ({type(error).__name__}): save it again, or as CSV"
        ) from None


def _choose_sheet(sheets: dict[str, Any], wanted: str | None) -> str:
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"sheet = {shown(wanted)} is not in the workbook: give one of {list(sheets)}")
        return wanted
    scores = {
        title: max(map(_score, islice(page.iter_rows(values_only=True), _TITLE_ROWS)), default=0)
        for title, page in sheets.items()
    }
    with_trades = [title for title, score in scores.items() if score >= 3]
    if len(with_trades) > 1:
        raise InputError(f"the sheets {with_trades} all hold trades: choose one with --sheet (sheet=)")
    return max(scores, key=lambda title: scores[title])


def _sheet_rows(written: Any, computed: Any) -> Iterator[list[Any]]:
    """A formula gives its saved value. One that was never computed must not pass for an empty cell."""
    saved_rows, position = computed.iter_rows(), 0
    for number, row in enumerate(written.iter_rows()):
        cells = [cell.value for cell in row]
        if formulas := [index for index, cell in enumerate(row) if cell.data_type == "f"]:
            saved, position = next(islice(saved_rows, number - position, None)), number + 1
            for index in formulas:
                unsaved = Unusable(
                    f"the formula in {row[index].coordinate} has no saved value: open the workbook and save it"
                )
                cells[index] = (
                    unsaved if saved[index].value is None and saved[index].data_type == "n" else saved[index].value
                )
        yield cells


def from_frame(frame: Any) -> Table:
    check_rows(len(frame))
    if not hasattr(frame, "isna"):  # Polars and the like.
        names, columns = list(frame.columns), [frame[name].to_list() for name in frame.columns]
    else:
        frame = frame.reset_index() if any(name is not None for name in frame.index.names) else frame
        names = list(frame.columns)
        columns = [column.astype(object).where(column.notna(), None).tolist() for _, column in frame.items()]
    table = _checked(Table([field_name(name) for name in names], list(columns), range(1, len(frame) + 1)))
    filled = [index for index, row in enumerate(zip(*table.columns, strict=True)) if _is_filled(row)]
    return Table(
        table.names, [[column[index] for index in filled] for column in table.columns], [index + 1 for index in filled]
    )
