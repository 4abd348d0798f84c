"""From a chain or a surface, and the fields that the user gave, to one underlying's quotes and its market."""

import datetime
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.reading.cells import read_value
from gpupricer.book.reading.chain_files import Chain, is_chain, read_chain, said_in_titles
from gpupricer.book.reading.chain_headings import MARKET_COLUMNS, QUOTES
from gpupricer.book.reading.files import Opened, open_file
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import read_quotes
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import is_number
from gpupricer.book.surfaces import surface_in, with_corner
from gpupricer.calibration.quotes import Quotes
from gpupricer.calibration.screening import family_of, screen
from gpupricer.dates.reading import DAYS_IN_YEAR, day_of
from gpupricer.errors import InputError, shown
from gpupricer.methods.columns import SIGNS
from gpupricer.seasoning.timing import date_warnings, in_years
from gpupricer.surface import Surface

# No option is listed for this many years, and whole numbers from the second figure up are more likely days or months.
_LONGEST, _MANY_YEARS = 100, 12


class Source(NamedTuple):
    quotes: Quotes
    # Those that were given, and those that the file adds.
    fields: dict[str, Any]
    warnings: list[str]


def read_source(source: Any, given: dict[str, Any], options: ReadOptions) -> Source:
    if isinstance(source, Surface):
        options.check_all_found()
        return Source(_of_surface(source), given, [])
    try:
        opened = open_file(with_corner(source), QUOTES, options, options.sheet)
        if not any(table.places for table in opened.tables):
            raise InputError("it has no quote: give at least one")
        chain = read_chain(opened.tables, options) if is_chain(opened.tables[0], options) else None
    except InputError as error:
        reason = str(error).replace("the book", "the file").replace("each trade", "each quote")
        raise InputError(
            f"the quotes cannot be read: {reason.replace('book =', 'quotes =').replace('a book', 'a table')}"
        ) from None
    options.check_all_found()
    return _from_chain(chain, dict(given)) if chain else _from_surface_file(source, opened, given, options)


def _of_surface(surface: Surface) -> Quotes:
    vols = np.array(surface.vols, float)
    down, across = np.nonzero(~np.isnan(vols))
    times, strikes = np.take(surface.times, down), np.take(surface.strikes, across)
    quotes = Quotes([None] * len(times), times.tolist(), np.ones(len(times)), strikes, times, is_surface=True)
    quotes.vols = vols[down, across]
    return quotes


def _from_surface_file(source: Any, opened: Opened, given: dict[str, Any], options: ReadOptions) -> Source:
    read, name = read_quotes(source, options, opened=opened), given.get("underlying")
    own = name if name in read.vols else next(iter(read.vols))
    titles = said_in_titles(opened.tables[0])
    said = {
        each: read_value(each, titles[each], options.dialect) for each in titles.keys() - {*given, "type", "expiry"}
    }
    in_columns: dict[str, Any] = {"underlying": own, "spot": read.spots[own], "valuation_date": read.date}
    fields = said | {each: value for each, value in in_columns.items() if value is not None} | given
    surface, warnings = surface_in(read, name, fields.get("spot"), fields.get("valuation_date"))
    return Source(_of_surface(surface), fields, warnings)


def _numbers(values: Sequence[Any]) -> HostArray:
    return np.array([value if is_number(type(value)) else np.nan for value in values], float)


def _from_chain(chain: Chain, fields: dict[str, Any]) -> Source:
    count, warnings = len(chain.places), list(chain.warnings)

    def column(name: str) -> list[Any]:
        return chain.columns.get(name) or [None] * count

    signs = _numbers([SIGNS.get(each) or None for each in column("type")])
    quotes = Quotes([*chain.places], column("expiry"), signs, _numbers(column("strike")), np.zeros(count), chain.kept)
    quotes.bids, quotes.asks, quotes.prices = (_numbers(column(name)) for name in ("bid", "ask", "price"))
    _leave_out_unreadable(quotes, chain, warnings)
    quotes.check_any_left()
    roots = [each if isinstance(each, str) else "" for each in column("root")]
    names = column("underlying") if "underlying" in chain.columns else list(map(family_of(roots).get, roots))
    _choose_underlying(quotes, names, fields, warnings)
    _choose_day(quotes, column("valuation_date"), fields, warnings)
    _count_years(quotes, fields.get("valuation_date"), warnings)
    quotes.check_any_left()
    for name in MARKET_COLUMNS[1:]:
        if name not in fields and (value := _market_field(name, quotes, column(name), warnings)) is not None:
            fields[name] = value
    screen(quotes, roots, column("settlement"))
    return Source(quotes, fields, warnings)


def _leave_out_unreadable(quotes: Quotes, chain: Chain, warnings: list[str]) -> None:
    faults: dict[int, str] = {}
    is_lacking: dict[str, Any] = {
        "type": np.isnan(quotes.signs),
        "strike": ~((quotes.strikes > 0) & np.isfinite(quotes.strikes)),
        "expiry": [not (isinstance(each, datetime.date) or is_number(type(each))) for each in quotes.expiries],
    }
    for name in ("strike", "type", "expiry", "bid", "ask", "price"):
        for at, value in enumerate(chain.columns.get(name, ())):
            if is_lacking[name][at] if name in is_lacking else not (value is None or is_number(type(value))):
                fault = f"{name} is missing" if value is None else f"{name} = {shown(value)} is not valid"
                faults.setdefault(at, value.reason if type(value) is Unusable else fault)
    for at, fault in faults.items():
        quotes.reasons[at], quotes.expiries[at] = f"unreadable: in row {quotes.rows[at]}, {fault}", None
    if faults:
        warnings.append(
            f"{len(faults):,} of the quotes could not be read, first {quotes.reasons[min(faults)].partition(': ')[2]}"
        )


def _choose_underlying(quotes: Quotes, names: list[Any], fields: dict[str, Any], warnings: list[str]) -> None:
    *names, wanted = (name and normalize("NFC", str(name)) for name in (*names, fields.get("underlying")))
    listed = sorted({names[at] for at in quotes.live if names[at]})
    if len(listed) > 1:
        if wanted not in listed:
            raise InputError(f"the chain has the quotes of {shown(listed)}: give one of them as the underlying")
        quotes.leave_out([name != wanted for name in names], "another underlying")
    elif listed and wanted is None:
        fields["underlying"] = listed[0]
    elif listed and wanted != listed[0]:
        warnings.append(f"the chain has the quotes of {shown(listed[0])}, and its market is named {shown(wanted)}")


def _choose_day(quotes: Quotes, dates: list[Any], fields: dict[str, Any], warnings: list[str]) -> None:
    today, own = fields.get("valuation_date"), {dates[at] for at in quotes.live} - {None}
    for fault in (each for each in own if type(each) is Unusable and today is None):
        raise InputError(f"in the chain, {fault.reason}, or give valuation_date")
    days = sorted({day_of(each) for each in own if isinstance(each, datetime.date)})
    if len(days) > 1:
        if today is None or day_of(today) not in days:
            raise InputError(f"the chain has quotes from {days[0]} to {days[-1]}: give one day as valuation_date")
        is_other = [isinstance(each, datetime.date) and day_of(each) != day_of(today) for each in dates]
        quotes.leave_out(is_other, "another day")
    elif days:
        warnings += date_warnings("the market", today, "the chain", days[0])
        fields.setdefault("valuation_date", own.pop() if len(own) == 1 else days[0])


def _count_years(quotes: Quotes, today: Any, warnings: list[str]) -> None:
    years: dict[Any, float] = {}
    for expiry in {quotes.expiries[at] for at in quotes.live}:
        if not isinstance(expiry, datetime.date):
            years[expiry] = expiry
        elif today and day_of(expiry) <= day_of(today):
            years[expiry] = (day_of(expiry) - day_of(today)).days / DAYS_IN_YEAR
        else:
            years[expiry] = in_years({"expiry": expiry, "valuation_date": today})[0]["maturity"]
    bare = [each for each in years if type(each) in (float, int)]
    if (longest := max(bare, default=0)) > _LONGEST:
        raise InputError(f"an expiry of {longest:g} is taken as years: write days as 90D, and dates as YYYY-MM-DD")
    if longest >= _MANY_YEARS and all(each % 1 == 0 for each in bare):
        warnings.append(f"expiries up to {longest:g} are taken as years: write {longest:g}D if they are days")
    quotes.times = np.array([years.get(each, np.nan) for each in quotes.expiries], float)
    quotes.leave_out(quotes.times < 0, "expired")
    quotes.leave_out(quotes.times == 0, "expires today")


def _market_field(name: str, quotes: Quotes, cells: list[Any], warnings: list[str]) -> Any:
    """What a column gives for it: one value or, for a rate or a yield, one for each expiry."""
    given = [at for at in quotes.live.tolist() if cells[at] is not None]
    for at in (at for at in given if type(cells[at]) is Unusable):
        raise InputError(f"in row {quotes.rows[at]} of the chain, {cells[at].reason}")
    values = [cells[at] for at in given]
    if all(value == values[0] for value in values):
        return next(iter(values), None)
    by_time = dict(zip(quotes.times[given].tolist(), values, strict=True))
    if name == "spot" and all(is_number(type(value)) for value in values):
        warnings.append(f"the chain's spots run from {min(values):g} to {max(values):g}, and their median is used")
        return median(values)
    if name == "exercise" or any(by_time[quotes.times[at]] != cells[at] for at in given):
        raise InputError(f"the chain's {name} differs from row to row: give one, as a flag or a keyword")
    return {"times": list(by_time), "values": list(by_time.values())}
