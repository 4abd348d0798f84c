"""Prices long runs of plain vanillas and digitals by formula, a column at a time, with no object for each trade.

Each of their fields is valid on an interval. So if the trade made of every column's least value is valid, and
so is that of the greatest, then all the rows are, and the classes remain the only definition of what is valid.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Backend, running_on
from gpupricer.book.doubts import USUAL_LIMITS, doubts
from gpupricer.book.reading.cells import Percentage
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row
from gpupricer.book.vocabulary import CARRIED, LABELS, build_trade
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.result import Result, amended
from gpupricer.settings import Analytic
from gpupricer.spec import WithUnit, name_of

_NUMBERS = ("strike", "maturity", "spot", "vol", "rate", "dividend")
_NUMBER_TYPES = frozenset({float, int, WithUnit, Percentage})
_CHOICES = {
    "type": ("call", "put", "forward"),
    "product": ("vanilla", "digital"),
    "exercise": ("european",),
    "model": ("black_scholes",),
    "method": ("auto", "analytic"),
}
# Fewer like rows than this are priced one by one, which also finds what is wrong with any of them.
FEWEST_ROWS = 128


def price_in_bulk(rows: Sequence[Row], backend: Backend) -> Iterator[tuple[int, Result]]:
    """The position and result of each row that can be priced so. They have the bits that `price` gives."""
    alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for position, row in enumerate(rows):
        alike[tuple(row.fields), *map(row.fields.get, _CHOICES)].append(position)
    for (names, *_), positions in alike.items():
        choices = {name: rows[positions[0]].fields[name] for name in _CHOICES if name in names}
        numeric = [name for name in _NUMBERS if name in names]
        is_plain = {*choices, *numeric, *LABELS}.issuperset(names) and all(choices[n] in _CHOICES[n] for n in choices)
        for name in set(CARRIED).intersection(names) if is_plain else ():
            positions = [position for position in positions if type(rows[position].fields[name]) is not Unusable]
        if is_plain and len(numeric) > 1 and len(positions) >= FEWEST_ROWS:
            values = map(itemgetter(*numeric), [rows[position].fields for position in positions])
            usable = dict(zip(positions, values, strict=True))
            if not _NUMBER_TYPES.issuperset(map(type, chain.from_iterable(usable.values()))):
                usable = {position: row for position, row in usable.items() if _NUMBER_TYPES.issuperset(map(type, row))}
            try:
                table = np.array(list(usable.values()), dtype=np.float64)
            except OverflowError:
                continue
            yield from _priced(rows, list(usable), choices, numeric, table, backend)


def _priced(
    rows: Sequence[Row],
    positions: list[int],
    choices: dict[str, str],
    names: list[str],
    table: HostArray,
    backend: Backend,
) -> Iterator[tuple[int, Result]]:
    from gpupricer.methods.formulas.pricer import price_columns

    if len(positions) < FEWEST_ROWS:
        return
    started = time.perf_counter()
    least, greatest = (
        _live_trade(choices | dict(zip(names, end.tolist(), strict=True))) for end in (table.min(0), table.max(0))
    )
    if least is None or greatest is None:
        for half in (slice(len(positions) // 2), slice(len(positions) // 2, None)):
            yield from _priced(rows, positions[half], choices, names, table[half], backend)
        return
    with running_on(backend):
        prices = price_columns(backend, least, dict(zip(names, table.T, strict=True)))
    blank = Result(
        method=name_of(Analytic), backend=backend.name, seconds=(time.perf_counter() - started) / len(positions)
    )
    unusual = np.asarray((abs(table) > [USUAL_LIMITS.get(name, np.inf) for name in names]).any(axis=1))
    outcomes = zip(positions, prices.tolist(), np.isfinite(prices).tolist(), unusual.tolist(), strict=True)
    for position, price, is_finite, is_unusual in outcomes:
        row = rows[position]
        if is_finite and type(name := row.fields["id"]) is str:
            warnings = doubts(row.fields) if is_unusual else []
            yield position, amended(blank, id=name, price=price, warnings=warnings, extra={}, frame_label=row.label)


def _live_trade(fields: dict[str, object]) -> Trade | None:
    try:
        trade = build_trade(fields)
    except InputError:
        return None
    return trade if trade.product.maturity else None
