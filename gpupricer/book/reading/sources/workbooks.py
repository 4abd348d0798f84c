"""Reads a sheet of an xlsx workbook as its user sees it."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import PLACEHOLDERS, Percentage
from gpupricer.book.reading.decoding import check_size
from gpupricer.book.reading.sources.layout import CLEAR_HEADER, TITLE_ROWS, FieldOf, fields_named, find_tables
from gpupricer.book.reading.tables import Covered, Table, Unusable, is_filled
from gpupricer.errors import InputError, check_installed, shown

# Streaming a sheet, which a long book needs, gives only its cells. The rest is looked up in the XML.
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_ROW = re.compile(rb"<(?:\w+:)?row\b([^>]*)>")
_ROW_NUMBER = re.compile(rb"""\sr=["']([0-9]+)""")
_HIDDEN = re.compile(rb"""hidden=["'](?:1|true)["']""")
# A program that cannot compute formulas saves 0 for each, and leaves one of these marks for the spreadsheet.
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")
_LITERAL = re.compile(r'"[^"]*"|\\.')
_OF_QUOTES = frozenset({"underlying", "valuation_date", "spot", "expiry", "maturity", "strike", "vol"})


class SheetChoice(NamedTuple):
    """The sheet that the user named, the usual names of one for this kind of file, and the fields that mark it."""

    named: str | None
    usual: tuple[str, ...]
    marks: frozenset[str]


class _Range(NamedTuple):
    """Cells as the sheet counts them, from 1 and with both ends."""

    name: str
    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def named(cls, name: str) -> "_Range":
        from openpyxl.utils import range_boundaries

        return cls(name, *range_boundaries(name))


def from_workbook(data: bytes, sheet: SheetChoice, field_of: FieldOf) -> list[Table]:
    check_installed("openpyxl", "xlsx", "reading xlsx", "save as CSV")
    try:
        return _tables(data, sheet, field_of)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways, deep inside the reader.
        raise InputError(
            f"the book is not a readable xlsx file ({type(error).__name__}): save it again, or as CSV"
        ) from None


def _tables(data: bytes, sheet: SheetChoice, field_of: FieldOf) -> list[Table]:
    from openpyxl.reader.excel import ExcelReader

    written, computed = (ExcelReader(io.BytesIO(data), read_only=True, data_only=flag) for flag in (False, True))
    check_size(sum(member.file_size for member in written.archive.infolist()))
    for reader in (written, computed):
        reader.read()
        for page in reader.wb.worksheets:
            page.reset_dimensions()
    title, rivals = _choose_sheet({page.title: page for page in written.wb.worksheets}, sheet, field_of)
    xml = written.archive.read(next(part.target for page, part in written.parser.find_sheets() if page.name == title))
    is_computed = not _NOT_COMPUTED.search(written.archive.read(written.parser.workbook_part_name))

    rows = _sheet_rows(written.wb[title], computed.wb[title], is_computed)
    merges = [_Range.named(name.decode()) for name in _MERGE.findall(xml)]
    hidden = {place: f"row {place} is hidden in the sheet: delete it if it is no trade" for place in _hidden_rows(xml)}
    tables = find_tables(_unmerged(rows, merges), field_of, point_presumed=False)
    notes = [
        f"the sheet {rival!r} is not read, though it looks like {title!r}: name the one to read" for rival in rivals
    ]
    return [table._replace(warnings=hidden, notes=notes) for table in tables]


def _choose_sheet(sheets: dict[str, Any], choice: SheetChoice, field_of: FieldOf) -> tuple[str, list[str]]:
    """And any others that seem to hold the same kind of thing."""
    by_name = {title.strip().lower(): title for title in sheets}
    if choice.named is not None:
        if (title := choice.named if choice.named in sheets else by_name.get(choice.named.lower())) is None:
            raise InputError(f"sheet = {shown(choice.named)} is not in the workbook: give one of {list(sheets)}")
        return title, []
    named = {
        title: max((fields_named(row, field_of) for row in islice(page.values, TITLE_ROWS)), key=len, default=set())
        for title, page in sheets.items()
    }
    clear = [title for title, fields in named.items() if len(fields) >= CLEAR_HEADER]
    marked = [title for title in clear if named[title] & choice.marks]
    if title := next((by_name[name] for name in choice.usual if named.get(by_name.get(name, ""))), None):
        # A sheet of quotes has expiries and strikes too, and nothing else but vols.
        return title, [other for other in marked if other != title and named[other] - _OF_QUOTES]
    if len(likely := marked or clear) > 1:
        raise InputError(f"the book could be any of the sheets {likely}: choose one, as in FILE.xlsx:{likely[0]}")
    return max(likely or named, key=lambda title: len(named[title])), []


def _hidden_rows(xml: bytes) -> Iterator[int]:
    place = 0
    for attributes in _ROW.findall(xml) if _HIDDEN.search(xml) else ():
        place = int(number[1]) if (number := _ROW_NUMBER.search(attributes)) else place + 1
        if _HIDDEN.search(attributes):
            yield place


def _sheet_rows(written: Any, computed: Any, is_computed: bool) -> Iterator[list[Any]]:
    """A formula gives its saved value. One that was never computed must not pass for an empty cell or for 0."""
    saved_rows, position = computed.iter_rows(), 0
    # An array formula is written in its first cell only.
    arrays: list[_Range] = []
    for place, row in enumerate(written.iter_rows(), 1):
        cells = list(map(_as_shown, row))
        formulas = {index for index, cell in enumerate(row) if cell.data_type == "f"}
        arrays = [array for array in arrays if array.bottom >= place]
        arrays += [_Range.named(cells[index].ref) for index in formulas if hasattr(cells[index], "ref")]
        formulas.update(index for array in arrays for index in range(array.left - 1, min(array.right, len(row))))
        if formulas:
            saved, position = next(islice(saved_rows, place - position - 1, None)), place
            for index in formulas:
                cells[index] = _result(saved[index], is_computed)
        yield cells


def _result(cell: Any, is_computed: bool) -> Any:
    is_missing = cell.data_type == "n" and (cell.value is None or (cell.value == 0 and not is_computed))
    # The 0 that stands in for a date shows as midnight.
    if is_missing or (not is_computed and str(cell.value) == "00:00:00"):
        where = getattr(cell, "coordinate", "this row")
        return Unusable(f"the formula in {where} has no saved value: open the workbook, recalculate it and save it")
    return _as_shown(cell)


def _as_shown(cell: Any) -> Any:
    value = cell.value
    if type(value) in (float, int) and (divisor := _percent_divisor(cell.number_format)):
        return Percentage(value / divisor)
    return value


@lru_cache(maxsize=256)
def _percent_divisor(number_format: str) -> int | None:
    """A percent format shows 0.2 as 20%. One with a quoted sign shows 20 as 20%."""
    return 1 if "%" in _LITERAL.sub("", number_format) else 100 if "%" in number_format.replace("_%", "") else None


def _unmerged(rows: Iterable[list[Any]], merges: list[_Range]) -> Iterator[list[Any]]:
    """A merged value holds for each row that it spans, but only for its first column."""
    by_top = defaultdict(list)
    for merge in merges:
        by_top[merge.top].append(merge)
    values: dict[_Range, Any] = {}
    width = 0
    for place, row in enumerate(rows, 1):
        width = max(width, len(row))
        values = {merge: value for merge, value in values.items() if merge.bottom >= place}
        values |= {merge: row[merge.left - 1] for merge in by_top.get(place, ()) if merge.left <= len(row)}
        # A row with nothing of its own is a gap, or the lower half of a tall row.
        if values and any(map(is_filled, row)):
            row += [None] * (width - len(row))
            for merge, value in values.items():
                covered = None
                if is_filled(value) and str(value).strip().lower() not in PLACEHOLDERS:
                    covered = Covered(f"the cells {merge.name} are merged across columns: give each its own value")
                row[merge.left - 1 : merge.right] = [value, *[covered] * (min(merge.right, width) - merge.left)]
        yield row
