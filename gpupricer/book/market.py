"""A file with a row for each underlying, from which trades take the market fields that they do not give."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from typing import Any

from gpupricer.book.reading.cells import Dated
from gpupricer.book.reading.reader import ReadOptions, open_book, rows_in
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row, names_in
from gpupricer.book.vocabulary import FIELDS, Fields, carried
from gpupricer.errors import InputError
from gpupricer.models import MODELS
from gpupricer.spec import is_list, nearest, shown

# The fields of which a trade has one, however many its assets.
_COMMON = ("model", "rate", "valuation_date")
# What an asset has where its row gives nothing and another's does.
_ABSENT = {"dividend": 0.0, "cash_dividends": None}


@contextmanager
def reading_the(what: str) -> Iterator[None]:
    """The reader calls whatever it reads a book."""
    try:
        yield
    except InputError as error:
        message = str(error).replace("the book", f"the {what}").replace("book =", f"{what} =")
        raise InputError(message if what in message else f"in the {what}: {message}") from None


def as_records(source: Any, key: str) -> Any:
    """A mapping from names to mappings as a record for each name. Any other source is left as it is."""
    is_by_name = isinstance(source, Mapping) and source and all(isinstance(each, Mapping) for each in source.values())
    return [{key: name, **fields} for name, fields in source.items()] if is_by_name else source


class MarketTable:
    def __init__(self, source: Any, options: ReadOptions) -> None:
        # What is to be kept or renamed may be in the book instead.
        options = replace(options, sheet=None, elsewhere=[*options.choices.keep, *options.choices.rename])
        with reading_the("market"):
            opened = open_book(as_records(source, "underlying"), options)
            rows = rows_in(opened, options, {})
        self.headings = opened.headings
        self.rows: dict[str, Row] = {}
        for row in rows:
            self.rows[_checked_name(row, self.rows)] = row
        self._places = {name: place for place, name in enumerate(self.rows)}
        self._known: dict[object, tuple[Fields, list[str]]] = {}

    def joined(self, row: Row) -> Row:
        """A trade that cannot be joined gets a field that says why, and so fails alone."""
        if not (names := names_in(row)):
            return row
        own, model = row.fields, row.fields.get("model")
        if (key := (names, model, frozenset(own))) not in self._known:
            try:
                self._known[key] = self._fields(names, model, {*own, *["vol"] * (carried(own, "quote") is not None)})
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
        fields |= {name: _by_asset(name, rows) for name in by_asset}
        if len(rows) > 1 and "correlation" not in given:
            fields["correlation"] = self._correlation(rows)
        warnings = dict.fromkeys(f"in the market: {warning}" for row in rows.values() for warning in row.warnings)
        return {name: value for name, value in fields.items() if value is not None}, list(warnings)

    def _row(self, name: str) -> Row:
        if name not in self.rows:
            guess = nearest(name, self.rows) or {each.lower(): each for each in self.rows}.get(name.lower())
            mend = f"did you mean {shown(guess)}?" if guess else "give it a row there"
            raise InputError(f"underlying {shown(name)} is not in the market: {mend}")
        for field in self.rows[name].fields.keys() - FIELDS.keys():
            _cell(field, name, self.rows[name])
        return self.rows[name]

    def _correlation(self, rows: Mapping[str, Row]) -> Any:
        cells = {name: _cell("correlation", name, row) for name, row in rows.items()}
        for name, cell in cells.items():
            if is_list(cell) and (len(cell) != len(self.rows) or cell[self._places[name]] != 1):
                raise InputError(
                    f"the market's correlation for {shown(name)} is not its row of the matrix: "
                    f"give {len(self.rows)} numbers in the file's order, with 1 for itself, or one for all pairs"
                )

        def between(first: str, second: str) -> Any:
            sides = ((cells[first], second), (cells[second], first))
            said = [cell[self._places[other]] if is_list(cell) else cell for cell, other in sides if cell is not None]
            if not said or said[0] != said[-1]:
                found = f"two correlations, {shown(said[0])} and {shown(said[1])}," if said else "no correlation"
                raise InputError(f"the market has {found} between {shown(first)} and {shown(second)}: give one")
            return said[0]

        pairs = {frozenset(pair): between(*pair) for pair in combinations(rows, 2)}
        first, *others = pairs.values()
        if not any(map(is_list, cells.values())) and all(other == first for other in others):
            return first
        return [[pairs.get(frozenset((row, column)), 1.0) for column in rows] for row in rows]


def _checked_name(row: Row, earlier: Mapping[str, Row]) -> str:
    name = row.fields.get("underlying")
    if not isinstance(name, str):
        raise InputError(f"row {row.place} of the market does not name one underlying: give it a name in that column")
    if name in earlier:
        raise InputError(f"the market has {shown(name)} in rows {earlier[name].place} and {row.place}: keep one")
    for field in row.fields.keys() & FIELDS.keys() - row.kept - {"id", "underlying", *_COMMON}:
        if FIELDS[field].section != "Market" or field == "quote":
            raise InputError(f"the market gives {field}, which belongs to a trade: move it to the book, or --keep it")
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


def _by_asset(field: str, rows: Mapping[str, Row]) -> Any:
    values = {name: _cell(field, name, row) for name, row in rows.items()}
    for name, value in values.items():
        if value is None and field not in _ABSENT:
            raise InputError(f"the market has no {field} for {shown(name)}: give one there, or in the trade")
        if type(value) is not Dated and is_list(value):
            raise InputError(f"the market's {field} for {shown(name)} is a list: give one value in each row")
    if len(rows) == 1 or all(value is None for value in values.values()):
        return next(iter(values.values()))
    each = [
        value.value if type(value) is Dated else _ABSENT[field] if value is None else value for value in values.values()
    ]
    return Dated(each) if Dated in map(type, values.values()) else each
