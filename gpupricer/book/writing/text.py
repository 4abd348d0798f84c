"""Results as JSON or CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from gpupricer.book.writing.carried import as_json, as_text, looks_like_formula
from gpupricer.book.writing.columns import NEVER_TEXT, attribute_columns, flat_columns
from gpupricer.result import TABLES, Result


def to_json(results: Sequence[Result], confidence: float) -> str:
    """A list with one object to a line."""
    columns = attribute_columns(
        results, confidence, "greeks", "greeks_stderr", "warnings", "error", "implied_vol", *TABLES[2:], "bias"
    )
    columns["extra"] = [dict(result.extra) for result in results]
    names = list(columns)
    lines = (as_json(dict(zip(names, values, strict=True))) for values in zip(*columns.values(), strict=True))
    return "[\n" + ",\n".join(lines) + "\n]\n"


def _csv_cell(value: Any) -> Any:
    if isinstance(value, (list, tuple, dict)):
        value = as_text(value)
    return f"'{value}" if isinstance(value, str) and looks_like_formula(value) else value


def _csv_column(cells: list[Any]) -> list[Any]:
    """Most cells are empty or start with a letter or a digit, and need no look."""
    return [
        cell if cell is None or (type(cell) is str and (not cell or cell[0].isalnum())) else _csv_cell(cell)
        for cell in cells
    ]


def to_csv(results: Sequence[Result], confidence: float, delimiter: str = ",") -> str:
    columns = flat_columns(results, confidence)
    columns["fused"] = ["true" if fused else "false" for fused in columns["fused"]]
    safe = [column if name in NEVER_TEXT else _csv_column(column) for name, column in columns.items()]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows(zip(*safe, strict=True))
    return text.getvalue()
