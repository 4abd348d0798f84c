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

    def most_fields(delimiter: str) -> tuple[int, bool]:
        """And whether it splits their row, since a whole line such as expiry/strike;90;100 may pass for one field."""
        early = islice(rows(text[: 2**16], delimiter), 2 * TITLE_ROWS)
        named = ((count, len(row) > 1) for row in early if (count := len(fields_named(row, field_of))))
        return max(named, default=(0, False))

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
