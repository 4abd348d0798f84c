"""Results as a table, or as several under one another where one would be wider than the terminal."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from gpupricer.book.writing.carried import as_text
from gpupricer.cli.notes import footnotes
from gpupricer.cli.table import Column, panels, shortened, side_by_side, span
from gpupricer.result import GREEK_NAMES, Result, to_error_digits, with_error

# Every row is padded to its column's longest text, so one huge cell would be paid for in each.
_LONGEST_TEXT = 200
# A user's text is never shortened to less than this, which holds any float.
_SHORTEST_TEXT = 24
_GREEK_DIGITS = 6
# How far above its diagonal each symmetric matrix is shown from.
_MATRICES = {"d_correlation": 1, "cross_gammas": 0}
# Rho and theta are not by asset, so a table of them alone needs no such lines.
_EMPTY_ASSET_LINE = re.compile(r"^  asset [0-9]+\n", re.MULTILINE)


def results_table(results: Sequence[Result], confidence: float, width: int | None) -> str:
    """Each figure has the digits that its error bar supports. Warnings and errors are numbered notes below."""
    if not results:
        return "no trades\n"
    room = width or math.inf
    marks, footer = footnotes(results, width)
    notes, prices = Column("notes", marks), _prices(results, confidence)
    method, _, paths, _ = how = _how_priced(results)
    ids = _texts("id", [result.id for result in results])
    kept = [
        _texts(name, [result.extra.get(name) for result in results])
        for name in dict.fromkeys(name for result in results for name in result.extra)
    ]
    if width and span([ids, *kept, *prices, *how, notes]) > width:
        ids = ids.narrowed(max(width - span([*prices, notes]) - 2, width // 3, _SHORTEST_TEXT))
        kept = [column.narrowed(max(width - ids.width - 2, _SHORTEST_TEXT)) for column in kept]
    greeks, assets = _greeks(results)

    if any(result.sensitivities or result.cross_gammas for result in results):
        entries = _entries(results, _labels(ids, [*kept, method, paths], room / 2))
        footer = "\n".join(filter(None, [entries, footer]))

    if any(result.cash_flows for result in results):
        footer = "\n".join(filter(None, [_cash_flows(results, _labels(ids, kept, room / 2)), footer]))

    whole = [ids, *kept, *prices, *greeks, *how, notes]
    if not any(assets) and span(whole) <= room:
        return "\n".join(filter(None, [side_by_side(whole), footer]))

    labels = _labels(ids, [*kept, method, paths], room / 2)
    kept, how = ([column for column in group if column not in labels] for group in (kept, how))
    # The first table has the prices and their notes, and with them whatever else fits.
    first, later = [*prices, notes], []
    for group, place in ((kept, 0), (how, -1)):
        if span([*labels, *first, *group]) <= room:
            first[place:place] = group
        else:
            later.append(group)
    tables = [[*labels, *table] for table in panels(labels, [first], room)]
    greek_labels = _with_asset_lines(labels, assets)
    tables += [[*greek_labels, *table] for table in panels(greek_labels, [greeks[:3], greeks[3:]], room)]
    tables += [[*labels, *table] for table in panels(labels, later, room)]
    return "\n".join(filter(None, [*(_EMPTY_ASSET_LINE.sub("", side_by_side(table)) for table in tables), footer]))


def _labels(ids: Column, candidates: Iterable[Column], room: float) -> list[Column]:
    """What begins each table: the id and, where rows share one, what tells them apart, such as a swept field."""
    labels, distinct = [ids], len(set(ids.texts[1:]))
    for column in candidates:
        if distinct < len(ids.texts) - 1 and span([*labels, column]) <= room:
            count = len(set(zip(*(each.texts[1:] for each in (*labels, column)), strict=True)))
            labels += [column] if count > distinct else []
            distinct = count
    return labels


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple) and all(isinstance(part, float | int | str) for part in value):
        return "|".join(map(_plain, value))
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else as_text(value)


def _texts(heading: str, values: Iterable[Any]) -> Column:
    texts = (value if type(value) is str else _plain(value) for value in (heading, *values))
    heading, *cells = (text if len(text) <= _LONGEST_TEXT else shortened(text, _LONGEST_TEXT) for text in texts)
    return Column(heading, cells)


def _column(heading: str, results: Sequence[Result], text: Callable[[Any], str], to_the_right: bool = True) -> Column:
    return Column(heading, ["" if result.price is None else text(result) for result in results], to_the_right)


def _prices(results: Sequence[Result], confidence: float) -> list[Column]:
    def interval(result: Result) -> str:
        return " to ".join(to_error_digits(end, result.stderr) for end in result.confidence_interval(confidence) or ())

    prices = ["failed" if result.price is None else to_error_digits(result.price, result.stderr) for result in results]
    return [
        Column("price", prices, to_the_right=True),
        _column(
            "stderr", results, lambda each: "" if each.stderr is None else to_error_digits(each.stderr, each.stderr)
        ),
        _column(f"{100 * confidence:g}% interval", results, interval),
        _column("bias", results, lambda result: f"{result.bias:.1g}" if _is_biased(result) else ""),
        _estimates("upper bound", [(result.upper_bound, result.upper_stderr) for result in results]),
        _estimates("implied vol", [(result.implied_vol, None) for result in results], _GREEK_DIGITS),
        _estimates("solved", [(result.solved, result.solved_stderr) for result in results], _GREEK_DIGITS),
        _estimates("expected life", [(each.expected_life, each.expected_life_stderr or None) for each in results], 4),
    ]


def _is_biased(result: Result) -> bool:
    return (result.bias or 0.0) > (result.stderr or 0.0)


def _how_priced(results: Sequence[Result]) -> list[Column]:
    return [
        _column("method", results, lambda result: result.method, to_the_right=False),
        _column(
            "backend", results, lambda result: result.backend + (" fused" if result.fused else ""), to_the_right=False
        ),
        _column("paths", results, lambda result: f"{result.paths:,}" if result.paths else ""),
        _column("seconds", results, lambda result: f"{result.seconds:.3f}"),
    ]


def _estimates(heading: str, estimates: Iterable[tuple[float | None, float | None]], digits: int = 9) -> Column:
    """Values, each with its standard error if it has one."""
    cells = ["" if value is None else with_error(value, stderr, digits) for value, stderr in estimates]
    return Column(heading, cells, to_the_right=True)


def _greeks(results: Sequence[Result]) -> tuple[list[Column], list[int]]:
    """The columns, and how many lines each result has below its own: one for each asset, if it has several."""
    if not any(result.greeks for result in results):
        return [], []
    assets = [
        max((len(value) for value in (result.greeks or {}).values() if isinstance(value, list)), default=0)
        for result in results
    ]

    def lines(tables: Iterable[Any], name: str) -> Iterable[float | None]:
        for table, count in zip(tables, assets, strict=True):
            value = table and table.get(name)
            yield from [None, *value] if isinstance(value, list) else [value, *[None] * count]

    values, errors = [result.greeks for result in results], [result.greeks_stderr for result in results]
    columns = [
        _estimates(name, zip(lines(values, name), lines(errors, name), strict=True), _GREEK_DIGITS)
        for name in GREEK_NAMES
    ]
    return columns, assets


def _entries(results: Sequence[Result], labels: list[Column]) -> str:
    """A line for each sensitivity and cross gamma. A symmetric matrix shows its upper half."""

    def lines(name: str, value: Any, error: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
        if isinstance(value, list):
            for number, part in enumerate(value):
                yield from lines(name, part, error and error[number], (*place, number))
        elif value is not None and (name not in _MATRICES or not place or place[0] + _MATRICES[name] <= place[1]):
            yield name + "".join(f"[{number}]" for number in place), (value, error)

    found = []
    for row, result in enumerate(results, 1):
        errors = result.sensitivities_stderr or {}
        tables = [(f"d_{name}", value, errors.get(name)) for name, value in (result.sensitivities or {}).items()]
        if result.cross_gammas:
            tables.append(("cross_gammas", result.cross_gammas, result.cross_gammas_stderr))
        found += [(row, *line) for table in tables for line in lines(*table)]
    if not found:
        return ""
    rows, names, estimates = zip(*found, strict=True)
    columns = [Column("derivative", list(names)), _estimates("value", estimates, _GREEK_DIGITS)]
    return side_by_side([*_repeated(labels, rows), *columns])


def _cash_flows(results: Sequence[Result], labels: list[Column]) -> str:
    each = [(row, flow) for row, result in enumerate(results, 1) for flow in result.cash_flows or ()]
    rows, flows = zip(*each, strict=True)
    columns = [
        Column("paid on", [str(flow["date"] or "") for flow in flows]),
        Column("years", [f"{flow['time']:.4f}" for flow in flows], to_the_right=True),
        _estimates(
            "expected amount", [(flow["amount"], flow["amount_stderr"] or None) for flow in flows], _GREEK_DIGITS
        ),
        Column("chance of ending", [f"{flow['end_probability']:.1%}" for flow in flows], to_the_right=True),
    ]
    return side_by_side([*_repeated(labels, rows), *columns])


def _repeated(labels: list[Column], rows: Sequence[int]) -> list[Column]:
    """The labels of these rows, which count from 1."""
    return [Column(each.texts[0], [each.texts[row] for row in rows], each.to_the_right) for each in labels]


def _with_asset_lines(labels: list[Column], assets: list[int]) -> list[Column]:
    """Assets are counted from 0, as in `spots[0]` and `--vary spot[0]=`."""
    if not any(assets):
        return labels
    spread = []
    for column in labels:
        heading, *cells = column.texts
        lines = []
        for cell, count in zip(cells, assets, strict=True):
            lines += [cell, *(f"  asset {asset}" if column is labels[0] else "" for asset in range(count))]
        spread.append(Column(heading, lines, column.to_the_right))
    return spread
