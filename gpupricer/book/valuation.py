"""Prices rows, keeping their order, and keeping going."""

import gc
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeAlias

from gpupricer.backends import BackendLike, LocalExecutor
from gpupricer.book.bulk import FEWEST_ROWS, price_in_bulk
from gpupricer.book.holdings import with_sizes_checked, with_symbols_read
from gpupricer.book.market import MarketTable
from gpupricer.book.quotes import split_quote, with_implied, with_vols
from gpupricer.book.reading.cells import Dated
from gpupricer.book.reading.files import BOOK, open_file
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.quote_files import names_files
from gpupricer.book.reading.reader import read_fields, rows_in
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row, overridden
from gpupricer.book.settling import settled
from gpupricer.book.surfaces import with_surfaces
from gpupricer.book.timing import in_years
from gpupricer.book.units import unit_warnings
from gpupricer.book.vocabulary import CARRIED, YIELDING, Fields, carried
from gpupricer.errors import BackendError, InputError
from gpupricer.implied import Implied
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions, price_trades
from gpupricer.progress import Progress, Report, reporting, stage
from gpupricer.result import Result, amended

# From the valid trades, under their rows' positions, to each position and its result as soon as that is known.
Pricing: TypeAlias = Callable[[Mapping[int, Trade], RunOptions], Generator[tuple[int, Result]]]


def price_book(
    book: Any,
    *,
    market: Any = None,
    backend: BackendLike = None,
    greeks: bool = False,
    sensitivities: bool = False,
    cross_gammas: bool = False,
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
    `keep` names columns to carry into each result's `extra`, and `rename` maps headings to fields.
    `decimal` ("point" or "comma"), `date_order` ("dmy" or "mdy"), `encoding` and `sheet` settle what the file
    does not. Any trade field given as a keyword overrides every row.
    After Ctrl-C or a `BackendError`, the exception's `results` holds what was priced.
    """
    options = ReadOptions(keep, decimal, date_order, encoding, sheet, rename)
    rows = rows_of(book, options, overrides, read_market(market, options))
    return price_rows(rows, RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client))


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


def rows_of(book: Any, options: ReadOptions, overrides: Fields, market: MarketTable | None = None) -> list[Row]:
    """The book is the last of a call's files to be read."""
    fields = read_fields(overrides, options)
    with collector_paused():
        opened = open_file(book, BOOK, options, options.sheet)
        # A misspelt choice explains more than the faults that follow from it, but it may be meant for a surface.
        vols = (
            cells
            for table in opened.tables
            for at, cells in zip(table.headings, table.columns, strict=True)
            if options.field_of(at) == "vol"
        )
        if (options.keep or options.rename) and not any(names_files("vol", cell) for cells in vols for cell in cells):
            options.check_all_found()
        rows = completed(rows_in(opened, options, fields), fields, market)
    options.check_all_found()
    return rows


def completed(rows: list[Row], overrides: Fields, market: MarketTable | None) -> list[Row]:
    """With the overrides laid over them, and their symbols' terms and the market under them."""
    rows = [overridden(row, overrides) for row in rows] if overrides else rows
    rows = with_symbols_read(rows, overrides, market.rows if market else ())
    rows = [market.joined(row, "valuation_date" in overrides) for row in rows] if market else rows
    rows = [row if type(row.fields.get("vol", 0.0)) is float else with_surfaces(row) for row in rows]
    return [with_sizes_checked(row) if "side" in row.fields or "multiplier" in row.fields else row for row in rows]


def trade_of(row: Row) -> Trade:
    trade, quote = _build(settled(row))
    if quote is None:
        return trade
    if isinstance(found := with_vols([trade], [quote], RunOptions())[0], str):
        raise InputError(found)
    return found[0]


def warnings_of(row: Row) -> list[str]:
    """What reading a valid row gave cause to say, for a caller that prices its trade itself."""
    row = settled(row)
    return [*unit_warnings(row.fields), *row.warnings]


def _build(row: Row) -> tuple[Trade, object]:
    kinds = set(map(type, row.fields.values()))
    if Unusable in kinds:
        reasons = (value.reason for value in row.fields.values() if isinstance(value, Unusable))
        raise InputError("; ".join(dict.fromkeys(reasons)))
    # Dates that are still here have no valuation date, which `in_years` reports.
    return split_quote(in_years(row.fields)[0] if Dated in kinds or "expiry" in row.fields else row.fields)


def price_rows(
    rows: Sequence[Row], run: RunOptions, pricing: Pricing | None = None, needs_trades: bool = True
) -> list[Result]:
    """If a `pricing` does not need every trade, it is not given those that can be priced by column."""
    by_column = not (pricing and needs_trades) and not run.wanted.more_than_greeks and run.client is None
    results: list[Result | None] = [None] * len(rows)
    with collector_paused():
        rows = [settled(row) if row.kept or "valuation_date" in row.fields else row for row in rows]

    def finished(unpriced: str = "") -> list[Result]:
        with collector_paused():
            each = zip(results, rows, strict=True)
            return [_in_its_row(result or Result(error=unpriced), row) for result, row in each]

    try:
        with reporting(run.progress) as report, closing(_priced(rows, run, report, pricing, by_column)) as priced:
            for position, result in priced:
                results[position] = result
    except (KeyboardInterrupt, BackendError) as stop:
        stop.results = finished(unpriced_by(stop))  # type: ignore[union-attr]
        raise
    return finished()


def unpriced_by(stop: BaseException) -> str:
    return f"not priced: {'the run was interrupted' if isinstance(stop, KeyboardInterrupt) else 'the backend failed'}"


def _priced(
    rows: Sequence[Row], run: RunOptions, report: Report, pricing: Pricing | None, by_column: bool
) -> Generator[tuple[int, Result]]:
    """Each row's position and result, as soon as it is known: by column where it can be, and else one by one."""
    left, trades, quotes, implied = dict(enumerate(rows)), {}, dict[int, object](), dict[int, Implied]()
    with collector_paused():
        if len(rows) >= FEWEST_ROWS and by_column:
            for priced in price_in_bulk(rows, LocalExecutor(run.backend), run.wanted):
                yield from priced.items()
                for position in priced:
                    del left[position]
                report(1 - len(left) / len(rows))
        for position, row in left.items():
            try:
                trades[position], quote = _build(row)
            except InputError as error:
                yield position, Result(error=str(error))
            else:
                quotes |= {} if quote is None else {position: quote}
    for position, found in zip(quotes, with_vols([trades[at] for at in quotes], [*quotes.values()], run), strict=True):
        if isinstance(found, str):
            del trades[position]
            yield position, Result(error=found)
        else:
            trades[position], implied[position] = found
    share = len(left) / max(len(rows), 1)
    with closing((pricing or price_by_row)(trades, run._replace(progress=stage(report, 1 - share, share)))) as each:
        for position, result in each:
            if not result.error and (warnings := unit_warnings(rows[position].fields)):
                result = amended(result, warnings=[*warnings, *result.warnings])
            yield position, with_implied(result, implied[position]) if position in implied else result


def price_by_row(trades: Mapping[int, Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
    positions = list(trades)
    with closing(price_trades([*trades.values()], run)) as each:
        yield from ((positions[number], result) for number, result in each)


def _in_its_row(result: Result, row: Row) -> Result:
    fields, extra = row.fields, row.extra
    if not fields.keys().isdisjoint(CARRIED):
        # A kept one is in `extra` already, as its cell was written.
        names = [
            name
            for name in CARRIED
            if name in fields and name not in row.kept and (name not in YIELDING or carried(fields, name) is not None)
        ]
        extra = {name: fields[name] for name in names if not isinstance(fields[name], Unusable)} | dict(extra)
    elif not (result.error or extra or row.warnings or result.frame_label is not row.label):
        return result
    error = f"row {row.place}: {result.error}" if result.error and row.place else result.error
    given = fields.get("id")
    name = given if isinstance(given, str) else str(row.place or 1)
    warnings = [*result.warnings, *row.warnings]
    return amended(result, id=name, error=error, extra=extra, warnings=warnings, frame_label=row.label)
