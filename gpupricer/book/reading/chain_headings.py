"""What the columns of a listed chain are, with a row for each option or with calls and puts side by side."""

import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from gpupricer.book.reading.cells import is_absent
from gpupricer.book.reading.columns import Column
from gpupricer.book.reading.files import FileKind
from gpupricer.book.reading.headings import Meaning, letters, meaning_of, without_remark
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import part_of_quote
from gpupricer.book.reading.symbols import OCC_SYMBOL
from gpupricer.book.reading.tables import Table
from gpupricer.errors import InputError, shown

# The headings of a chain's own columns. Where a file has several for one, the first of them here is used.
_USUAL = {
    "bid": "bid, bid price, bid px, best bid, px bid, bid eod, closing bid",
    "ask": "ask, ask price, ask px, best ask, px ask, ask eod, closing ask, offer, offer price, best offer",
    "price": "price, quote, option price, market price, premium, mid, mid price, midpoint, mark, mark price, settle, "
    "settle price, settlement price, close, close price, last, last price, last sale, ltp",
    "symbol": "contract symbol, option symbol, occ symbol, contract name, contract, option",
    "root": "root, option root, root symbol, series",
    "settlement": "settlement, settlement type, settlement time",
    "date": "date, trade date, data date, date pulled, snapshot date",
}
_NAMES = {
    letters(name): (field, rank) for field, names in _USUAL.items() for rank, name in enumerate(names.split(","), 1)
}
# The fields of a book that a chain may have too, and what each side of a row has one of.
MARKET_COLUMNS = ("valuation_date", "spot", "rate", "dividend", "exercise")
_SHARED = {"type", "strike", "expiry", "maturity", "underlying", *MARKET_COLUMNS}
PRICES = ("bid", "ask", "price")
_BY_SIDE = (*PRICES, "symbol")
_SIDES = {
    side: ("call" if side[0] == "c" else "put") for side in ("calls", "call", "ce", "c", "puts", "put", "pe", "p")
}
# What pandas and Polars add to a heading that is repeated.
_REPEAT = re.compile(r"(?:\.|_duplicated_)[0-9]$")


class _Heading(NamedTuple):
    meaning: Meaning
    side: str | None = None
    rank: int = 0


@lru_cache(maxsize=4096)
def _heading(text: str) -> _Heading | None:
    bare = letters(without_remark(_REPEAT.sub("", text)))
    if bare in _NAMES:
        return _Heading(Meaning(_NAMES[bare][0]), None, _NAMES[bare][1])
    if (meaning := meaning_of(_REPEAT.sub("", text)) or part_of_quote(text)) and meaning.field in _SHARED:
        return _Heading(meaning)
    for word, side in _SIDES.items():
        if bare == word and len(word) > 2:
            return _Heading(Meaning("price"), side, len(_NAMES))
        for rest in {bare.removeprefix(word), bare.removesuffix(word)} - {bare}:
            field, rank = ("symbol", 1) if rest == "symbol" else _NAMES.get(rest, ("", 0))
            if field in _BY_SIDE:
                return _Heading(Meaning(field), side, rank)
    return None


def _marks_header(text: str) -> Meaning | None:
    """A spot or a date marks none, since a title may hold those."""
    found = _heading(text)
    return found.meaning if found and found.meaning.field in (*PRICES, "type") else part_of_quote(text)


QUOTES = FileKind(
    "file of quotes",
    ("chain", "quotes", "options", "surface", "vols"),
    meaning_of=_marks_header,
    header="the headings expiry, strike, type, bid and ask, or those of a surface",
)


def sides_in(table: Table, options: ReadOptions) -> dict[str | None, dict[str, Column]]:
    """The columns of the calls and those of the puts or, under None, those of a table with a row for each option."""
    found: dict[tuple[str | None, str], list[tuple[int, Column]]] = defaultdict(list)
    for text, cells in zip(table.headings, table.columns, strict=True):
        renamed, first = options.renamed(text), next((cell for cell in cells if not is_absent(cell)), None)
        heading = _heading(renamed or text)
        if isinstance(first, str) and OCC_SYMBOL.fullmatch(first.strip()):
            heading = _Heading(Meaning("symbol"), heading and heading.side, 1)
        if heading and (first is not None or heading.meaning.field in ("bid", "ask")):
            column = Column(text, cells, heading.meaning.unit)
            found[heading.side, heading.meaning.field].append((-1 if renamed else heading.rank, column))
    best = {key: [each for rank, each in ranked if rank == min(r for r, _ in ranked)] for key, ranked in found.items()}
    is_paired = len(best.get((None, "type"), ())) != 1 and any(
        field in PRICES and (side or len(columns) == 2) for (side, field), columns in best.items()
    )
    order = _order(table) if is_paired else [None]
    sides: dict[str | None, dict[str, Column]] = {side: {} for side in order}
    # A heading that names its side comes last, and so stands.
    for (side, field), columns in sorted(best.items(), key=lambda item: item[0][0] is not None):
        if len(columns) == len(order) and side is None:
            for own, column in zip(sides.values(), columns, strict=True):
                own[field] = column
        elif len(columns) > 1 and any(list(each.cells) != list(columns[0].cells) for each in columns):
            raise InputError(
                f"{shown(columns[0].heading)} and {shown(columns[1].heading)} both give the {field}: "
                f'remove one, or choose, as in --rename "{columns[1].heading}={field}" (rename=)'
            )
        elif side or field not in PRICES or not is_paired:
            for name in sides.keys() & {side} if side else sides:
                sides[name][field] = columns[0]
    return {side: own for side, own in sides.items() if own.keys() & PRICES}


def _order(table: Table) -> list[str | None]:
    """Calls are on the left, unless the headings or the band above them name puts first."""
    words = (letters(str(cell)) for cell in (*table.headings, *(table.titles[-1][1] if table.titles else ())))
    named = [_SIDES[word] for word in words if word in _SIDES and len(word) > 2]
    return ["put", "call"] if named[:1] == ["put"] and "call" in named else ["call", "put"]
