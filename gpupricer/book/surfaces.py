"""Turns a file's quotes into a surface, for a trade's underlying, spot and date."""

import datetime
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from gpupricer.book.reading.cells import read_value
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import QuotedVols, read_quotes
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row, Rows, names_in
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, shown
from gpupricer.field_types import is_list
from gpupricer.seasoning.timing import date_warnings, in_years
from gpupricer.surface import Surface

OPTIONS = ("decimal", "date_order", "encoding", "sheet", "rename", "keep")
_FIELDS = ("underlying", "spot", "valuation_date")
_MOST_CELLS = 10**6


def read_surface(source: Any, given: Mapping[str, Any]) -> Surface:
    for unknown in given.keys() - {*OPTIONS, *_FIELDS}:
        raise InputError(f"{shown(unknown)} is not an option: give one of {', '.join(OPTIONS + _FIELDS)}")
    options = ReadOptions(**{name: given[name] for name in OPTIONS if name in given})
    name, spot, today = (given.get(each) and read_value(each, given[each], options.dialect) for each in _FIELDS)
    quotes = read_quotes(with_corner(source), options, options.sheet)
    options.check_all_found()
    surface, notes = surface_in(quotes, name, spot, today)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return surface


def surface_in(quotes: QuotedVols, name: str | None, spot: float | None, today: Any) -> tuple[Surface, list[str]]:
    """With any warnings."""
    fields, notes = _surface_of(quotes, name, spot, today)
    try:
        return Surface(**in_years({"vol": fields, "valuation_date": today})[0]["vol"]), notes
    except InputError as error:
        raise InputError(f"{quotes.name} is not valid: {error}") from None


def with_corner(source: Any) -> Any:
    """A pandas pivot holds the names of a grid's two axes apart."""
    names = [axis.name for axis in source.axes] if hasattr(type(source), "rename_axis") else []
    return source.rename_axis("\\".join(map(str, names))) if len(names) == 2 and all(names) else source


def with_surfaces(rows: Rows) -> Rows:
    """The rows with a surface's fields in place of any `QuotedVols`."""
    vols = enumerate(rows.fields.get("vol", ()))
    return rows.amended(_with_surface, ([at] for at, vol in vols if type(vol) in (QuotedVols, Dated, list)))


def _with_surface(row: Row) -> Row:
    vol = row.fields.get("vol")
    is_dated = type(vol) is Dated
    each = vol.value if isinstance(vol, Dated) else vol
    if not any(type(one) is QuotedVols for one in (each if type(each) is list else [each])):
        return row
    spots, names = row.fields.get("spot"), names_in(row)
    spots = list(spots) if is_list(spots) else [spots]  # type: ignore[arg-type]
    today = date if isinstance(date := row.fields.get("valuation_date"), datetime.date) else None
    found, notes = [], list[str]()
    for asset, one in enumerate(each if type(each) is list else [each] * len(spots)):
        if type(one) is QuotedVols:
            spot = spots[asset] if asset < len(spots) and isinstance(spots[asset], float | int) else None
            try:
                one, more = _surface_of(one, names[asset] if asset < len(names) else None, spot, today)
            except InputError as error:
                return row._replace(fields={**row.fields, "vol": Unusable(str(error))})
            notes += more
        is_dated |= type(one) is Dated
        found.append(one.value if type(one) is Dated else one)
    value = found[0] if type(each) is not list and all(one == found[0] for one in found) else found
    fields = {**row.fields, "vol": Dated(value) if is_dated else value}
    return row._replace(fields=fields, warnings=(*row.warnings, *dict.fromkeys(notes)))


@lru_cache(maxsize=256)
def _surface_of(quotes: QuotedVols, name: str | None, spot: float | None, today: Any) -> tuple[Any, list[str]]:
    """Its fields, which are `Dated` if they wait for the trade's own date, and any warnings."""
    notes = [*quotes.warnings, *date_warnings("the trade", today, quotes.name, quotes.date)]
    if name not in quotes.vols:
        if len(quotes.vols) > 1:
            raise InputError(f"{quotes.name} has the quotes of {shown(list(quotes.vols))}: give one as the underlying")
        [only] = quotes.vols
        if name and only:
            notes.append(f"{quotes.name} has the quotes of {shown(only)}, not {shown(name)}")
        name = only
    vols, scale = quotes.vols[name], (spot or quotes.spots[name]) if quotes.is_by_moneyness else 1
    if not isinstance(scale, float | int):
        raise InputError(f"spot is missing: give it, since the strikes of {quotes.name} are shares of it")
    try:
        times, strikes = (sorted(set(axis)) for axis in zip(*vols, strict=True))
    except TypeError:
        raise InputError(f"the expiries of {quotes.name} mix dates and times: write them all one way") from None
    if len(times) * len(strikes) > _MOST_CELLS:
        raise InputError(f"{quotes.name} has {len(times):,} expiries and {len(strikes):,} strikes: give fewer")
    rows = [[vols.get((time, strike)) for strike in strikes] for time in times]
    prices = [float(f"{scale * strike:.15g}") for strike in strikes] if quotes.is_by_moneyness else strikes
    fields: Any = {"times": times, "strikes": prices, "vols": rows}
    if isinstance(times[0], datetime.date):
        dated = {"vol": Dated(fields), "valuation_date": quotes.date}
        fields = (dated if today or not quotes.date else in_years(dated)[0])["vol"]
    return fields, notes
