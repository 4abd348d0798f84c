"""The scenarios of a report: every rung of a ladder, and every row of a file."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gpupricer.book.market import as_records, reading_the
from gpupricer.book.reading.cells import Dialect, is_absent
from gpupricer.book.reading.numerals import Numerals
from gpupricer.book.reading.reader import ReadOptions
from gpupricer.book.reading.sources import load
from gpupricer.book.reading.tables import Covered, Table, Unusable, is_filled
from gpupricer.book.shocks import (
    MAX_SCENARIOS,
    Shocks,
    Target,
    check_targets,
    read_ladder,
    read_shock,
    target_of,
    to_target,
)
from gpupricer.errors import InputError
from gpupricer.spec import shown

# The headings of a column that names the scenarios. Pandas writes an index with none.
_NAME = re.compile(r"scenario|name|id|date|day|label|description|(note|remark|comment)s?|unnamed: 0", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|average|mean", re.IGNORECASE)
# That is hours of work even by formula.
_MOST_VALUATIONS = 10**8


class Scenario(NamedTuple):
    name: str | None
    shocks: Shocks


class Scenarios:
    def __init__(self, shocks: Any, source: Any, options: ReadOptions) -> None:
        self.ladder = {} if shocks is None else read_ladder(shocks, options.dialect)
        self.rungs = math.prod(map(len, self.ladder.values())) if self.ladder else 0
        _check_count(self.rungs)
        self.listed = [] if source is None else _read(source, options, self.rungs)

    def all(self) -> list[Scenario]:
        rungs = itertools.product(*self.ladder.values()) if self.ladder else ()
        return [*(Scenario(None, dict(zip(self.ladder, rung, strict=True))) for rung in rungs), *self.listed]

    def check(self, underlyings: Collection[str], trades: int) -> None:
        if (count := self.rungs + len(self.listed)) * trades > _MOST_VALUATIONS:
            raise InputError(
                f"{trades:,} trades in {count:,} scenarios are over the limit of {_MOST_VALUATIONS:,} valuations: "
                "give fewer scenarios, or split the book"
            )
        check_targets({*self.ladder}.union(*(scenario.shocks for scenario in self.listed)), underlyings)


def _check_count(count: int) -> None:
    if count > MAX_SCENARIOS:
        raise InputError(f"there are {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}: give fewer")


def _meaning(heading: str) -> str | None:
    return heading if target_of(heading) or _NAME.fullmatch(heading.strip()) else None


def _with_index_named(source: Any) -> Any:
    """A pandas index of dates or words names the scenarios, and only a named index is read as a column."""
    is_unnamed = hasattr(type(source), "rename_axis") and list(source.index.names) == [None]
    return source.rename_axis("scenario") if is_unnamed and source.index.dtype.kind not in "iu" else source


def _read(source: Any, options: ReadOptions, others: int) -> list[Scenario]:
    with reading_the("scenario file"):
        try:
            tables, _ = load(as_records(_with_index_named(source), "scenario"), _meaning, options.encoding, None)
        except InputError as error:
            if "header row" not in str(error):
                raise
            raise InputError("the book has no header row: give one such as date, ACME.spot, ACME.vol, rate") from None
        _check_count(others + sum(len(table.places) for table in tables))
        if found := [scenario for table in tables for scenario in _scenarios_in(table, options.decimal)]:
            return found
        raise InputError("the book has no scenario: give a row for each")


def _scenarios_in(table: Table, decimal: str | None) -> Iterator[Scenario]:
    columns, labels = _sorted_columns(table)
    dialect = Dialect(Numerals.settle(decimal, columns.values(), table.point_presumed))
    for row, place in enumerate(table.places):
        parts = (str(column[row]).strip().removesuffix(" 00:00:00") for column in labels if is_filled(column[row]))
        name, cells = " ".join(parts), {target: column[row] for target, column in columns.items()}
        try:
            if not (shocks := _shocks_in(cells, dialect)) and table.has_header:
                raise InputError("it has no shock: remove it, or write 0 if nothing moved")
            if _SUMMARY.fullmatch(name):
                raise InputError(f"{shown(name)} looks like no scenario: remove it, or name it otherwise")
        except InputError as error:
            raise InputError(f"row {place}: {error}") from None
        yield Scenario(name or f"row {place}", shocks)


def _shocks_in(cells: Mapping[Target, Any], dialect: Dialect) -> Shocks:
    """An empty cell is no move, but n/a is a move that is not known."""
    for cell in cells.values():
        if isinstance(cell, Unusable | Covered):
            raise InputError(cell.reason)
    given = {
        target: cell for target, cell in cells.items() if (cell.strip() if type(cell) is str else not is_absent(cell))
    }
    return {target: read_shock(target, cell, dialect) for target, cell in given.items()}


def _sorted_columns(table: Table) -> tuple[Mapping[Target, Sequence[Any]], list[Sequence[Any]]]:
    """Those of shocks, and those that name a scenario."""
    columns, labels = {}, []
    for number, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        is_label = _NAME.fullmatch(heading) or heading in table.index_headings or not (heading or number)
        if is_label and not target_of(heading):
            labels.append(cells)
        elif not heading and any(map(is_filled, cells)):
            raise InputError(f"column {number + 1} has no heading: give it one such as ACME.spot")
        elif heading:
            if (target := to_target(heading)) in columns:
                raise InputError(f"the book has two columns for {target}: remove one")
            columns[target] = cells
    if table.places and not columns:
        raise InputError("the book has no shock: give columns such as ACME.spot, ACME.vol and rate")
    return columns, labels
