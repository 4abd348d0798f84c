"""Results as JSON or CSV."""

from functools import cache
from itertools import filterfalse
from types import NoneType
from typing import Any

from gpupricer.book.writing.carried import as_json, as_text, looks_like_formula
from gpupricer.book.writing.columns import CASH_FLOWS, SOLVED, attribute_columns, flat_columns
from gpupricer.result import TABLES, Results


def to_json(results: Results, confidence: float) -> str:
    """A list with one object to a line."""
    columns = attribute_columns(
        results, confidence, "greeks", "greeks_stderr", "warnings", "error", "implied_vol", *TABLES[2:], "bias"
    )
    columns |= {name: results.column(name) for name in (*SOLVED, *CASH_FLOWS)}
    columns["extra"] = results.column("extra")
    names = list(columns)
    lines = (as_json(dict(zip(names, values, strict=True))) for values in zip(*columns.values(), strict=True))
    return "[\n" + ",\n".join(lines) + "\n]\n"


def _csv_cell(value: Any, delimiter: str) -> str:
    if isinstance(value, list | tuple | dict):
        value = as_text(value)
    text = "" if value is None else f"'{value}" if isinstance(value, str) and looks_like_formula(value) else str(value)
    needs_quotes = delimiter in text or '"' in text or "\n" in text or "\r" in text
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _csv_column(cells: list[Any], delimiter: str) -> list[str]:
    """Numbers and single words, which most cells are, need no look. Other text gets one, however often it recurs."""
    kinds = set(map(type, cells))
    if kinds == {NoneType}:
        return [""] * len(cells)
    if kinds <= {float, int, NoneType}:
        return ["" if cell is None else repr(cell) for cell in cells]
    if kinds <= {str, NoneType}:
        others = {None, *filterfalse(str.isalnum, filter(None, cells))}
        written = {text: _csv_cell(text, delimiter) for text in others}
        return list(map(written.get, cells, cells))
    return [_csv_cell(cell, delimiter) for cell in cells]


def to_csv(results: Results, confidence: float, delimiter: str = ",") -> str:
    """What `csv.writer` would write, but a column at a time, which is quicker."""
    columns = flat_columns(results, confidence)
    columns["fused"] = ["true" if fused else "false" for fused in columns["fused"]]
    # A batch's trades share one time, and a float is slow to write.
    columns["seconds"] = list(map(cache(repr), columns["seconds"]))
    rows = zip(*(_csv_column(cells, delimiter) for cells in columns.values()), strict=True)
    return "\r\n".join([delimiter.join(_csv_column(list(columns), delimiter)), *map(delimiter.join, rows), ""])
