"""Results as a workbook, in which numbers are numbers and a user's text is never a formula."""

import datetime
import io
import math
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from gpupricer.book.writing.carried import as_number, as_text, looks_like_formula
from gpupricer.book.writing.columns import carried_columns, own_columns
from gpupricer.errors import InputError
from gpupricer.result import Results

# Excel's limits. The header takes one row.
_ROWS_IN_SHEET = 2**20 - 1
_LONGEST_CELL = 32_767
_LARGEST_EXACT_INTEGER = 10**15
_CUT = " [cut]"
# What XML cannot hold, and text that Excel would take for its own escape of such a character.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# In characters. A date and time fits, where the default width would show ####.
_COLUMN_WIDTH = 19


def to_xlsx(results: Results, confidence: float, warn: Callable[[str], None]) -> bytes:
    columns = own_columns(results, confidence)
    carried = carried_columns(results.column("extra"), columns)
    columns |= {name: list(map(as_number, cells)) for name, cells in carried.items()}
    return workbook_of({"results": columns}, warn)


def workbook_of(tables: Mapping[str, Mapping[str, Sequence[Any]]], warn: Callable[[str], None]) -> bytes:
    """A sheet for each table, and more for rows past a sheet's limit. `warn` is told of text too long for a cell."""
    workbook = Workbook(write_only=True)
    try:
        return _filled(workbook, tables, warn)
    except OSError as error:
        for sheet in workbook.worksheets:
            _abandon(sheet)
        raise InputError(
            f"the workbook could not be put together in {tempfile.gettempdir()!r} ({error.strerror}): "
            "make room there, set TMPDIR to another folder, or write CSV or JSON"
        ) from None


def _abandon(sheet: Any) -> None:
    """Left open, its writers would fail again when they are collected, and print tracebacks."""
    for writer in (sheet._rows, sheet._writer):  # noqa: SLF001  # openpyxl has no public way.
        with suppress(Exception):
            writer.close()


def _filled(workbook: Any, tables: Mapping[str, Mapping[str, Sequence[Any]]], warn: Callable[[str], None]) -> bytes:
    cut = dict[str, None]()

    def cell(sheet: Any, name: str, value: Any) -> Any:
        if _is_native(value):
            return value
        text = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", as_text(value))
        if len(text) > _LONGEST_CELL // 2 and len(units := text.encode("utf-16-le")) > 2 * _LONGEST_CELL:
            text, cut[name] = units[: 2 * (_LONGEST_CELL - len(_CUT))].decode("utf-16-le", "ignore") + _CUT, None
        if not (text.startswith("#") or looks_like_formula(text)):
            return text or None
        # Left to itself, openpyxl would make a formula of =1+1 and an error of #N/A.
        guarded = WriteOnlyCell(sheet, text)
        guarded.data_type, guarded.quotePrefix = "s", True
        return guarded

    for title, columns in tables.items():
        rows, count = zip(*columns.values(), strict=True), max(map(len, columns.values()))
        for number in range(max(-(-count // _ROWS_IN_SHEET), 1)):
            sheet = workbook.create_sheet(f"{title} {number + 1}" if number else title)
            sheet.freeze_panes = "B2"
            for place in range(len(columns)):
                sheet.column_dimensions[get_column_letter(place + 1)].width = _COLUMN_WIDTH
            sheet.append([cell(sheet, "the header", name) for name in columns])
            for row in islice(rows, _ROWS_IN_SHEET):
                sheet.append([cell(sheet, name, value) for name, value in zip(columns, row, strict=True)])
    workbook.save(data := io.BytesIO())
    for name in cut:
        warn(f"text in {name[:80]} was cut to the {_LONGEST_CELL:,} characters of a cell: write CSV for all of it")
    return data.getvalue()


def _is_native(value: Any) -> bool:
    """Whether a cell can hold it as it is, and not as text."""
    if isinstance(value, float | Decimal):
        return math.isfinite(value)
    if isinstance(value, int):
        return abs(value) < _LARGEST_EXACT_INTEGER
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return getattr(value, "tzinfo", None) is None
    return value is None
