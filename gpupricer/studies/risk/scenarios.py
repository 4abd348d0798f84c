"""The scenarios of a report: every rung of a ladder, and every row of a file."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import Dialect, is_absent
from gpupricer.book.reading.columns import Column
from gpupricer.book.reading.files import FileKind, as_records, open_file, reading_the
from gpupricer.book.reading.headings import Meaning
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.tables import Covered, Table, Unusable, is_filled
from gpupricer.book.shocks import (
    MAX_SCENARIOS,
    SHOCKED,
    Shocks,
    Target,
    check_targets,
    meaning_of_shock,
    read_ladder,
    read_shock,
    to_target,
    unit_warning,
)
from gpupricer.dates.reading import looks_like_date
from gpupricer.errors import InputError, shown

# The headings of a column that names the scenarios. Pandas writes an index with none.
_NAME = re.compile(
    r"(scenario[ _]?)?(|name|id|date|day|label|description)|(note|remark|comment)s?|unnamed: 0", re.IGNORECASE
)
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|average|mean", re.IGNORECASE)
# That is hours of work even by formula.
_MOST_VALUATIONS = 10**8
_MOST_WARNINGS = 5


class Scenario(NamedTuple):
    name: str | None
    shocks: Shocks


class Scenarios:
    def __init__(self, shocks: Any, source: Any, options: ReadOptions) -> None:
        self.ladder = {} if shocks is None else read_ladder(shocks, options.dialect)
        self.rungs = math.prod(map(len, self.ladder.values())) if self.ladder else 0
        _check_count(self.rungs)
        self.listed, notes = ([], []) if source is None else _read(source, options, self.rungs)
        by_target, is_history = defaultdict(list), all(looks_like_date(each.name or "") for each in self.listed)
        for target, size in (pair for scenario in self.listed for pair in scenario.shocks.items()):
            by_target[target].append(size)
        of_units = [unit_warning(*pair, is_history) for pair in by_target.items()]
        of_units += [unit_warning(*pair) for pair in self.ladder.items()]
        self.warnings = [*notes, *[warning for warning in of_units if warning][:_MOST_WARNINGS]]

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


def _meaning(heading: str) -> Meaning | None:
    return meaning_of_shock(heading) or (Meaning(heading) if heading and _NAME.fullmatch(heading.strip()) else None)


_FILE = FileKind(
    "scenario file", ("scenarios",), meaning_of=_meaning, header="one such as date, ACME.spot, ACME.vol, rate"
)


def _with_index_named(source: Any) -> Any:
    """A pandas index of dates or words names the scenarios, and only a named index is read as a column."""
    is_unnamed = hasattr(type(source), "rename_axis") and list(source.index.names) == [None]
    return source.rename_axis("scenario") if is_unnamed and source.index.dtype.kind not in "iu" else source


def _read(source: Any, options: ReadOptions, others: int) -> tuple[list[Scenario], list[str]]:
    """And any warnings."""
    with reading_the(_FILE.name):
        tables = open_file(as_records(_with_index_named(source), "scenario"), _FILE, options).tables
        _check_count(others + sum(len(table.places) for table in tables))
        if not (found := [scenario for table in tables for scenario in _scenarios_in(table, options)]):
            raise InputError("the book has no scenario: give a row for each")
    hidden = {text for table in tables for place, text in table.warnings.items() if place in table.places}
    return found, [
        f"in the scenario file, {text.replace('trade', 'scenario')}" for text in sorted(hidden)[:_MOST_WARNINGS]
    ]


def _scenarios_in(table: Table, options: ReadOptions) -> Iterator[Scenario]:
    columns, labels = _sorted_columns(table, options)
    numerals = options.numerals_of([column.cells for column in columns.values()], table.point_presumed)
    dialect = options.dialect_of(numerals)
    for row, place in enumerate(table.places):
        parts = (str(column[row]).strip().removesuffix(" 00:00:00") for column in labels if is_filled(column[row]))
        name = " ".join(parts)
        try:
            if not (shocks := dict(_shocks_in(columns, row, dialect))) and table.has_header:
                raise InputError("it has no shock: remove it, or write 0 if nothing moved")
            if _SUMMARY.fullmatch(name):
                raise InputError(f"{shown(name)} looks like no scenario: remove it, or name it otherwise")
        except InputError as error:
            raise InputError(f"row {place}: {error}") from None
        yield Scenario(name or f"row {place}", shocks)


def _shocks_in(columns: Mapping[Target, Column], row: int, dialect: Dialect) -> Iterator[tuple[Target, float]]:
    """An empty cell is no move, but n/a is a move that is not known."""
    for target, (_, cells, unit) in columns.items():
        if isinstance(cell := cells[row], Unusable | Covered):
            raise InputError(cell.reason)
        if cell.strip() if type(cell) is str else not is_absent(cell):
            yield target, read_shock(target, cell, dialect, unit)


def _sorted_columns(table: Table, options: ReadOptions) -> tuple[Mapping[Target, Column], list[Sequence[Any]]]:
    """Those of shocks, and those that name a scenario, as a kept one does."""
    columns, labels, kept = {}, [], options.kept_among(table.headings)
    for number, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        meaning = _FILE.meaning(heading, options)
        # Before these could be shocked, a kept column may have had such a heading.
        is_label = (
            meaning and heading in kept and meaning.field.rpartition(".")[2] in ("dividend", "correlation", "time")
        )
        if meaning and not (_NAME.fullmatch(meaning.field) or is_label):
            if (target := to_target(meaning.field)) in columns:
                raise InputError(f"the book has two columns for {target}: remove one")
            columns[target] = Column(heading, cells, meaning.unit)
        elif meaning or heading in kept or heading in table.index_headings or not (heading or number):
            labels.append(cells)
        elif heading:
            raise InputError(f"{shown(heading)} cannot be shocked: head it {SHOCKED}, or as in ACME.spot")
        elif any(map(is_filled, cells)):
            raise InputError(f"column {number + 1} has no heading: give it one such as ACME.spot")
    if table.places and not columns:
        raise InputError("the book has no shock: give columns such as ACME.spot, ACME.vol and rate")
    return columns, labels
