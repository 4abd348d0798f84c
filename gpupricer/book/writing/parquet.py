"""Results as Parquet, whose columns have the same types whatever the book held."""

import io
from contextlib import suppress
from typing import Any

import pyarrow
import pyarrow.parquet

from gpupricer.book.writing.carried import as_number, as_text
from gpupricer.book.writing.columns import carried_columns, own_columns
from gpupricer.result import Results

# The rest of our own columns hold floats.
_TYPES = {"fused": "bool", "paths": "int64", "seed": "uint64"}
_TEXTS = ("id", "method", "backend", "warnings", "error")


def to_parquet(results: Results, confidence: float) -> bytes:
    own = own_columns(results, confidence)
    arrays = {name: _own(name, cells) for name, cells in own.items()}
    carried = carried_columns(results.column("extra"), own)
    arrays |= {_encodable(name): _carried(cells) for name, cells in carried.items()}
    pyarrow.parquet.write_table(pyarrow.table(arrays), data := io.BytesIO())
    return data.getvalue()


def _encodable(text: str) -> str:
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _texts(cells: list[Any]) -> Any:
    return pyarrow.array([None if cell is None else _encodable(as_text(cell)) for cell in cells], "string")


def _own(name: str, cells: list[Any]) -> Any:
    if name in _TEXTS:
        return _texts(cells)
    if list not in map(type, cells):
        return pyarrow.array(cells, _TYPES.get(name, "float64"))
    if any(isinstance(part, list | dict) for cell in cells if isinstance(cell, list) for part in cell):
        return _texts(cells)
    # A Greek by asset. A column has one type, so a trade on one asset gets a list of one.
    lists = [cell if cell is None or isinstance(cell, list) else [cell] for cell in cells]
    return pyarrow.array(lists, pyarrow.list_(pyarrow.float64()))


def _carried(cells: list[Any]) -> Any:
    """A column keeps its type if all its cells have that one. Otherwise it is text."""
    values = [None if cell == "" else as_number(cell) for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int, float} or (len(kinds) == 1 and kinds.isdisjoint({str, list, tuple, dict})):
        with suppress(pyarrow.ArrowException, OverflowError):
            return pyarrow.array(values)
    return _texts(cells)
