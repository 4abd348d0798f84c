"""How much of a trade is held, and what a broker's symbol says of it."""

import re
from collections.abc import Container, Iterator
from typing import Any

from gpupricer.book.reading.sizing import may_size_or_sign
from gpupricer.book.reading.symbols import OCC_SYMBOL, terms_in
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ABSENT, Row, Rows
from gpupricer.book.vocabulary import SIDES, SIZES, Fields, carried, side_word
from gpupricer.dates.reading import day_of
from gpupricer.dates.values import Dated
from gpupricer.errors import shown

_SHORTEST = len("F270115C00012000")
_LISTED = {"exercise": "american", "multiplier": 100}
_TERMS = frozenset({"product", "type", "strike", "maturity", "expiry"})


def units_in(rows: Rows) -> list[Any]:
    """Each quantity, signed by its side and scaled by its multiplier. None where one of them cannot be read."""
    quantities, multipliers, sides = map(rows.carried, SIZES)
    signs = {side: SIDES[side_word(side)] if isinstance(side, str) else 1 for side in set(sides)}
    return [
        None
        if Unusable in (type(quantity), type(multiplier), type(side))
        else (1 if quantity is None else quantity) * (multiplier or 1) * signs[side]
        for quantity, multiplier, side in zip(quantities, multipliers, sides, strict=True)
    ]


def with_sizes_checked(rows: Rows) -> Rows:
    if "side" not in rows.fields and "multiplier" not in rows.fields:
        return rows
    # A quantity matters here only if it is negative beside a side.
    each = zip(rows.carried("quantity"), rows.carried("side"), strict=True)
    signed = [units if side and type(units) in (float, int) and units < 0 else None for units, side in each]
    return rows.amended(_with_sizes_checked, rows.alike("multiplier", "side", also=[signed]))


def _with_sizes_checked(row: Row) -> Row:
    quantity, multiplier, side = (carried(row.fields, name) for name in SIZES)
    faults = {}
    if not isinstance(multiplier, Unusable | None) and not (isinstance(multiplier, float | int) and multiplier > 0):
        faults["multiplier"] = (
            f"multiplier = {shown(multiplier)} is not a positive number: give the units in one contract"
        )
    if not isinstance(side, Unusable | None) and side_word(side) not in SIDES:
        faults["side"] = f"side = {shown(side)} is not known: give buy or sell, or long or short"
    elif isinstance(side, str) and isinstance(quantity, float | int) and quantity < 0:
        twice = (
            f"side = {shown(side)} and quantity = {quantity:g} both give a sign: give a positive quantity, or no side"
        )
        if SIDES[side_word(side)] > 0:
            return row._replace(warnings=(*row.warnings, f"this is taken as a sale, but {twice}"))
        faults["side"] = twice
    return row._replace(fields={**row.fields, **{n: Unusable(text) for n, text in faults.items()}}) if faults else row


def size_warnings(rows: Rows) -> Iterator[tuple[int, str]]:
    """By the row's position: what may have been meant to change its size, and does not."""
    products, quantities = rows.column("product"), rows.column("quantity")
    for name in SIZES:
        cells, default = rows.column(name), "buy" if name == "side" else 1
        is_given = any(cell is not None for cell in rows.carried(name))
        # An option's symbol implies a multiplier, even where it is only an id.
        expected = range(len(rows)) if is_given else _like_symbols(rows, "id") if name == "multiplier" else ()
        for at in expected:
            if cells[at] is ABSENT and (name != "multiplier" or products[at] != "share"):
                yield at, f"{name} is not given, and is taken as {default}: write it in to confirm it"
    for at, extra in enumerate(rows.extras):
        for heading, cell in extra.items():
            if field := may_size_or_sign(heading, cell, rows.kept[at], quantities[at] is not ABSENT):
                mend = f'if it is the {field}, pass --rename "{heading}={field}" (rename=)'
                yield at, f"{shown(heading)} is only kept: {mend}"


def with_symbols_read(rows: Rows, overridden: Container[str], underlyings: Container[str]) -> Rows:
    """Among rows that give option symbols, one with a bare ticker is a share. A market may know a symbol by name."""
    likely = sorted({*_like_symbols(rows, "id"), *_like_symbols(rows, "underlying")})
    if not any(_symbol_of(rows.fields_at(at), underlyings) for at in likely):
        return rows

    def listed(row: Row) -> Row:
        symbol = _symbol_of(row.fields, underlyings)
        return _as_listed(row, symbol, overridden) if symbol else row

    rows = rows.amended(listed, ([at] for at in likely))
    return rows.amended(_as_share, rows.alike())


def _like_symbols(rows: Rows, name: str) -> list[int]:
    cells = enumerate(rows.fields.get(name, ()))
    return [at for at, cell in cells if type(cell) is str and len(cell) >= _SHORTEST and OCC_SYMBOL.fullmatch(cell)]


def _as_share(row: Row) -> Row:
    is_ticker = _TERMS.isdisjoint(row.fields) and isinstance(row.fields.get("underlying"), str)
    return row._replace(fields={**row.fields, "product": "share"}) if is_ticker else row


def _symbol_of(fields: Fields, underlyings: Container[str]) -> re.Match[str] | None:
    name = fields.get("underlying")
    if type(name) is str and name[-1].isdigit() and name not in underlyings and (found := OCC_SYMBOL.fullmatch(name)):
        return found
    # An id is only a label where the row has its terms.
    has_terms = "type" in fields and "strike" in fields and ("maturity" in fields or "expiry" in fields)
    return None if has_terms or "product" in fields else OCC_SYMBOL.fullmatch(str(fields["id"]))


def _as_listed(row: Row, symbol: re.Match[str], overridden: Container[str]) -> Row:
    fields, terms = dict(row.fields), terms_in(symbol)
    if fields.get("underlying", symbol.string) == symbol.string:
        fields["underlying"] = symbol[1]
    if isinstance(expiry := terms.pop("expiry"), Unusable):
        return row._replace(fields=fields | {"expiry": expiry})
    for name, value in (terms | {"maturity" if "maturity" in fields else "expiry": expiry}).items():
        own = fields.setdefault(name, value)
        own = own.value if isinstance(own, Dated) else own
        is_like = isinstance(own, type(value) | int if name == "strike" else type(value))
        if is_like and name not in overridden and (day_of(own) if value is expiry else own) != value:
            fields[name] = Unusable(f"{name} = {own} is not the {value} of the symbol {symbol.string!r}: mend one")
    return row._replace(fields=_LISTED | fields)
