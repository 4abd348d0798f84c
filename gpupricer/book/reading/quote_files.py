"""Reads a file of implied vols: a grid of expiries and strikes, or a list with a row for each quote."""

import datetime
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import Dated, Dialect, is_absent, read_value
from gpupricer.book.reading.dates import looks_like_date, read_tenor, settle_date_order
from gpupricer.book.reading.headings import letters, meaning_of
from gpupricer.book.reading.numerals import Numerals
from gpupricer.book.reading.sources import load
from gpupricer.book.reading.tables import Covered, Table, Unusable
from gpupricer.errors import InputError
from gpupricer.spec import shown

_SUFFIXES = (".csv", ".tsv", ".xlsx")
# What a heading may call the expiries or the strikes, besides what a book may.
_PLURALS = dict.fromkeys(("time", "times", "expiries", "maturities", "years"), "maturity")
_PLURALS |= {"strikes": "strike", "vols": "vol"}
_CORNER = "write expiry or strike in its top left cell, for whichever the first column holds"


class _Quote(NamedTuple):
    time: Any
    strike: Any
    vol: Any
    row: int


def read_quotes(
    path: Path,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """The fields of a `Surface`. They are `Dated` if the expiries are dates."""
    try:
        tables, _ = load(path, _role, encoding, sheet)
        if len(tables) > 1:
            raise InputError("it holds several tables: give each surface a file of its own")
        quotes, units = _cells(tables[0])
        numerals = Numerals.settle(decimal, list(zip(*quotes, strict=True))[:3], tables[0].point_presumed)
        dialect = Dialect(numerals, date_order or settle_date_order([[quote.time for quote in quotes]]))
        return _fields([_read(quote, dialect, units) for quote in quotes])
    except InputError as error:
        reason = str(error).replace("the book", "the file").replace("each trade", "each quote")
        if "has no header row" in reason:
            reason = f"it has neither the headings expiry, strike and vol, nor those of a grid: {_CORNER}"
        raise InputError(f"the surface {shown(str(path))} cannot be read: {reason}") from None


def _role(heading: str) -> str | None:
    """A grid's corner may name both axes, as in expiry/strike, and then the first is that of the rows."""
    if re.search(r"[,;\t|]\s*[0-9]", heading):
        # A grid's whole header, split on the wrong delimiter.
        return None
    for text in (heading, heading.replace("\\", "/").partition("/")[0]):
        if field := _PLURALS.get(letters(text)) or ((meaning := meaning_of(text)) and meaning.field):
            return "maturity" if field == "expiry" else field
    return None


def _unit(heading: str) -> str:
    return meaning.unit if (meaning := meaning_of(heading)) else ""


def _cells(table: Table) -> tuple[list[_Quote], dict[str, str]]:
    """The quotes as they are written, and the units that the headings give."""
    headed = [(heading, cells) for heading, cells in zip(table.headings, table.columns, strict=True) if heading]
    for heading, cells in zip(table.headings, table.columns, strict=True):
        if not (heading or all(map(is_absent, cells))):
            raise InputError(f"a column has no heading: name it, or for a grid {_CORNER}")
    roles = [_role(heading) for heading, _ in headed]
    units = {role: _unit(heading) for role, (heading, _) in zip(roles, headed, strict=True) if role}
    if "vol" in roles:
        if sorted(map(str, roles)) != ["maturity", "strike", "vol"]:
            names = ", ".join(shown(heading) for heading, _ in headed)
            raise InputError(f"its columns are {names}: a list of quotes has just expiry, strike and vol")
        columns = (headed[roles.index(role)][1] for role in ("maturity", "strike", "vol"))
        quotes = list(map(_Quote, *columns, table.places))
    elif roles[0] in ("maturity", "strike"):
        quotes = list(_of_grid(headed, table.places, is_by_time=roles[0] == "maturity"))
    else:
        raise InputError(f"it starts with {shown(headed[0][0])}: {_CORNER}")
    return [quote for quote in quotes if type(quote.vol) is Covered or not is_absent(quote.vol)], units


def _of_grid(headed: Sequence[tuple[str, Sequence[Any]]], places: Sequence[int], is_by_time: bool) -> Iterator[_Quote]:
    (_, labels), *columns = headed
    if is_by_time and any(looks_like_date(heading) or read_tenor(heading, float) for heading, _ in columns):
        raise InputError(f"its headings are expiries: {_CORNER}")
    for heading, cells in columns:
        for label, cell, place in zip(labels, cells, places, strict=True):
            yield _Quote(label, heading, cell, place) if is_by_time else _Quote(heading, label, cell, place)


def _read(quote: _Quote, dialect: Dialect, units: dict[str, str]) -> _Quote:
    def value(name: str, cell: Any) -> Any:
        if isinstance(cell, Unusable | Covered):
            raise InputError(cell.reason)
        found = None if is_absent(cell) else read_value(name, cell, dialect, units.get(name, ""))
        found = found.value if isinstance(found, Dated) else found
        if isinstance(found, bool) or not isinstance(
            found, float | int | (datetime.date if name == "maturity" else int)
        ):
            raise InputError(f"{name} = {shown(cell)} is not a single number: give one")
        return found

    try:
        return _Quote(*map(value, ("maturity", "strike", "vol"), quote), quote.row)  # type: ignore[call-arg]
    except InputError as error:
        place = f"row {quote.row}, at expiry {shown(quote.time)} and strike {shown(quote.strike)}"
        raise InputError(f"in {place}, {error}") from None


def _fields(quotes: Sequence[_Quote]) -> Any:
    vols: dict[tuple[Any, float], float] = {}
    for time, strike, vol, row in quotes:
        if vols.setdefault((time, strike), vol) != vol:
            raise InputError(f"row {row} quotes expiry {time} and strike {strike:g} again, differently: remove one")
    if not vols:
        raise InputError("it has no quote: give at least one")
    try:
        times, strikes = (sorted(set(axis)) for axis in zip(*vols, strict=True))
    except TypeError:
        raise InputError("its expiries mix dates and times: write them all one way") from None
    if len(times) * len(strikes) > 10**6:
        raise InputError(f"it has {len(times):,} expiries and {len(strikes):,} strikes: give fewer")
    fields = {"times": times, "strikes": strikes, "vols": [[vols.get((t, k)) for k in strikes] for t in times]}
    return Dated(fields) if isinstance(times[0], datetime.date) else fields


def read_named(text: str, folder: Path | None, dialect: Dialect, is_confined: bool) -> Any:
    """The surface in a file that a cell or a flag names, or a list of them. A book may name only its own folder's."""
    names = [name.strip() for name in text.split("|")]
    if folder is None:
        raise InputError(
            f"vol = {shown(text)} names a file, which only a book's own file may: give gp.Surface.read(path)"
        )
    for name in names:
        if is_confined and ("\0" in name or not (folder / name).resolve().is_relative_to(folder.resolve())):
            raise InputError(f"vol = {shown(name)} is outside the book's folder: move the file there, or below it")
    read = [read_quotes(folder / name, date_order=dialect.date_order) for name in names]
    values = [each.value if isinstance(each, Dated) else each for each in read]
    value = values if len(values) > 1 else values[0]
    return Dated(value) if any(isinstance(each, Dated) for each in read) else value


def names_files(name: str | None, cell: Any) -> bool:
    return name == "vol" and isinstance(cell, str) and cell.strip().lower().endswith(_SUFFIXES)
