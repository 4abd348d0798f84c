"""Prices long runs of flat vanillas and digitals a column at a time, with no object for each trade's terms.

Each of their fields is valid on an interval. So if the trade made of every column's least value is valid, and
so is that of the greatest, then all the rows are, and the classes remain the only definition of what is valid.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, repeat
from operator import itemgetter
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import LocalExecutor, running_on
from gpupricer.backends.backend import warning_from
from gpupricer.book.quotes import split_quote
from gpupricer.book.reading.cells import Percentage
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row
from gpupricer.book.units import USUAL_LIMITS, unit_warnings
from gpupricer.book.vocabulary import CARRIED, LABELS, Fields
from gpupricer.errors import IncompleteGpuError, InputError
from gpupricer.implied import VOL_TOLERANCE
from gpupricer.methods.base import PricingContext, Trade
from gpupricer.methods.columns import Columns
from gpupricer.methods.figures import Wanted
from gpupricer.methods.formulas.inversion import invert
from gpupricer.pricers import pricer_for
from gpupricer.products import Vanilla, is_early
from gpupricer.result import Result
from gpupricer.settings import PDE, Analytic, Method
from gpupricer.spec import MAX_VOL, WithUnit, name_of

_NUMBERS = ("strike", "maturity", "spot", "vol", "quote", "rate", "dividend")
_NUMBER_TYPES = frozenset({float, int, WithUnit, Percentage})
_CHOICES = {
    "type": ("call", "put", "forward"),
    "product": ("vanilla", "digital"),
    "exercise": ("european", "american"),
    "model": ("black_scholes", "black76"),
    "method": ("auto", "analytic", "pde"),
}
# Fewer like rows than this are priced one by one, which also finds what is wrong with any of them.
FEWEST_ROWS = 128
# Results are handed over this many at a time: a few seconds of Americans, which is all that Ctrl-C loses.
_MOST_ROWS = 2**14


def price_in_bulk(rows: Sequence[Row], executor: LocalExecutor, wanted: Wanted) -> Iterator[dict[int, Result]]:
    """The results of the rows that can be priced so, by position, some at a time. They have `price`'s bits."""
    fields = [row.fields for row in rows]
    for names, positions in _alike(fields):
        choices = {name: rows[positions[0]].fields[name] for name in _CHOICES if name in names}
        numeric = [name for name in _NUMBERS if name in names]
        is_plain = {*choices, *numeric, *LABELS}.issuperset(names) and all(choices[n] in _CHOICES[n] for n in choices)
        for name in set(CARRIED).intersection(names) if is_plain else ():
            positions = [
                position for position in positions if type(rows[position].fields[name]) not in (Unusable, list)
            ]
        if is_plain and len(numeric) > 1 and len(positions) >= FEWEST_ROWS:
            values = list(map(itemgetter(*numeric), map(fields.__getitem__, positions)))
            if not _NUMBER_TYPES.issuperset(map(type, chain.from_iterable(values))):
                is_usable = [_NUMBER_TYPES.issuperset(map(type, row)) for row in values]
                positions, values = list(compress(positions, is_usable)), list(compress(values, is_usable))
            try:
                table = np.fromiter(chain.from_iterable(values), np.float64).reshape(-1, len(numeric))
            except OverflowError:
                continue
            places = np.array(positions)
            for chosen, like in _valid_runs(np.arange(len(table)), choices, numeric, table):
                columns = dict(zip(numeric, table[chosen].T, strict=True))
                yield _priced(rows, places[chosen].tolist(), like, columns, executor, wanted)


def _alike(fields: Sequence[Fields]) -> Iterator[tuple[tuple[str, ...], list[int]]]:
    """The names and positions of the rows that give the same fields, and the same choices among them."""
    for names, positions in _grouped(range(len(fields)), map(tuple, fields)).items():
        choices = [name for name in _CHOICES if name in names]
        keys = map(itemgetter(*choices), map(fields.__getitem__, positions)) if choices else repeat(None)
        yield from zip(repeat(names), _grouped(positions, keys).values())


def _grouped(positions: Iterable[int], keys: Iterable[Any]) -> dict[Any, list[int]]:
    groups = defaultdict(list)
    for position, key in zip(positions, keys, strict=False):
        groups[key].append(position)
    return groups


def _valid_runs(
    chosen: HostArray, choices: dict[str, str], names: list[str], table: HostArray
) -> Iterator[tuple[HostArray, Trade]]:
    """Runs of the table's rows that are all valid, each with a trade that they are like."""
    if len(chosen) < FEWEST_ROWS:
        return
    ends = (end(table[chosen], axis=0).tolist() for end in (np.min, np.max))
    least, greatest = (_routed(choices | dict(zip(names, end, strict=True))) for end in ends)
    if least and greatest and len(chosen) <= _MOST_ROWS:
        yield chosen, least
    else:
        for half in np.array_split(chosen, 2):
            yield from _valid_runs(half, choices, names, table)


def _routed(fields: dict[str, object]) -> Trade | None:
    """The trade with its method, if it is valid and that method can take it by column."""
    try:
        trade, quote = split_quote(fields)
    except InputError:
        return None
    method: Method = PDE() if is_early(trade.product) else Analytic()
    can_invert = isinstance(trade.product, Vanilla) and not is_early(trade.product)
    is_taken = trade.product.maturity and trade.method in (None, method) and (quote is None or can_invert)
    return trade._replace(method=method) if is_taken else None


def _priced(
    rows: Sequence[Row],
    positions: list[int],
    like: Trade,
    numbers: dict[str, HostArray],
    executor: LocalExecutor,
    wanted: Wanted,
) -> dict[int, Result]:
    started, pricer = time.perf_counter(), pricer_for(like)
    trades = Columns.of([(like.product.model_copy(update=numbers), like.market.bumped(**numbers))])
    vols = [None] * len(positions)
    if "quote" in numbers:
        found, errors = invert(trades, numbers["quote"])
        trades = trades._replace(vol=np.where((errors <= VOL_TOLERANCE) & (found <= MAX_VOL), found, np.nan))
        vols = found.tolist()
    backend = executor.backend_for(pricer.array_size([like] * len(positions)))
    try:
        with running_on(backend):
            figures = pricer.price_columns(like, trades, PricingContext(backend, executor, wanted, lambda share: None))
    except (IncompleteGpuError, InputError):
        return {}  # One by one, these rows move to the CPU or say what is wrong.
    figures.values[np.isnan(trades.vol)] = np.nan
    seconds = (time.perf_counter() - started) / len(positions)
    results = figures.results(Result(method=name_of(like.method), backend=backend.name, seconds=seconds))
    unusual = np.any([abs(column) > USUAL_LIMITS.get(name, np.inf) for name, column in numbers.items()], axis=0)
    always, priced = list(filter(None, [warning_from(backend)])), {}
    for position, result, vol, is_unusual in zip(positions, results, vols, np.ravel(unusual).tolist(), strict=True):
        row = rows[position]
        if result and type(name := row.fields["id"]) is str:
            if is_unusual or always:
                result.warnings.extend([*(unit_warnings(row.fields) if is_unusual else ()), *always])
            # Nothing else holds the result yet, so it need not be copied.
            own = result.__dict__
            own["id"], own["implied_vol"], own["frame_label"] = name, vol, row.label
            priced[position] = result
    return priced
