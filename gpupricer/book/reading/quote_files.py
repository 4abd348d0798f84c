"""Reads a file of implied vols: a grid of expiries and strikes, or a list with a row for each quote."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import Dialect, Percentage, is_absent, read_value
from gpupricer.book.reading.columns import Column
from gpupricer.book.reading.files import FileKind, Opened, open_file, with_sheet
from gpupricer.book.reading.headings import Meaning, guess_field, letters, meaning_of
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.tables import Covered, Table, Unusable
from gpupricer.book.reading.titles import read_titles
from gpupricer.book.vocabulary import FIELDS
from gpupricer.dates.reading import looks_like_date, read_tenor
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, shown
from gpupricer.field_types import MAX_VOL, WithUnit

_NAMES_FILE = re.compile(r"\.(csv|tsv|xlsx(:[^|]+)?)\s*$", re.IGNORECASE)
# What a heading may call the expiries, the strikes or the vols, besides what a book may.
_PLURALS = dict.fromkeys(("time", "times", "expiries", "maturities", "years"), "maturity")
_PLURALS |= {"strikes": "strike", "vols": "vol", "midvol": "vol", "midiv": "vol"}
_MONEYNESS = re.compile(r"(?:(?:spot)?moneyness|ks|relativestrike|strike(?=%|pct))(%|pct)?(?:(?:of)?spot)?")
_CORNER = "write expiry, strike or moneyness in its top left cell, for whichever the first column holds"
# Each part of a quote, and the columns that may give it. The first that a file has is used.
_PARTS = {"time": ("expiry", "maturity"), "strike": ("strike", "moneyness"), "vol": ("vol",)}
_ABOUT = ("underlying", "valuation_date", "spot")
# Whole expiries that reach this are more likely months, and shares of the spot past this are percentages.
_MANY_YEARS, _LARGEST_SHARE = 12, 5


@dataclass(frozen=True, eq=False)
class QuotedVols:
    """A file's vols by expiry and strike, which become a surface once a trade's date and spot are known."""

    name: str
    # By underlying, or under None where the file names none.
    vols: Mapping[str | None, Mapping[tuple[Any, float], float]]
    spots: Mapping[str | None, float | None]
    is_by_moneyness: bool
    date: datetime.date | None
    warnings: Sequence[str]


class _Quote(NamedTuple):
    time: Any
    strike: Any
    vol: Any
    # Its position in the table.
    row: int


def _axis(text: str) -> Meaning | None:
    if found := _MONEYNESS.fullmatch(letters(text)):
        return Meaning("moneyness", "%" if found[1] else "")
    return Meaning(_PLURALS[letters(text)]) if letters(text) in _PLURALS else meaning_of(text)


def _axes(heading: str) -> list[Meaning | None]:
    """A grid's corner may name both axes, as in expiry/strike, and then the first is that of the rows."""
    return [whole] if (whole := _axis(heading)) else [_axis(part) for part in re.split(r"[\\/]", heading, maxsplit=1)]


def part_of_quote(heading: str) -> Meaning | None:
    # A grid's whole header, split on the wrong delimiter, is none.
    meaning = None if re.search(r"[,;\t|]\s*[0-9]", heading) else _axes(heading)[0]
    return meaning if meaning and any(meaning.field in fields for fields in _PARTS.values()) else None


_SURFACE = FileKind(
    "surface",
    ("surface", "vols"),
    meaning_of=part_of_quote,
    header=f"the headings expiry, strike and vol, or for a grid {_CORNER}",
)


def read_quotes(
    source: Any, options: ReadOptions, sheet: str | None = None, opened: Opened | None = None
) -> QuotedVols:
    """`opened` is the source, if it is open already."""
    name = f"the surface {str(source)!r}" if isinstance(source, str | Path) else "the surface"
    try:
        table, *others = (opened or open_file(source, _SURFACE, options, sheet)).tables
        if others:
            raise InputError("it holds several tables: give each surface a file or a sheet of its own")
        return _QuoteTable(table, options).read(name)
    except InputError as error:
        reason = str(error).replace("the book", "the file").replace("each trade", "each quote")
        raise InputError(f"{name} cannot be read: {reason}") from None


class _QuoteTable:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._columns: dict[str, Column] = {}
        # Of each part of a quote.
        self._meanings: dict[str, Meaning] = {}
        self._others: list[Column] = []
        for heading, cells in zip(table.headings, table.columns, strict=True):
            if not (heading or all(map(is_absent, cells)) or self._is_row_numbers(cells)):
                raise InputError(f"a column has no heading: name it, or for a grid {_CORNER}")
            if heading:
                self._sort(Column(heading, cells))

    def _is_row_numbers(self, cells: Sequence[Any]) -> bool:
        return list(map(str, cells)) == list(map(str, range(len(cells))))

    def _sort(self, column: Column) -> None:
        heading, renamed = column.heading, self._options.renamed
        meaning = _SURFACE.meaning(heading, self._options) or meaning_of(renamed(heading) or heading)
        if not meaning or not (meaning.field in _ABOUT or part_of_quote(meaning.field)):
            self._others.append(column)
        elif (earlier := self._columns.get(meaning.field)) and bool(renamed(earlier.heading)) == bool(renamed(heading)):
            raise InputError(
                f"{shown(earlier.heading)} and {shown(heading)} both give the {meaning.field}: "
                f'remove one, or choose, as in --rename "{heading}={meaning}" (rename=)'
            )
        elif not earlier or renamed(heading):
            self._columns[meaning.field] = column._replace(unit=meaning.unit)

    def _cells(self) -> list[_Quote]:
        """The quotes as they are written. The columns that give them are taken out of those that are left."""
        kept, parts = self._options.kept_among(self._table.headings), {}
        self._others = [column for column in self._others if column.heading not in kept]
        for part, fields in _PARTS.items():
            if field := next((field for field in fields if field in self._columns), None):
                parts[part] = self._columns.pop(field)
                self._meanings[part] = Meaning(field, parts[part].unit)
        if len(parts) == len(_PARTS):
            return list(map(_Quote, *(column.cells for column in parts.values()), range(len(self._table.places))))
        if parts.keys() in ({"time"}, {"strike"}):
            return list(self._of_grid(*parts.popitem()))
        lacking = next(part for part in _PARTS if part not in parts).replace("time", "expiry")
        likely = [each.heading for each in self._others if guess_field(each.heading) == lacking] or ["HEADING"]
        raise InputError(
            f'it has no column for the {lacking}: name one, as in --rename "{likely[0]}={lacking}" (rename=)'
        )

    def _of_grid(self, down: str, labels: Column) -> Iterator[_Quote]:
        columns, self._others, across = self._others, [], "strike" if down == "time" else "time"
        corner = self._options.renamed(labels.heading) or labels.heading
        if re.search("delta|log|forward|fwd", corner, re.IGNORECASE):
            raise InputError(f"{shown(corner)} does not name expiries and strikes: work out the strikes as prices")
        named = (each for each in _axes(corner)[1:] if each and each.field in _PARTS[across])
        self._meanings |= {across: next(named, Meaning(_PARTS[across][0])), "vol": Meaning("vol")}
        if down == "time" and any(looks_like_date(each.heading) or read_tenor(each.heading, float) for each in columns):
            raise InputError(f"its headings are expiries or deltas, and not strikes: {_CORNER}")
        for heading, cells, _ in columns:
            for row, (label, cell) in enumerate(zip(labels.cells, cells, strict=True)):
                yield _Quote(label, heading, cell, row) if down == "time" else _Quote(heading, label, cell, row)

    def read(self, name: str) -> QuotedVols:
        written = [quote for quote in self._cells() if type(quote.vol) is Covered or not is_absent(quote.vol)]
        if not written:
            raise InputError("it has no quote: give at least one")
        title_date, warnings = read_titles(self._table.titles, FIELDS.keys() - {"valuation_date"})
        about = [self._columns.pop(field, Column(field, [None] * len(self._table.places))).cells for field in _ABOUT]
        times, strikes, vols, _ = zip(*written, strict=True)
        dates = [*about[1], title_date]
        numerals = self._options.numerals_of([times, strikes, vols], self._table.point_presumed)
        dialect = self._options.dialect_of(numerals, [times, dates])
        in_percent = {isinstance(each, Percentage) or str(each).strip().endswith("%") for each in strikes}
        if len(in_percent) > 1:
            raise InputError("its strikes mix prices and percentages: write them all one way")
        is_by_moneyness = self._meanings["strike"].field == "moneyness" or any(in_percent)
        quotes, of_units = _in_likely_units(
            [self._read(each, dialect, is_by_moneyness) for each in written], is_by_moneyness
        )

        names = [_value("underlying", cell, dialect) for cell in about[0]]
        by_name: dict[str | None, dict[tuple[Any, float], float]] = {}
        for time, strike, vol, row in quotes:
            if by_name.setdefault(names[row], {}).setdefault((time, strike), vol) != vol:
                place = self._table.places[row]
                raise InputError(
                    f"row {place} quotes expiry {time} and strike {strike:g} again, differently: remove one"
                )
        try:
            days = {_value("valuation_date", cell, dialect) for cell in dates} - {None}
        except InputError as error:  # A trade may have a date of its own, or need none.
            days, warnings = set(), [*warnings, f"the date is not used, since {error}"]
        if len(days) > 1:
            raise InputError("it has several valuation dates: keep one day's quotes")
        if unused := [shown(each.heading) for each in (*self._others, *self._columns.values())]:
            warnings.append(f"{', '.join(unused)} played no part: if that is right, say so with --keep (keep=)")
        spots = {each: _value("spot", cell, dialect) for each, cell in zip(names, about[2], strict=True)}
        said = [f"in {name}, {warning}" for warning in (*warnings, *of_units)]
        return QuotedVols(name, by_name, spots, is_by_moneyness, next(iter(days), None), said)

    def _read(self, quote: _Quote, dialect: Dialect, is_by_moneyness: bool) -> _Quote:
        # A share of the spot is written as a weight is.
        names = "maturity", "weights" if is_by_moneyness else "strike", "vol"
        try:
            each = zip(names, quote, (self._meanings[part].unit for part in _PARTS), strict=False)
            values = [_value(name, cell, dialect, unit) for name, cell, unit in each]
            for part, cell, value in zip(_PARTS, quote, values, strict=False):
                if isinstance(value, bool) or not isinstance(value, float | int | datetime.date):
                    raise InputError(f"{part} = {shown(cell)} is not a single number: give one")
        except InputError as error:
            place = (
                f"row {self._table.places[quote.row]}, at expiry {shown(quote.time)} and strike {shown(quote.strike)}"
            )
            raise InputError(f"in {place}, {str(error).replace('weights', 'moneyness')}") from None
        return _Quote._make([*values, quote.row])


def _value(name: str, cell: Any, dialect: Dialect, unit: str = "") -> Any:
    if isinstance(cell, Unusable | Covered):
        raise InputError(cell.reason)
    found = None if is_absent(cell) else read_value(name, cell, dialect, unit)
    return found.value if isinstance(found, Dated) else tuple(found) if isinstance(found, list) else found


def _in_likely_units(quotes: list[_Quote], is_by_moneyness: bool) -> tuple[list[_Quote], list[str]]:
    """Bare numbers that make sense only as percentages are taken so."""
    times, strikes, vols, _ = zip(*quotes, strict=True)
    of_units = []
    if all(type(time) in (float, int) and time % 1 == 0 for time in times) and max(times) >= _MANY_YEARS:
        of_units.append(
            f"expiries up to {max(times):g} are taken as years: write {max(times):g}M, or Y to confirm them"
        )
    if is_by_moneyness and WithUnit not in map(type, strikes) and median(strikes) > _LARGEST_SHARE:
        quotes = [quote._replace(strike=quote.strike / 100) for quote in quotes]
    if not any(isinstance(vol, WithUnit) for vol in vols) and min(vols) > MAX_VOL:
        of_units.append(f"vols such as {vols[0]:g} are taken as percentages: write {vols[0]:g}% to confirm them")
        quotes = [quote._replace(vol=quote.vol / 100) for quote in quotes]
    return quotes, of_units


def read_named(
    text: str, folder: Path | None, options: ReadOptions, is_confined: bool
) -> QuotedVols | list[QuotedVols]:
    """The quotes in a file that a cell or a flag names, or a list of them. A book may name only its own folder's."""
    names = [name.strip() for name in text.split("|")]
    if folder is None:
        raise InputError(
            f"vol = {shown(text)} names a file, which only a book's own file may: give gp.Surface.read(path)"
        )
    for name in names if is_confined else ():
        if "\0" in name or not Path(with_sheet(str(folder / name))[0]).resolve().is_relative_to(folder.resolve()):
            raise InputError(f"vol = {shown(name)} is outside the book's folder: move the file there, or below it")
    read = [read_quotes(folder / name, options) for name in names]
    return read if len(read) > 1 else read[0]


def names_files(name: str | None, cell: Any) -> bool:
    return name == "vol" and isinstance(cell, str) and _NAMES_FILE.search(cell) is not None
