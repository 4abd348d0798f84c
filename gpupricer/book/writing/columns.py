"""Results as named columns, which every format of output starts from."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from gpupricer.result import GREEK_NAMES, Result, Results

_BEFORE_INTERVAL = ("id", "price", "stderr")
_WHAT_RAN = ("method", "backend", "fused", "paths", "seed", "seconds")
_AFTER_INTERVAL = (*_WHAT_RAN, "variance_reduction", "upper_bound", "upper_stderr")
SOLVED, CASH_FLOWS = ("solved", "solved_stderr"), ("expected_life", "expected_life_stderr", "cash_flows")


def attribute_columns(results: Results, confidence: float, *last: str) -> dict[str, list[Any]]:
    prices, freedom = results.column("price"), results.column("degrees_of_freedom")
    low: list[float | None] = [None] * len(results)
    high = low.copy()
    for at, stderr in enumerate(results.column("stderr")):
        if stderr is not None:
            sampled = Result(price=prices[at], stderr=stderr, degrees_of_freedom=freedom[at])
            low[at], high[at] = sampled.confidence_interval(confidence) or (None, None)
    before = {name: results.column(name) for name in _BEFORE_INTERVAL}
    after = {name: results.column(name) for name in (*_AFTER_INTERVAL, *last)}
    return before | {"ci_low": low, "ci_high": high} | after


def own_columns(results: Results, confidence: float) -> dict[str, list[Any]]:
    """With columns for the implied vol, each table of derivatives and the like, where any result has them."""

    def spread(table: str, prefix: str, names: Collection[str]) -> dict[str, list[Any]]:
        return {
            prefix + name + suffix: [own.get(name) if own else None for own in results.column(table + suffix)]
            for suffix in ("", "_stderr")
            for name in names
        }

    columns = attribute_columns(results, confidence)
    if any(results.column("greeks")):
        columns |= spread("greeks", "", GREEK_NAMES)
    columns |= {"warnings": list(map("; ".join, results.column("warnings"))), "error": results.column("error")}
    if any(vols := results.column("implied_vol")):
        columns["implied_vol"] = vols
    columns |= spread("sensitivities", "d_", _names_in(results.column("sensitivities")))
    if any(results.column("cross_gammas")):
        columns |= {name: results.column(name) for name in ("cross_gammas", "cross_gammas_stderr")}
    for names in (SOLVED, CASH_FLOWS):
        if results.column(names[0]).count(None) < len(results):
            columns |= {name: results.column(name) for name in names}
    return columns


def _names_in(tables: Iterable[Mapping[str, Any] | None]) -> Collection[str]:
    return dict.fromkeys(chain.from_iterable(filter(None, tables)))


def carried_columns(extras: Sequence[Mapping[str, Any]], taken: Container[str]) -> dict[str, list[Any]]:
    """The columns carried from the book. A name that is taken gets the prefix `book_`."""
    columns: dict[str, list[Any]] = {}
    for name in _names_in(extras):
        heading = name
        while heading in taken or heading in columns:
            heading = f"book_{heading}"
        columns[heading] = [extra.get(name) for extra in extras]
    return columns


def with_bias_carried(results: Results) -> Results:
    """It then comes last, so that every other column keeps its place."""
    extras = [
        {"book_bias" if name == "bias" else name: cell for name, cell in extra.items()} | {"bias": bias}
        for extra, bias in zip(results.column("extra"), results.column("bias"), strict=True)
    ]
    return results.replace(extra=extras)


def flat_columns(results: Results, confidence: float) -> dict[str, list[Any]]:
    columns = own_columns(results, confidence)
    return columns | carried_columns(results.column("extra"), columns)
