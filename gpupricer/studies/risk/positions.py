"""A book as its distinct trades, each priced once and held in its net quantity."""

import math
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

from gpupricer.book.holdings import size_doubts, units_of
from gpupricer.book.reading.tables import Unusable
from gpupricer.book.rows import Row, names_in
from gpupricer.book.shocks import assets_of
from gpupricer.book.vocabulary import CARRIED, carried
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.pricing import RunOptions, on_shared_paths, price_trades
from gpupricer.result import Result, amended, with_estimates

_MOST_UNITS = 1e15


def labels_of(row: Row, assets: int) -> Sequence[str]:
    """What a trade's assets are listed under. Without an `underlying`, that is its own id."""
    name = str(row.fields["id"])
    return names_in(row) or ([name] if assets == 1 else [f"{name}[{asset}]" for asset in range(assets)])


def _check(row: Row, trade: Trade) -> None:
    """A price can do without these cells, and a position cannot."""
    for name in CARRIED:
        if isinstance(cell := carried(row.fields, name), Unusable):
            raise InputError(cell.reason)
    if abs(units_of(row)) > _MOST_UNITS:
        raise InputError(f"quantity = {units_of(row):g} is over the limit of {_MOST_UNITS:g}: give the units held")
    assets_of(row, trade)


@dataclass
class Position:
    trade: Trade
    # Its underlyings, if it names them.
    names: tuple[str, ...]
    # The rows that hold it, by their positions in the book.
    rows: dict[int, Row]
    # None until it has a price.
    result: Result | None = None

    @property
    def quantity(self) -> float:
        return math.fsum(map(units_of, self.rows.values()))

    @property
    def ids(self) -> list[str]:
        return [str(row.fields["id"]) for row in self.rows.values()]

    @property
    def paths_name(self) -> str:
        """Assets that have no name are taken to be the same where their spots are."""
        return ascii(self.names or self.trade.market.spots.tolist())


class Positions:
    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows, self._all = rows, list[Position]()

    @property
    def priced(self) -> list[Position]:
        return [position for position in self._all if position.result]

    def keep_only(self, results: Sequence[Result]) -> None:
        """After a stop, a position counts only for those of its rows that were given their result."""
        for position in self._all:
            position.rows = {at: row for at, row in position.rows.items() if not results[at].error}
            position.result = position.result if position.rows else None

    def price(self, trades: Mapping[int, Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
        """A `Pricing` for the book's rows."""
        distinct, doubts = dict[object, Position](), defaultdict(list)
        for at, doubt in size_doubts(self._rows):
            doubts[at].append(doubt)
        for at, trade in trades.items():
            try:
                _check(self._rows[at], trade)
            except InputError as error:
                yield at, Result(error=str(error))
                continue
            names = names_in(self._rows[at])
            position = Position(trade, names, {})
            try:
                position = distinct.setdefault((*trade[:3], names), position)
            except TypeError:  # A user's product may hold a list.
                distinct[at] = position
            position.rows[at] = self._rows[at]
        self._all = list(distinct.values())
        sharing = on_shared_paths([each.trade for each in self._all], [each.paths_name for each in self._all], run)
        with closing(price_trades(sharing, run)) as priced:
            for number, result in priced:
                position = self._all[number]
                position.trade, position.result = sharing[number], None if result.error else result
                for at in position.rows:
                    warnings = [*doubts.get(at, ()), *result.warnings]
                    yield at, amended(with_estimates(result, None), id=trades[at].id, warnings=warnings)
