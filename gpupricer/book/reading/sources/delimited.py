"""Reads CSV and its kin."""

import csv
import io
import re
from itertools import islice
from typing import Any

from gpupricer.book.reading.decoding import MAX_BYTES, check_rows
from gpupricer.book.reading.sources.layout import TITLE_ROWS, FieldOf, fields_named, find_tables
from gpupricer.book.reading.tables import Table
from gpupricer.errors import InputError


def from_delimited(text: str, field_of: FieldOf) -> list[Table]:
    check_rows(max(text.count("\n"), text.count("\r")) // 2)
    text = text.rstrip("\x1a")
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))

    def rows(source: str, delimiter: str, strict: bool = False) -> Any:
        return csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)

    def most_fields(delimiter: str) -> int:
        early = islice(rows(text[: 2**16], delimiter), 2 * TITLE_ROWS)
        return max((len(fields_named(row, field_of)) for row in early), default=0)

    delimiter = max(",;\t|", key=most_fields)
    try:
        return find_tables(reader := rows(text, delimiter, strict=True), field_of, delimiter == ",")
    except csv.Error:
        # Spaces after a closing quote are harmless. Any other stray quote may have swallowed whole rows.
        mended = re.sub(rf'" +(?=[{delimiter}\r\n]|\Z)', '"', text)
        if mended != text:
            return from_delimited(mended, field_of)
    raise InputError(
        f"a quote on or before line {reader.line_num} is not closed properly: "
        "close it, and double any quote inside a cell"
    )
