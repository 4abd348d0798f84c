"""Results as named columns, which every format of output starts from."""

from collections.abc import Collection, Container, Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

from gpupricer.result import GREEK_NAMES, TABLES, Result, amended

_BEFORE_INTERVAL = ("id", "price", "stderr")
_WHAT_RAN = ("method", "backend", "fused", "paths", "seed", "seconds")
_AFTER_INTERVAL = (*_WHAT_RAN, "variance_reduction", "upper_bound", "upper_stderr")
NEVER_TEXT = frozenset({"price", "stderr", "ci_low", "ci_high", "implied_vol", *_AFTER_INTERVAL})


# Results are read this many at a time, which stay in cache from one attribute to the next.
_CHUNK = 512


def attribute_columns(results: Sequence[Result], confidence: float, *last: str) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {
        name: [] for name in (*_BEFORE_INTERVAL, "ci_low", "ci_high", *_AFTER_INTERVAL, *last)
    }
    getters = [(column, attrgetter(name)) for name, column in columns.items() if not name.startswith("ci_")]
    for first in range(0, len(results), _CHUNK):
        chunk = results[first : first + _CHUNK]
        for column, getter in getters:
            column += map(getter, chunk)
    each = zip(results, columns["stderr"], strict=True)
    intervals = [None if stderr is None else result.confidence_interval(confidence) for result, stderr in each]
    for side, name in enumerate(("ci_low", "ci_high")):
        columns[name] = [interval and interval[side] for interval in intervals]
    return columns


def own_columns(results: Sequence[Result], confidence: float) -> dict[str, list[Any]]:
    """With columns for the implied vol and each table of derivatives, where any result has them."""
    optional = ("warnings", "error", "implied_vol", *TABLES)
    columns = attribute_columns(results, confidence, *optional)
    held = {name: columns.pop(name) for name in optional}

    def spread(table: str, prefix: str, names: Collection[str]) -> dict[str, list[Any]]:
        return {
            prefix + name + suffix: [own.get(name) if own else None for own in held[table + suffix]]
            for suffix in ("", "_stderr")
            for name in names
        }

    columns |= spread("greeks", "", GREEK_NAMES * any(held["greeks"]))
    columns |= {"warnings": list(map("; ".join, held["warnings"])), "error": held["error"]}
    if any(held["implied_vol"]):
        columns["implied_vol"] = held["implied_vol"]
    columns |= spread("sensitivities", "d_", dict.fromkeys(chain.from_iterable(filter(None, held["sensitivities"]))))
    return columns | {name: held[name] for name in ("cross_gammas", "cross_gammas_stderr") * any(held["cross_gammas"])}


def carried_columns(results: Sequence[Result], taken: Container[str]) -> dict[str, list[Any]]:
    """The columns carried from the book. A name that is taken gets the prefix `book_`."""
    columns: dict[str, list[Any]] = {}
    for name in dict.fromkeys(chain.from_iterable(map(attrgetter("extra"), results))):
        heading = name
        while heading in taken or heading in columns:
            heading = f"book_{heading}"
        columns[heading] = [result.extra.get(name) for result in results]
    return columns


def with_bias_carried(results: Iterable[Result]) -> list[Result]:
    """It then comes last, so that every other column keeps its place."""
    return [
        amended(
            each,
            extra={"book_" * (name == "bias") + name: cell for name, cell in each.extra.items()} | {"bias": each.bias},
        )
        for each in results
    ]


def flat_columns(results: Sequence[Result], confidence: float) -> dict[str, list[Any]]:
    columns = own_columns(results, confidence)
    return columns | carried_columns(results, columns)
