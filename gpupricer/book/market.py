"""A file with a row for each underlying, from which trades take the market fields that they do not give."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

from pydantic.fields import FieldInfo

from gpupricer.arrays import HostArray
from gpupricer.book.reading.cells import is_absent
from gpupricer.book.reading.files import FileKind, as_records, open_file, reading_the
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.reader import rows_in
from gpupricer.book.reading.tables import Table, Unusable
from gpupricer.book.rows import Row, Rows, names_in
from gpupricer.book.vocabulary import FIELDS, SIZES, Fields, carried
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import is_list
from gpupricer.models import MODELS
from gpupricer.models.correlation import ROUNDING, matrix_of
from gpupricer.seasoning.timing import date_warnings

# The fields of which a trade has one, however many its assets.
_COMMON = ("model", "rate", "funding_spread", "valuation_date")
_MARKET = FileKind("market", ("market", "market data"), frozenset({"spot"}))
_PREFIX = re.compile(r"^corr(elation)?[ _.:]+", re.IGNORECASE)
# Finding the nearest name takes a pass over the market, so a book of unknown ones gets only so many guesses.
_MOST_GUESSES = 20


class MarketTable:
    def __init__(self, source: Any, options: ReadOptions, name: str = "market") -> None:
        with reading_the(name):
            opened = open_file(as_records(source, "underlying"), _MARKET._replace(name=name), options)
            tables = [_with_matrix_joined(table, options) for table in opened.tables]
            rows = rows_in(opened._replace(tables=tables), options, {})
        self.rows: dict[str, Row] = {}
        for row in rows:
            self.rows[_checked_name(row, self.rows)] = row
        self._places = {name: place for place, name in enumerate(self.rows)}
        self._by_lower_case, self._guesses = {name.lower(): name for name in self.rows}, 0
        self._known: dict[object, tuple[Fields, list[str]]] = {}

    def joined(self, rows: Rows, is_date_chosen: bool) -> Rows:
        """A trade that cannot be joined gets a field that says why, and so fails alone."""
        groups = rows.alike("underlying", "model", "product", "valuation_date")
        return rows.amended(partial(self._joined, is_date_chosen=is_date_chosen), groups)

    def _joined(self, row: Row, is_date_chosen: bool) -> Row:
        if not (names := names_in(row)):
            if row.fields.keys() & {"spot", "rate"}:  # It has a market of its own.
                return row
            lost = Unusable("underlying is missing: give the name of the trade's row in the market")
            return row._replace(fields={**row.fields, "market": lost})
        own, model, is_share = row.fields, row.fields.get("model"), row.fields.get("product") == "share"
        today = None if is_date_chosen else own.get("valuation_date")
        if (key := (names, model, is_share, today, frozenset(own))) not in self._known:
            try:
                implies_vol = carried(own, "quote") is not None and carried(own, "solve_for") is None
                given = {*own, "vol"} if implies_vol else set(own)
                given |= FIELDS.keys() - {"spot", *self._row(names[0]).fields} - set(_COMMON) if is_share else set()
                fields, warnings = self._fields(names, model, given)
                for date in dict.fromkeys(self.rows[name].fields.get("valuation_date") for name in names):
                    warnings += date_warnings("the book", today, "the market", date)
                self._known[key] = fields, warnings
            except InputError as error:
                self._known[key] = {"market": Unusable(str(error))}, []
        fields, warnings = self._known[key]
        return row._replace(fields={**own, **fields}, warnings=(*row.warnings, *warnings))

    def _fields(self, names: Sequence[str], model: Any, given: set[str]) -> tuple[Fields, list[str]]:
        rows = {name: self._row(name) for name in names}
        if len(rows) < len(names):
            raise InputError(f"underlying = {shown(list(names))} names an asset twice: give each once")
        fields = {name: _common(name, rows) for name in _COMMON if name not in given}
        terms = MODELS.get(model or fields["model"] or "black_scholes", MODELS["black_scholes"]).model_fields
        by_asset = [name for name in terms if name not in {*given, *_COMMON, "correlation"}]
        fields |= {name: _by_asset(name, terms[name], rows) for name in by_asset}
        if len(rows) > 1 and "correlation" not in given:
            fields["correlation"] = self._correlation(rows)
        warnings = dict.fromkeys(f"in the market: {warning}" for row in rows.values() for warning in _warnings_of(row))
        return {name: value for name, value in fields.items() if value is not None}, list(warnings)

    def _row(self, name: str) -> Row:
        if name not in self.rows:
            self._guesses += 1
            guess = self._by_lower_case.get(name.lower()) or nearest(
                name, self.rows if self._guesses <= _MOST_GUESSES else ()
            )
            mend = f"did you mean {shown(guess)}?" if guess else "give it a row there"
            raise InputError(f"underlying {shown(name)} is not in the market: {mend}")
        for field in self.rows[name].fields.keys() - FIELDS.keys():
            _cell(field, name, self.rows[name])
        return self.rows[name]

    def correlation_of(self, names: Sequence[str]) -> HostArray | None:
        """None where it does not give them all."""
        try:
            return matrix_of(self._correlation({name: self._row(name) for name in names}), len(names))
        except (InputError, TypeError, ValueError):
            return None

    def _correlation(self, rows: Mapping[str, Row]) -> Any:
        cells = {name: _cell("correlation", name, row) for name, row in rows.items()}
        for name, cell in cells.items():
            if is_list(cell) and (len(cell) != len(self.rows) or not _agree(cell[self._places[name]], 1)):
                raise InputError(
                    f"the market's correlation for {shown(name)} is not its row of the matrix: "
                    f"give {len(self.rows)} numbers in the file's order, with 1 for itself, or one for all pairs"
                )

        def between(first: str, second: str) -> Any:
            sides = ((cells[first], second), (cells[second], first))
            entries = (cell[self._places[other]] if is_list(cell) else cell for cell, other in sides)
            if not (said := [entry for entry in entries if entry is not None]) or not _agree(said[0], said[-1]):
                found = f"two correlations, {shown(said[0])} and {shown(said[1])}," if said else "no correlation"
                raise InputError(f"the market has {found} between {shown(first)} and {shown(second)}: give one")
            return said[0]

        pairs = {frozenset(pair): between(*pair) for pair in combinations(rows, 2)}
        first, *others = pairs.values()
        if not any(map(is_list, cells.values())) and all(other == first for other in others):
            return first
        return [[pairs.get(frozenset((row, column)), 1.0) for column in rows] for row in rows]


def _agree(first: Any, second: Any) -> bool:
    """To the last digits, which `np.corrcoef` does not make symmetric."""
    return (
        math.isclose(first, second, abs_tol=ROUNDING)
        if {type(first), type(second)} <= {float, int}
        else bool(first == second)
    )


def _with_matrix_joined(table: Table, options: ReadOptions) -> Table:
    """Columns that are headed by the underlyings' names hold their correlations. One triangle may be empty."""
    fields = list(map(options.field_of, table.headings))
    if "underlying" not in fields or "correlation" in fields:
        return table
    names = [str(cell).strip() for cell in table.columns[fields.index("underlying")]]
    columns = {_PREFIX.sub("", heading): at for at, heading in enumerate(table.headings)}
    if len(names) < 2 or not columns.keys() >= set(names):
        return table
    rows = [list(row) for row in zip(*(table.columns[columns[name]] for name in names), strict=True)]
    matrix = [
        [(1 if at == own else None) if is_absent(cell) else cell for at, cell in enumerate(row)]
        for own, row in enumerate(rows)
    ]
    others = sorted(set(range(len(fields))) - {columns[name] for name in names})
    return table._replace(
        headings=[*(table.headings[at] for at in others), "correlation"],
        columns=[*(table.columns[at] for at in others), matrix],
    )


def _warnings_of(row: Row) -> list[str]:
    sizes = [name for name in SIZES if name in row.fields]
    return [*row.warnings, *(f"{name} is only kept, and changes no position: move it to the book" for name in sizes)]


def _checked_name(row: Row, earlier: Mapping[str, Row]) -> str:
    name = row.fields.get("underlying")
    if not isinstance(name, str):
        raise InputError(f"row {row.place} of the market does not name one underlying: give it a name in that column")
    if name in earlier:
        raise InputError(f"the market has {shown(name)} in rows {earlier[name].place} and {row.place}: keep one")
    for field in row.fields.keys() & FIELDS.keys() - row.kept - {"id", "underlying", *_COMMON}:
        if FIELDS[field].section != "Market" or field == "quote":
            mend = "move it to the book" if field in SIZES else "move it to the book, or --keep it"
            raise InputError(f"the market gives {field}, which belongs to a trade: {mend}")
    return name


def _cell(field: str, name: str, row: Row) -> Any:
    if isinstance(value := row.fields.get(field), Unusable):
        raise InputError(f"the market's row {row.place}, for {shown(name)}: {value.reason}")
    return value


def _common(field: str, rows: Mapping[str, Row]) -> Any:
    (lead, first), *others = ((name, _cell(field, name, row)) for name, row in rows.items())
    for name, value in others:
        if value != first:
            raise InputError(
                f"the market's {field} differs between {shown(lead)} and {shown(name)}: give the trade its own {field}"
            )
    return first


def _by_asset(field: str, info: FieldInfo, rows: Mapping[str, Row]) -> Any:
    """An asset whose row gives nothing, where another's does, has the field's default."""
    values = {name: _cell(field, name, row) for name, row in rows.items()}
    for name, value in values.items():
        if value is None and info.is_required():
            raise InputError(f"the market has no {field} for {shown(name)}: give one there, or in the trade")
        if type(value) is not Dated and is_list(value):
            raise InputError(f"the market's {field} for {shown(name)} is a list: give one value in each row")
    if len(rows) == 1 or all(value is None for value in values.values()):
        return next(iter(values.values()))
    each = [
        value.value if type(value) is Dated else info.default if value is None else value for value in values.values()
    ]
    return Dated(each) if Dated in map(type, values.values()) else each
