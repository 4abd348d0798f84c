"""From a file, a frame or records to tables of cells."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from gpupricer.book.reading.decoding import decode, fetch
from gpupricer.book.reading.sources import frames, records
from gpupricer.book.reading.sources.delimited import from_delimited
from gpupricer.book.reading.sources.layout import FieldOf
from gpupricer.book.reading.sources.workbooks import SheetChoice, from_workbook
from gpupricer.book.reading.tables import Table
from gpupricer.errors import InputError, shown


def load(source: Any, field_of: FieldOf, encoding: str | None, sheet: SheetChoice) -> tuple[list[Table], bool]:
    """A table for each header in the source, and whether its encoding was a guess."""
    is_file = isinstance(source, str | os.PathLike) or hasattr(type(source), "read")
    data = fetch(source) if is_file else None
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        return from_workbook(data, sheet, field_of), False
    if sheet.named is not None:
        raise InputError("sheet applies only to an xlsx book: remove it")
    if isinstance(data, bytes) and data.startswith(b"PAR1"):
        return [frames.from_parquet(data)], False
    if isinstance(data, bytes) and data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("the book is compressed, protected or in the old xls format: save it as plain xlsx or CSV")
    if data is not None:
        text, guessed = decode(data, encoding)
        return [records.from_json(text)] if records.is_json(text) else from_delimited(text, field_of), guessed
    if (table := frames.from_frame(source)) is not None:
        return [table], False
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(f"book = {shown(source)} is not a book: give a path, a list of mappings or a DataFrame")
    return [records.from_mappings([source] if isinstance(source, Mapping) else source)], False
