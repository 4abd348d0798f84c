"""Results as named columns, which every format of output starts from."""

from collections.abc import Container, Iterable, Sequence
from operator import attrgetter
from typing import Any

from gpupricer.result import GREEK_NAMES, Result

_BEFORE_INTERVAL = ("id", "price", "stderr")
_WHAT_RAN = ("method", "backend", "fused", "paths", "seed", "seconds")
_AFTER_INTERVAL = (*_WHAT_RAN, "variance_reduction", "upper_bound", "upper_stderr")
NEVER_TEXT = frozenset({"price", "stderr", "ci_low", "ci_high", "implied_vol", *_AFTER_INTERVAL})


def attribute_columns(results: Sequence[Result], confidence: float, *last: str) -> dict[str, list[Any]]:
    intervals = [None if result.stderr is None else result.confidence_interval(confidence) for result in results]

    def attributes(names: Iterable[str]) -> dict[str, list[Any]]:
        return {name: list(map(attrgetter(name), results)) for name in names}

    ends = {
        name: [interval and interval[side] for interval in intervals] for side, name in enumerate(("ci_low", "ci_high"))
    }
    return attributes(_BEFORE_INTERVAL) | ends | attributes((*_AFTER_INTERVAL, *last))


def own_columns(results: Sequence[Result], confidence: float) -> dict[str, list[Any]]:
    """With columns for the implied vol and each table of derivatives, where any result has them."""
    columns = attribute_columns(results, confidence)
    for attribute, suffix in (("greeks", ""), ("greeks_stderr", "_stderr")) * any(result.greeks for result in results):
        tables = [getattr(result, attribute) or {} for result in results]
        columns |= {name + suffix: [table.get(name) for table in tables] for name in GREEK_NAMES}
    columns["warnings"] = ["; ".join(result.warnings) for result in results]
    columns["error"] = [result.error for result in results]
    if any(vols := [result.implied_vol for result in results]):
        columns["implied_vol"] = vols
    fields = dict.fromkeys(name for result in results for name in result.sensitivities or ())
    for suffix in ("", "_stderr"):
        tables = [getattr(result, f"sensitivities{suffix}") or {} for result in results]
        columns |= {f"d_{name}{suffix}": [table.get(name) for table in tables] for name in fields}
    for name in ("cross_gammas", "cross_gammas_stderr") * any(result.cross_gammas for result in results):
        columns[name] = list(map(attrgetter(name), results))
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
