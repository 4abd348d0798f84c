"""Results as JSON or CSV."""

import re
from collections.abc import Callable, Sequence
from itertools import chain, repeat
from operator import is_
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


def _csv_texts(name: str, cells: list[Any], needs_quotes: Callable[[str], object]) -> list[str]:
    """Most columns hold one value, or numbers, or text that needs no care."""
    if cells[1:] and cells[0] is cells[-1] and all(map(is_, cells, repeat(cells[0]))):
        return _csv_texts(name, cells[:1], needs_quotes) * len(cells)
    if set(map(type, cells)) == {str} and "".join(cells).isalnum():
        return cells
    safe = cells if name in NEVER_TEXT else map(_csv_cell, cells)
    texts = ["" if cell is None else str(cell) for cell in safe]
    if not needs_quotes("".join(texts)):
        return texts
    return ['"' + text.replace('"', '""') + '"' if needs_quotes(text) else text for text in texts]


def to_csv(results: Sequence[Result], confidence: float, delimiter: str = ",") -> str:
    """What `csv.writer` would give. By column it takes a third of the time."""
    columns, needs_quotes = flat_columns(results, confidence), re.compile(f'[{delimiter}"\r\n]').search
    columns["fused"] = ["true" if fused else "false" for fused in columns["fused"]]
    rows = zip(*(_csv_texts(name, cells, needs_quotes) for name, cells in columns.items()), strict=True)
    return "\r\n".join([*map(delimiter.join, chain([_csv_texts("", list(columns), needs_quotes)], rows)), ""])
