"""Prices rows, keeping their order, and keeping going."""

import gc
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeAlias

from gpupricer.backends import BackendLike
from gpupricer.book.bulk import price_blocks
from gpupricer.book.closes import read_closes
from gpupricer.book.holdings import with_sizes_checked, with_symbols_read
from gpupricer.book.market import MarketTable
from gpupricer.book.normalising import normalised
from gpupricer.book.quotes import at_quotes, split_quote
from gpupricer.book.reading.files import BOOK, open_file
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import names_files
from gpupricer.book.reading.reader import read_fields, rows_in
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ABSENT, Row, Rows, overridden, records_of
from gpupricer.book.surfaces import with_surfaces
from gpupricer.book.units import unit_warnings, unusual_rows
from gpupricer.book.vocabulary import CARRIED, SHADOWABLE, Fields, SharedSpecs
from gpupricer.errors import BackendError, InputError
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions, price_trades
from gpupricer.progress import Progress, reporting, stage
from gpupricer.result import Result, Results
from gpupricer.seasoning.past import Closes

# From the valid trades, under their rows' positions, to each position and its result as soon as that is known.
Pricing: TypeAlias = Callable[[Mapping[int, Trade], RunOptions], Generator[tuple[int, Result]]]


def price_book(
    book: Any,
    *,
    market: Any = None,
    closes: Any = None,
    backend: BackendLike = None,
    greeks: bool = False,
    sensitivities: bool = False,
    cross_gammas: bool = False,
    cash_flows: bool = False,
    progress: Progress = None,
    client: Any = None,
    keep: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **overrides: Any,
) -> list[Result]:
    """Price each trade of a book: a path or open file (CSV, TSV, JSON, xlsx, Parquet), mappings or a frame.

    A trade that fails gives a `Result` with `error` set. Only an unreadable book or header raises `InputError`.
    `market` is read like a book, and has a row for each `underlying`. A field that a trade gives itself wins.
    `closes` has a column of dates and one for each underlying, from which trades with past dates take their state.
    `keep` names columns to carry into each result's `extra`, and `rename` maps headings to fields.
    `decimal` ("point" or "comma"), `date_order` ("dmy" or "mdy"), `encoding` and `sheet` settle what the file
    does not. Any trade field given as a keyword overrides every row.
    After Ctrl-C or a `BackendError`, the exception's `results` holds what was priced.
    """
    options = ReadOptions(keep, decimal, date_order, encoding, sheet, rename)
    wanted = Wanted(greeks, sensitivities, cross_gammas)
    run = RunOptions(backend, wanted, progress, client, cash_flows, read_closes(closes, options))
    results = price_rows(rows_of(book, options, overrides, read_market(market, options)), run)
    with collector_paused():
        return results.to_list()


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large book makes millions of objects and no garbage, and the collector would rescan them many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_market(source: Any, options: ReadOptions) -> MarketTable | None:
    return None if source is None else MarketTable(source, options)


def rows_of(book: Any, options: ReadOptions, overrides: Fields, market: MarketTable | None = None) -> Rows:
    return rows_on_each(book, options, overrides, [(market, {})])[0]


def rows_on_each(
    book: Any, options: ReadOptions, overrides: Fields, markets: Sequence[tuple[MarketTable | None, Fields]]
) -> list[Rows]:
    """Each market comes with any overrides of its own. The book is the last of a call's files to be read."""
    fields = read_fields(overrides, options)
    with collector_paused():
        opened = open_file(book, BOOK, options, options.sheet)
        # A misspelt choice explains more than the faults that follow from it, but it may be meant for a surface.
        vols = opened.cells_of("vol", options)
        if (options.keep or options.rename) and not any(names_files("vol", cell) for cell in vols):
            options.check_all_found()
        read = rows_in(opened, options, fields)
        rows = [completed(read, {**fields, **more}, market) for market, more in markets]
    options.check_all_found()
    return rows


def completed(rows: Rows, overrides: Fields, market: MarketTable | None) -> Rows:
    """With the overrides laid over them, and their symbols' terms and the market under them."""
    if overrides:
        # The columns are set whole, since a group's first row may hold an overriding value already, and so not change.
        groups, columns = rows.alike(), {name: [value] * len(rows) for name, value in overrides.items()}
        rows = rows.amended(partial(overridden, overrides=overrides), groups).with_fields(**columns)
    rows = with_symbols_read(rows, overrides, market.rows if market else ())
    rows = market.joined(rows, "valuation_date" in overrides) if market else rows
    return with_sizes_checked(with_surfaces(rows))


def trade_of(row: Row) -> Trade:
    trade, quote = _build(normalised(Rows.of([row])).fields_at(0))
    if quote is None:
        return trade
    [(_, found)] = at_quotes({0: trade}, {0: quote}, RunOptions())
    if isinstance(found, str):
        raise InputError(found)
    return found.trade


def warnings_of(row: Row) -> list[str]:
    """What reading a valid row gave cause to say, for a caller that prices its trade itself."""
    [row] = normalised(Rows.of([row]))
    return [*unit_warnings(row.fields), *row.warnings]


def _build(fields: Fields, shared: SharedSpecs | None = None, closes: Closes | None = None) -> tuple[Trade, object]:
    if Unusable in map(type, fields.values()):
        reasons = (value.reason for value in fields.values() if isinstance(value, Unusable))
        raise InputError("; ".join(dict.fromkeys(reasons)))
    return split_quote(fields, shared, closes)


def price_rows(rows: Rows, run: RunOptions, pricing: Pricing | None = None, needs_trades: bool = True) -> Results:
    """Blocks are priced by column, and the other rows as trades. A `pricing` that needs every trade gets them all."""
    by_column = not (pricing and needs_trades) and not (run.wanted.more_than_greeks or run.cash_flows or run.client)
    with collector_paused():
        rows = normalised(rows)
    blocks, singles = list[tuple[list[int], Results]](), dict[int, Result]()

    def finished(unpriced: str = "") -> Results:
        with collector_paused():
            parts = [*blocks, (list(singles), Results.of(list(singles.values())))]
            return _in_their_rows(Results.gathered(len(rows), parts), rows, unpriced)

    try:
        with reporting(run.progress) as report:
            left = set(range(len(rows)))
            with collector_paused():
                for positions, results in price_blocks(rows, run) if by_column else ():
                    blocks.append((positions, results))
                    left.difference_update(positions)
                    report(1 - len(left) / len(rows))
            share = len(left) / max(len(rows), 1)
            rest = run._replace(progress=stage(report, 1 - share, share))
            with closing(_priced_as_trades(rows, sorted(left), rest, pricing or price_trades)) as priced:
                singles.update(priced)
    except (KeyboardInterrupt, BackendError) as stop:
        stop.results = finished(unpriced_by(stop)).to_list()  # type: ignore[union-attr]
        raise
    return finished()


def unpriced_by(stop: BaseException) -> str:
    return f"not priced: {'the run was interrupted' if isinstance(stop, KeyboardInterrupt) else 'the backend failed'}"


def _priced_as_trades(
    rows: Rows, positions: Sequence[int], run: RunOptions, pricing: Pricing
) -> Generator[tuple[int, Result]]:
    """Each of these rows' position and result, as soon as it is known."""
    trades, quotes, implied, shared = {}, dict[int, object](), {}, SharedSpecs()
    with collector_paused():
        for at in positions:
            try:
                trades[at], quote = _build(rows.fields_at(at), shared, run.closes)
            except InputError as error:
                yield at, Result(error=str(error))
            else:
                quotes |= {} if quote is None else {at: quote}
    for at, found in at_quotes(trades, quotes, run):
        if isinstance(found, str):
            del trades[at]
            yield at, Result(error=found)
        else:
            trades[at], implied[at] = found.trade, found
    with closing(pricing(trades, run)) as each:
        for at, result in each:
            yield at, implied[at].added_to(result) if at in implied else result


def _in_their_rows(results: Results, rows: Rows, unpriced: str) -> Results:
    """With what the book adds: ids, row numbers in errors, warnings about its cells, and carried columns."""
    each = zip(rows.column("id"), rows.places, strict=True)
    ids = [given if isinstance(given, str) else str(place or 1) for given, place in each]
    errors, warnings = list(results.column("error")), list(results.column("warnings"))
    for at, (price, place) in enumerate(zip(results.column("price"), rows.places, strict=True)):
        if price is None:
            errors[at] = f"row {place}: {errors[at] or unpriced}" if place else errors[at] or unpriced
    for at in unusual_rows(rows):
        if not errors[at]:
            warnings[at] = [*unit_warnings(rows.fields_at(at)), *warnings[at]]
    warnings = [(*own, *read) if own else read for own, read in zip(warnings, rows.warnings, strict=True)]
    return results.replace(id=ids, error=errors, warnings=warnings, extra=_extras(rows), frame_label=list(rows.labels))


def _extras(rows: Rows) -> list[Mapping[str, Any]]:
    """Each row's underlying and sizes, and then its kept cells. Those hold a kept size, as it was written."""
    columns = {}
    for name in filter(rows.fields.__contains__, CARRIED):
        cells = zip(rows.carried(name) if name in SHADOWABLE else rows.fields[name], rows.kept, strict=True)
        columns[name] = [
            ABSENT if cell is None or type(cell) is Unusable or name in kept else cell for cell, kept in cells
        ]
    each = zip(records_of(columns, len(rows)), rows.extras, strict=True)
    return [{**own, **extra} if extra else own for own, extra in each]
