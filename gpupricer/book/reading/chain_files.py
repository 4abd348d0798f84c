"""Reads a listed chain of prices into columns of values, with an element for each option."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import Dialect, is_absent, unmarked
from gpupricer.book.reading.chain_headings import MARKET_COLUMNS, PRICES, sides_in
from gpupricer.book.reading.columns import Column
from gpupricer.book.reading.headings import guess_field, letters, meaning_of
from gpupricer.book.reading.numerals import plain_text
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import part_of_quote
from gpupricer.book.reading.reader import read_column
from gpupricer.book.reading.symbols import OCC_SYMBOL, terms_in
from gpupricer.book.reading.tables import Table, Unusable, is_filled
from gpupricer.book.reading.titles import labelled_in
from gpupricer.dates.reading import is_date
from gpupricer.errors import InputError

# The field of a book as which a column is read, where that is not its own name.
_READ_AS = dict.fromkeys(PRICES, "quote") | dict.fromkeys(("root", "settlement"), "id")
_READ_AS["date"] = "valuation_date"
_IN_TITLES = {"last": "spot", "lastprice": "spot", "date": "valuation_date", "tradedate": "valuation_date"}
# A time of day in a zone that has only a name, as in "at 4:31 PM EDT".
_NAMED_ZONE = re.compile(r",? +(?:at |@ )?[0-9]{1,2}:[0-9:]+ ?(?:[AP]M )?(?![AP]M|UTC|GMT)[A-Z]{2,4}$")
_SIDE_TITLE = re.compile(r"(call|put)s?(?:options)?")


class Chain(NamedTuple):
    # By field. A value is None where it is absent, and `Unusable` where it could not be read.
    columns: dict[str, list[Any]]
    places: list[int]
    kept: dict[str, list[Any]]
    warnings: list[str]


def is_chain(table: Table, options: ReadOptions) -> bool:
    """Prices beside vols make a chain only if it says which are calls."""
    has_vols = any((found := part_of_quote(options.renamed(h) or h)) and found.field == "vol" for h in table.headings)
    return any(
        side or not has_vols or own.keys() & {"type", "symbol"} for side, own in sides_in(table, options).items()
    )


def said_in_titles(table: Table) -> dict[str, Any]:
    """The cells above a header that give the market, or the type or the expiry of all the options below."""
    said: dict[str, Any] = {}
    for _, row in table.titles:
        cells = [
            _NAMED_ZONE.sub("", cell.strip()) if isinstance(cell, str) else cell for cell in filter(is_filled, row)
        ]
        if len(cells) == 1 and (side := _SIDE_TITLE.fullmatch(letters(str(cells[0])))):
            said["type"] = side[1]
        for label, value in labelled_in(cells):
            field = meaning.field if (meaning := meaning_of(label)) else _IN_TITLES.get(letters(label))
            is_number = not isinstance(value, str) or bool(re.match(r"\W{0,2}[0-9]", value))
            if is_date(value) if field in ("valuation_date", "expiry") else field in MARKET_COLUMNS and is_number:
                said.setdefault(str(field), f"{value}{meaning.unit}" if meaning and meaning.unit else value)
            elif field in ("underlying", "exercise") and label is cells[0]:
                said.setdefault(field, value)
    return said


def read_chain(tables: Sequence[Table], options: ReadOptions) -> Chain:
    parts, market, warnings = [], dict[str, Any](), list[str]()
    for table in tables:
        said = said_in_titles(table)
        # The market in a title serves the tables that follow it too.
        market |= {name: cell for name, cell in said.items() if name not in ("type", "expiry")}
        for side, own in (sides_in(table, options) or {None: {}}).items():
            whole = market | said | ({"type": side} if side else {})
            columns = {name: Column(name, [cell] * len(table.places)) for name, cell in whole.items()} | own
            parts.append((table, _chosen(columns, table, options, warnings)))

    def cells(*names: str) -> list[Sequence[Any]]:
        return [columns[name].cells for _, columns in parts for name in names if name in columns]

    numerals = options.numerals_of(cells("strike", "spot", *PRICES), tables[0].point_presumed)
    dialect = options.dialect_of(numerals, cells("expiry", "maturity", "valuation_date"))
    read = [_with_symbols({name: _values(name, each, dialect) for name, each in own.items()}) for _, own in parts]
    kept = options.kept_among([heading for table in tables for heading in table.headings])
    carried = [_kept(table, list(kept), own) for table, own in parts]

    def joined(pieces: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
        names, sizes = dict.fromkeys(name for each in pieces for name in each), [len(each.places) for each, _ in parts]
        both = list(zip(pieces, sizes, strict=True))
        return {name: [cell for each, size in both for cell in each.get(name, [None] * size)] for name in names}

    places = [place for table, _ in parts for place in table.places]
    return Chain(joined(read), places, joined(carried), list(dict.fromkeys(warnings)))


def _chosen(columns: dict[str, Column], table: Table, options: ReadOptions, warnings: list[str]) -> dict[str, Column]:
    """One column for each part of a quote: a bid and an ask before a price, and a date before a count of days."""
    if "price" in columns and (options.renamed(columns["price"].heading) or not {"bid", "ask"} <= columns.keys()):
        columns = {name: column for name, column in columns.items() if name not in ("bid", "ask")}
        if re.search("last|ltp", heading := columns["price"].heading, re.IGNORECASE):
            warnings.append(f"the prices are those of {heading!r}, which may be old: bids and asks are better")
    else:
        columns.pop("price", None)
    if "maturity" in columns:
        columns.setdefault("expiry", columns.pop("maturity"))
    if "date" in columns:
        columns.setdefault("valuation_date", columns.pop("date"))
    needed = ("bid", "ask") * ("price" not in columns) + ("strike", "expiry", "type") * ("symbol" not in columns)
    for name in (name for name in needed if name not in columns):
        likely = [each for each in table.headings if guess_field(each) == name or name in each.lower()] or ["HEADING"]
        raise InputError(
            f'no column gives the {name}: fill one, or name it as in --rename "{likely[0]}={name}" (rename=)'
        )
    return columns


def _values(name: str, column: Column, dialect: Dialect) -> list[Any]:
    field = _READ_AS.get(name, name)
    if field in ("quote", "strike") and dialect.numerals.point_is_decimal and plain_text(column.cells):
        return [float(cell) if cell else None for cell in column.cells]
    if name == "symbol":
        return [cell.strip() if isinstance(cell, str) else None for cell in column.cells]
    values = read_column("maturity" if column.unit and name == "expiry" else field, column, dialect)
    if name == "expiry" and Unusable in map(type, values):
        # What is no date may be a number of years.
        years = read_column("maturity", column, dialect)
        values = [
            b if type(a) is Unusable and type(b) is not Unusable else a for a, b in zip(values, years, strict=True)
        ]
    for at, value in enumerate(values):
        if type(value) is Unusable:
            values[at] = Unusable(value.reason.replace(f"{field} =", f"{name} =").partition(": give the market")[0])
            if "pass --" in value.reason and name not in MARKET_COLUMNS:  # Its other cells may be misread too.
                raise InputError(values[at].reason)
        elif name == "expiry" and not isinstance(value, float):
            values[at] = unmarked(value)
    return values


def _with_symbols(columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """An OCC symbol gives its root, and the terms that have no column."""
    symbols = [OCC_SYMBOL.fullmatch(each) if isinstance(each, str) else None for each in columns.pop("symbol", ())]
    lacking = {"root", "expiry", "type", "strike"} - columns.keys() if symbols else ()
    terms = [{"root": each[1].upper(), **terms_in(each)} if each else {} for each in symbols]
    return columns | {name: [each.get(name) for each in terms] for name in lacking}


def _kept(table: Table, headings: list[str], own: dict[str, Column]) -> dict[str, list[Any]]:
    """Of a heading that is repeated, the side on the left takes the first column and the other the last."""
    price, each = (
        next(own[name] for name in PRICES if name in own),
        list(zip(table.headings, table.columns, strict=True)),
    )
    is_left = table.columns[table.headings.index(price.heading)] is price.cells
    columns = dict(each[::-1] if is_left else each)
    return {
        heading: [None if is_absent(cell) or type(cell) is Unusable else cell for cell in columns[heading]]
        for heading in headings
        if heading in columns
    }
