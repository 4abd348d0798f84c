"""Results as JSON or CSV, and files that are written whole or not at all."""

import csv
import io
import os
import shutil
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

from gpupricer.book.carried import as_json, as_text, looks_like_formula
from gpupricer.errors import InputError
from gpupricer.result import GREEK_NAMES, Result

_BEFORE_INTERVAL = ("id", "price", "stderr")
_AFTER_INTERVAL = (
    "method",
    "backend",
    "fused",
    "paths",
    "seed",
    "seconds",
    "variance_reduction",
    "upper_bound",
    "upper_stderr",
)
_NEVER_TEXT = frozenset({"price", "stderr", "ci_low", "ci_high", *_AFTER_INTERVAL})


def _columns(results: Sequence[Result], confidence: float, *last: str) -> dict[str, list[Any]]:
    intervals = [None if result.stderr is None else result.confidence_interval(confidence) for result in results]

    def attributes(names: Iterable[str]) -> dict[str, list[Any]]:
        return {name: list(map(attrgetter(name), results)) for name in names}

    ends = {
        name: [interval and interval[side] for interval in intervals] for side, name in enumerate(("ci_low", "ci_high"))
    }
    return attributes(_BEFORE_INTERVAL) | ends | attributes((*_AFTER_INTERVAL, *last))


def own_columns(results: Sequence[Result], confidence: float) -> dict[str, list[Any]]:
    """With a column for each Greek, where any result has them."""
    columns = _columns(results, confidence)
    for attribute, suffix in (("greeks", ""), ("greeks_stderr", "_stderr")) * any(result.greeks for result in results):
        tables = [getattr(result, attribute) or {} for result in results]
        columns |= {name + suffix: [table.get(name) for table in tables] for name in GREEK_NAMES}
    columns["warnings"] = ["; ".join(result.warnings) for result in results]
    columns["error"] = [result.error for result in results]
    return columns


def carried_columns(results: Sequence[Result], taken: Container[str]) -> dict[str, list[Any]]:
    """The columns carried from the book. A name that is taken gets the prefix `book_`."""
    columns: dict[str, list[Any]] = {}
    for name in dict.fromkeys(name for result in results for name in result.extra):
        heading = name
        while heading in taken or heading in columns:
            heading = f"book_{heading}"
        columns[heading] = [result.extra.get(name) for result in results]
    return columns


def flat_columns(results: Sequence[Result], confidence: float) -> dict[str, list[Any]]:
    columns = own_columns(results, confidence)
    return columns | carried_columns(results, columns)


def to_json(results: Sequence[Result], confidence: float) -> str:
    """A list with one object to a line."""
    columns = _columns(results, confidence, "greeks", "greeks_stderr", "warnings", "error")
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
    safe = [column if name in _NEVER_TEXT else _csv_column(column) for name, column in columns.items()]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows(zip(*safe, strict=True))
    return text.getvalue()


def check_writable(path: Path) -> None:
    """Called before pricing, so that no work is lost to a mistyped folder."""
    target = path.resolve()
    if (
        target.is_dir()
        or not os.access(target if is_stream(path) else target.parent, os.W_OK)
        or not target.parent.is_dir()
    ):
        raise InputError(
            f"the output {str(path)!r} cannot be written: give a file in a folder that exists and is writable"
        )


def is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    target = path.resolve()
    draft = path if is_stream(path) else target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    try:
        yield draft
        if draft != path:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"the output {str(path)!r} could not be written ({error.strerror}): choose another") from None
    finally:
        if draft != path:
            draft.unlink(missing_ok=True)
