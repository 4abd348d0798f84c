"""Prices over a range of one field or two."""

import math
import re
from collections.abc import Generator, Iterable, Mapping, Sequence
from functools import partial
from itertools import product as every_combination
from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.book.reading.cells import Dialect, read_value, unmarked
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.reader import read_fields
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row, Rows, overridden
from gpupricer.book.shocks import (
    Shocks,
    Target,
    after_time,
    as_it_stands,
    assets_of,
    check_targets,
    moves_of,
    read_ladder,
    shocked,
)
from gpupricer.book.valuation import completed, price_rows, read_market, rows_of
from gpupricer.book.vocabulary import FIELDS, SHADOWABLE, fields_of
from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, nearest, shown
from gpupricer.field_types import MAX_ASSETS, is_list
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.pricing import RunOptions, as_written, price_trades
from gpupricer.products import Contract
from gpupricer.progress import Progress
from gpupricer.result import Result, Results
from gpupricer.studies.plots import Destination, check_destination, plot_sweep

MAX_POINTS = 100_000
_ENTRY = re.compile(r"(spot|vol|dividend|weights)\[([0-9]{1,4})\]")


def sweep(
    trades: Any,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    shocks: Mapping[str, Any] | None = None,
    market: Any = None,
    plot: Destination = None,
    confidence: float = 0.95,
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
    """Price trades at every value of one field, or every pair of values of two, on common random numbers.

    `trades` is a tuple (product, model) or (product, model, method), a dict of such tuples by label, or a book.
    `vary` maps a field to its values. It may also name one asset's entry, as in "spot[0]", or "assets" for
    that many copies of a single asset. `shocks` are those of `risk`, and move each trade from its own market.
    Each result's `extra` holds its values. The rest is as for `price_book`.
    """
    options = ReadOptions(keep, decimal, date_order, encoding, sheet, rename)
    table = read_market(market, options)
    if _is_trade(trades):
        trades = {"trade": trades}
    if isinstance(trades, Mapping) and trades and all(map(_is_trade, trades.values())):
        if keep or rename or encoding or sheet or table:
            raise InputError("market, keep, rename, encoding and sheet apply only to a book: give one, or remove them")
        given = [Row(fields_of(as_written(*trade)) | {"id": str(label)}) for label, trade in trades.items()]
        rows = completed(Rows.of(given), read_fields(overrides, options), None)
    else:
        rows = rows_of(trades, options, overrides, table)
    check_market_stays(vary or (), market)
    ladder = {} if shocks is None else read_ladder(shocks, options.dialect)
    run = RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client)
    return sweep_rows(rows, {} if vary is None else vary, ladder, plot, confidence, run).to_list()


def check_market_stays(varied: Iterable[str], market: object) -> None:
    if market is not None and isinstance(varied, Iterable) and "underlying" in varied:
        raise InputError("underlying cannot be varied, since it chooses the market: give a trade on each")


def _is_trade(value: object) -> bool:
    return isinstance(value, tuple) and len(value) in (2, 3) and isinstance(value[0], Contract)


def base_field(name: str) -> str:
    """The field whose values a swept name takes."""
    return entry[1] if (entry := _ENTRY.fullmatch(name)) else "steps" if name == "assets" else name


def sweep_rows(
    rows: Rows,
    vary: Mapping[str, Iterable[Any]],
    ladder: Mapping[Target, Sequence[float]],
    plot: Destination,
    confidence: float,
    run: RunOptions,
) -> Results:
    if not isinstance(vary, Mapping) or len(vary) + len(ladder) not in (1, 2):
        raise InputError(
            "vary must name one field or two, less any that are shocked, as in {'spot': [90, 100, 110]} "
            "or --vary spot=80:120:21"
        )
    values: dict[Any, Sequence[Any]] = {}
    for name, given in vary.items():
        # A spot has no percentage but one of itself.
        is_relative = name == "spot" and any("%" in str(each) for each in (given if is_list(given) else [given]))
        values |= read_ladder({name: given}, Dialect()) if is_relative else {name: _values(name, given, rows)}
    if values.keys() & ladder.keys():
        raise InputError("spot is shocked twice: give all its shocks at once")
    values |= ladder
    check_targets(filter(_is_shock, values), set().union(*rows.underlyings()))
    if len(rows) * math.prod(map(len, values.values())) > MAX_POINTS:
        raise InputError(f"vary makes over {MAX_POINTS:,} trades: give fewer values")
    check_destination(plot)
    # The first field changes fastest, so that each curve's points are together.
    points = [dict(zip(values, point[::-1], strict=True)) for point in every_combination(*reversed(values.values()))]
    varied = Rows.of([_at(row, point) for row in rows for point in points])
    pricing = partial(_price_shocked, varied.underlyings(), points * len(rows)) if any(map(_is_shock, values)) else None
    results = price_rows(varied, run, pricing)
    if plot is not None:
        plot_sweep(results.to_list(), list(map(_heading, values)), plot, confidence)
    return results


def _is_shock(name: object) -> bool:
    return isinstance(name, Target)


def _heading(name: object) -> str:
    return f"{name}_shock" if _is_shock(name) else str(name)


def _price_shocked(
    names: Sequence[Sequence[str]], points: Sequence[Shocks], trades: Mapping[int, Trade], run: RunOptions
) -> Generator[tuple[int, Result]]:
    moved = {}
    for at, trade in trades.items():
        try:
            moves = moves_of(points[at], assets_of(names[at], trade))
            left, felt = as_it_stands(trade)
            moved[at] = after_time(left._replace(model=shocked(trade.model, moves, felt)), moves)
        except InputError as error:
            yield at, Result(error=str(error))
    yield from price_trades(moved, run)


def _values(name: str, given: Iterable[Any], rows: Rows) -> list[Any]:
    own = {field for product in rows.column("product") for field in getattr(product, "model_fields", ())}
    known = {*FIELDS, *own} - {"id"}
    if base_field(name) not in known:
        guess = nearest(name, known)
        mend = f"did you mean {guess}?" if guess else "give one such as spot"
        raise InputError(f"vary names {shown(name)}, which is not a field: {mend}")
    if not is_list(given) or not (listed := given.tolist() if hasattr(given, "tolist") else list(given)):
        raise InputError(f"vary gives no values for {name}: give a list of them")
    if name in SHADOWABLE & own and str not in map(type, listed):
        return listed
    return [read_value(base_field(name), value, ReadOptions().dialect) for value in listed]


def _at(row: Row, point: dict[Any, Any]) -> Row:
    plain = {_heading(name): unmarked(value) for name, value in point.items()}
    point = {name: value for name, value in point.items() if not _is_shock(name)}
    changes = {name: value for name, value in point.items() if base_field(name) == name}
    for name, value in point.items():
        if name not in changes:
            changes |= _per_asset({**row.fields, **changes}, name, value)
    # A row of a frame has many points, so its label would not tell them apart.
    return overridden(row, changes)._replace(extra={**row.extra, **plain}, label=None)


def _per_asset(fields: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
    """The change that sets the number of assets, or one asset's entry."""
    spots = list(fields["spot"]) if is_list(fields.get("spot")) else [fields.get("spot")]
    if name == "assets":
        if spots.count(spots[0]) < len(spots) or value not in range(1, MAX_ASSETS + 1):
            fault = f"assets = {shown(value)} needs a single spot to copy, and a count from 1 to {MAX_ASSETS:,}"
            return {"spot": Unusable(fault)}
        return {"spot": spots[:1] * int(value)}
    field, index = name[:-1].split("[")
    held: Any = fields.get(field, {"dividend": 0.0, "weights": 1 / len(spots)}.get(field))
    if isinstance(held, Unusable):
        return {}
    has_dates = isinstance(held, Dated) or isinstance(value, Dated)
    held, value = (part.value if isinstance(part, Dated) else part for part in (held, value))
    entries = list(held) if is_list(held) else [held] * len(spots)
    if int(index) >= len(entries):
        return {field: Unusable(f"{name} is past the last asset: count from 0 to {len(entries) - 1}")}
    entries[int(index)] = value
    return {field: Dated(entries) if has_dates else entries}
