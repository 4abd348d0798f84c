"""A book as its distinct trades, each priced once and held in its net quantity."""

import math
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpupricer.book.holdings import size_warnings, units_in
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import ABSENT, Rows
from gpupricer.book.shocks import assets_of
from gpupricer.book.vocabulary import CARRIED
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.pricing import RunOptions, on_shared_paths, price_trades
from gpupricer.result import Result, Results, with_estimates

_MOST_UNITS = 1e15


class Holdings(NamedTuple):
    """What each row of a book holds, by column."""

    ids: Sequence[str]
    underlyings: Sequence[tuple[str, ...]]
    # None where a size cannot be read.
    units: Sequence[Any]

    def labels(self, at: int, assets: int) -> Sequence[str]:
        """What a row's assets are listed under. Without an `underlying`, that is its own id."""
        name = self.ids[at]
        return self.underlyings[at] or ([name] if assets == 1 else [f"{name}[{asset}]" for asset in range(assets)])


def _faults(rows: Rows, units: Sequence[float | None]) -> list[Any]:
    """A price can do without the cells that size it, and a position cannot, even where they are kept."""
    faults: list[Any] = [
        Unusable(f"quantity = {held:g} is over the limit of {_MOST_UNITS:g}: give the units held")
        if held and abs(held) > _MOST_UNITS
        else ABSENT
        for held in units
    ]
    for name in reversed(CARRIED):
        faults = [
            cell if type(cell) is Unusable else fault for cell, fault in zip(rows.carried(name), faults, strict=True)
        ]
    return faults


@dataclass
class Position:
    trade: Trade
    # Its underlyings, if it names them.
    names: tuple[str, ...]
    holdings: Holdings
    # The positions in the book of the rows that hold it.
    rows: list[int]
    # None until it has a price.
    result: Result | None = None

    @property
    def quantity(self) -> float:
        return math.fsum(self.holdings.units[at] for at in self.rows)

    @property
    def ids(self) -> list[str]:
        return [self.holdings.ids[at] for at in self.rows]

    @property
    def asset_names(self) -> tuple[str, ...]:
        """Assets that have no names, or none that tell them apart, are taken to be the same where their spots are."""
        if self.names and len(set(self.names)) == len(self.names):
            return self.names
        spots = self.trade.market.spots.tolist()
        return tuple(f"{spots}[{asset}]" for asset in range(len(spots)))


class Positions:
    def __init__(self, rows: Rows, by_trade: bool = True, like: "Positions | None" = None) -> None:
        """`like` is the same book in another market, whose paths this one is to take."""
        self._by_trade = by_trade
        self._paths = {at: each.trade.shared for each in (like.priced if like else ()) for at in each.rows}
        self.holdings = Holdings(list(map(str, rows.column("id"))), rows.underlyings(), units_in(rows))
        self.rows = rows.with_fields(position=_faults(rows, self.holdings.units)).with_warnings(size_warnings(rows))
        self._all: list[Position] = []

    @property
    def priced(self) -> list[Position]:
        return [position for position in self._all if position.result]

    def keep_only(self, results: Results) -> None:
        """After a stop, a position counts only for those of its rows that were given their result."""
        errors = results.column("error")
        for position in self._all:
            position.rows = [at for at in position.rows if not errors[at]]
            position.result = position.result if position.rows else None

    def price(self, trades: Mapping[int, Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
        """A `Pricing` for the book's rows."""
        distinct: dict[object, Position] = {}
        for at, trade in trades.items():
            try:
                assets_of(names := self.holdings.underlyings[at], trade)
            except InputError as error:
                yield at, Result(error=str(error))
                continue
            position = Position(trade, names, self.holdings, [])
            try:
                position = distinct.setdefault((*trade[:3], trade.settlement, names), position)
            except TypeError:  # A user's product may hold a list.
                distinct[at] = position
            position.rows.append(at)
        self._all = list(distinct.values())
        sharing = on_shared_paths([each.trade for each in self._all], [each.asset_names for each in self._all], run)
        for number, (position, trade) in enumerate(zip(self._all, sharing, strict=True)):
            if shared := trade.shared and (self._paths.get(position.rows[0]) or trade.shared):
                units = None if self._by_trade else position.quantity
                sharing[number] = trade._replace(shared=shared._replace(units=units))
        with closing(price_trades(dict(enumerate(sharing)), run)) as priced:
            for number, result in priced:
                position = self._all[number]
                position.trade, position.result = sharing[number], None if result.error else result
                yield from ((at, with_estimates(result, None)) for at in position.rows)
