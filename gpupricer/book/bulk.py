"""Prices blocks of like flat vanillas and digitals by column, with no object for each trade.

Each of their fields is valid on an interval. So if the trade made of every column's least value is valid, and
so is that of the greatest, then all the rows are, and the classes remain the only definition of what is valid.
"""

import time
from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import LocalExecutor, running_on
from gpupricer.backends.backend import warning_from
from gpupricer.book.quotes import split_quote
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Rows, is_number
from gpupricer.book.vocabulary import LABELS, Fields
from gpupricer.errors import IncompleteGpuError, InputError
from gpupricer.field_types import MAX_VOL
from gpupricer.implied import VOL_TOLERANCE
from gpupricer.methods.base import PricingContext, Trade
from gpupricer.methods.columns import Columns
from gpupricer.methods.figures import Wanted
from gpupricer.methods.formulas.inversion import invert
from gpupricer.pricers import pricer_for
from gpupricer.pricing import RunOptions
from gpupricer.products import Vanilla, is_early
from gpupricer.result import Result, Results
from gpupricer.settings import PDE, Analytic, Method
from gpupricer.spec import name_of

_NUMBERS = ("strike", "maturity", "spot", "vol", "quote", "rate", "dividend")
_CHOICES = {
    "type": ("call", "put", "forward"),
    "product": ("vanilla", "digital"),
    "exercise": ("european", "american"),
    "model": ("black_scholes", "black76"),
    "method": ("auto", "analytic", "pde"),
}
# Fewer like rows than this are priced one by one, which also finds what is wrong with any of them.
_FEWEST_ROWS = 128
# Results are handed over this many at a time: a few seconds of Americans, which is all that Ctrl-C loses.
_MOST_ROWS = 2**14


class Block(NamedTuple):
    """Valid rows that differ from one trade only in their numbers."""

    positions: HostArray
    like: Trade
    numbers: dict[str, HostArray]


def price_blocks(rows: Rows, run: RunOptions) -> Iterator[tuple[list[int], Results]]:
    """For each block, the positions of the rows that it could price, and their results, which have `price`'s bits."""
    if len(rows) >= _FEWEST_ROWS:
        executor = LocalExecutor(run.backend)
        yield from (_priced(block, executor, run.wanted) for block in _blocks_in(rows))


def _blocks_in(rows: Rows) -> Iterator[Block]:
    for group in rows.alike(*_CHOICES):
        if len(group) < _FEWEST_ROWS or not all(starmap(_is_flat, (first := rows.fields_at(group[0])).items())):
            continue
        columns = {name: rows.fields[name] for name in _NUMBERS if name in first}
        try:
            numbers = {name: np.array([cells[at] for at in group], np.float64) for name, cells in columns.items()}
        except OverflowError:
            continue
        yield from _valid_blocks(np.array(group), {name: first[name] for name in _CHOICES if name in first}, numbers)


def _is_flat(name: str, value: object) -> bool:
    """Whether a field is a lone number, a label, or a choice that can be priced by column."""
    if name in _NUMBERS:
        return is_number(type(value))
    if name in LABELS or name == "valuation_date":
        return not isinstance(value, Unusable | list)
    return name in _CHOICES and value in _CHOICES[name]


def _valid_blocks(positions: HostArray, choices: Fields, numbers: dict[str, HostArray]) -> Iterator[Block]:
    """The rows are halved until each part is all valid, or too short."""
    if len(positions) < _FEWEST_ROWS:
        return
    ends = ({name: float(end(column)) for name, column in numbers.items()} for end in (np.min, np.max))
    least, greatest = (_routed({**choices, **end}) for end in ends)
    if least and greatest and len(positions) <= _MOST_ROWS:
        yield Block(positions, least, numbers)
        return
    middle = (len(positions) + 1) // 2
    for half in (slice(middle), slice(middle, None)):
        yield from _valid_blocks(positions[half], choices, {name: column[half] for name, column in numbers.items()})


def _routed(fields: Fields) -> Trade | None:
    """The trade with its method, if it is valid and that method can take it by column."""
    try:
        trade, quote = split_quote(fields)
    except InputError:
        return None
    method: Method = PDE() if is_early(trade.product) else Analytic()
    can_invert = isinstance(trade.product, Vanilla) and not is_early(trade.product)
    is_taken = trade.product.maturity and trade.method in (None, method) and (quote is None or can_invert)
    return trade._replace(method=method) if is_taken else None


def _priced(block: Block, executor: LocalExecutor, wanted: Wanted) -> tuple[list[int], Results]:
    positions, like, numbers = block
    started, pricer = time.perf_counter(), pricer_for(like)
    trades = Columns.of([(like.product.model_copy(update=numbers), like.market.bumped(**numbers))])
    if "quote" in numbers:
        found, errors = invert(trades, numbers["quote"])
        trades = trades._replace(vol=np.where((errors <= VOL_TOLERANCE) & (found <= MAX_VOL), found, np.nan))
    backend = executor.backend_for(pricer.array_size([like] * len(positions)))
    try:
        with running_on(backend):
            figures = pricer.price_columns(like, trades, PricingContext(backend, executor, wanted, lambda share: None))
    except (IncompleteGpuError, InputError):
        return [], Results(0)  # One by one, these rows move to the CPU or say what is wrong.
    figures.values[np.isnan(trades.vol)] = np.nan
    seconds, warning = (time.perf_counter() - started) / len(positions), warning_from(backend)
    priced, results = figures.priced(
        Result(
            method=name_of(like.method), backend=backend.name, seconds=seconds, warnings=[warning] if warning else []
        )
    )
    if "quote" in numbers:
        results = results.replace(implied_vol=trades.vol[priced].tolist())
    return positions[priced].tolist(), results
