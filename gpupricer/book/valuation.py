"""Prices rows, keeping their order, and keeping going."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from gpupricer.backends.selector import BackendLike, resolve
from gpupricer.book.bulk import FEWEST_ROWS, price_in_bulk
from gpupricer.book.reading import ReadOptions, Row, overridden, read_book, read_fields
from gpupricer.book.tables import Unusable
from gpupricer.book.vocabulary import build_trade
from gpupricer.errors import BackendError, InputError
from gpupricer.methods import Trade
from gpupricer.pricing import price_trades
from gpupricer.progress import Progress
from gpupricer.result import Result


def price_book(
    book: Any,
    *,
    backend: BackendLike = None,
    greeks: bool = False,
    progress: Progress = None,
    client: Any = None,
    keep: Sequence[str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **overrides: Any,
) -> list[Result]:
    """Price each trade of a book: a path or open file (CSV, TSV, JSON, xlsx), mappings or a DataFrame.

    A trade that fails gives a `Result` with `error` set. Only an unreadable book raises `InputError`.
    `keep` names columns to carry into each result's `extra`. `decimal` ("point" or "comma"), `date_order`
    ("dmy" or "mdy"), `encoding` and `sheet` settle what the file does not. Any trade field given as a keyword
    overrides every row. After Ctrl-C or a `BackendError`, the exception's `results` holds what was priced.
    """
    rows = rows_of(book, ReadOptions(keep, decimal, date_order, encoding, sheet), overrides)
    return price_rows(rows, backend=backend, greeks=greeks, progress=progress, client=client)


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


def rows_of(book: Any, options: ReadOptions, overrides: dict[str, Any]) -> list[Row]:
    fields = read_fields(overrides, options)
    with collector_paused():
        rows = read_book(book, options)
        return [overridden(row, fields) for row in rows] if fields else rows


def trade_of(row: Row) -> Trade:
    if Unusable in map(type, row.fields.values()):
        raise InputError("; ".join(value.reason for value in row.fields.values() if isinstance(value, Unusable)))
    return build_trade(row.fields)


def price_rows(rows: Sequence[Row], **how: Any) -> list[Result]:
    """`how` is passed on to `price_trades`."""
    results: list[Result | None] = [None] * len(rows)
    trades, positions = [], []

    def finished(unpriced: str = "") -> list[Result]:
        return [_in_its_row(result or Result(error=unpriced), row) for result, row in zip(results, rows, strict=True)]

    try:
        with collector_paused():
            if len(rows) >= FEWEST_ROWS and not how.get("greeks") and how.get("client") is None:
                for position, result in price_in_bulk(rows, resolve(how.get("backend"))):
                    results[position] = result
            for position in (position for position, result in enumerate(results) if result is None):
                try:
                    trades.append(trade_of(rows[position]))
                    positions.append(position)
                except InputError as error:
                    results[position] = Result(error=str(error))
        with closing(price_trades(trades, **how)) as priced:
            for position, result in priced:
                results[positions[position]] = result
    except (KeyboardInterrupt, BackendError) as stop:
        reason = "the run was interrupted" if isinstance(stop, KeyboardInterrupt) else "the backend failed"
        stop.results = finished(f"not priced: {reason}")  # type: ignore[union-attr]
        raise
    return finished()


def _in_its_row(result: Result, row: Row) -> Result:
    if not (result.error or row.extra or row.warnings):
        return result
    error = f"row {row.place}: {result.error}" if result.error and row.place else result.error
    given = row.fields.get("id")
    name = given if isinstance(given, str) else str(row.place or 1)
    return result._with(id=name, error=error, extra=row.extra, warnings=[*result.warnings, *row.warnings])
