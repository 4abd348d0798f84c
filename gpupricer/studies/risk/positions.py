"""A book as its distinct trades, each priced once and held in its net quantity."""

import math
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

from gpupricer.book.holdings import size_warnings, units_of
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


def _checked(row: Row) -> Row:
    """A price can do without the cells that size it, and a position cannot, even where they are kept."""
    faults = [
        cell.reason for name in CARRIED if name in row.fields and type(cell := carried(row.fields, name)) is Unusable
    ]
    if not faults and abs(units := units_of(row)) > _MOST_UNITS:
        faults = [f"quantity = {units:g} is over the limit of {_MOST_UNITS:g}: give the units held"]
    return row._replace(fields={**row.fields, "position": Unusable(faults[0])}) if faults else row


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
        self.rows, self._all = list(map(_checked, rows)), list[Position]()
        for at, warning in size_warnings(rows):
            self.rows[at] = self.rows[at]._replace(warnings=(*self.rows[at].warnings, warning))

    @property
    def priced(self) -> list[Position]:
        return [position for position in self._all if position.result]

    def others(self, results: Sequence[Result]) -> list[tuple[Row, Result]]:
        """The rows that were priced by column, and so are in no position."""
        held = {at for position in self._all for at in position.rows}
        each = enumerate(zip(self.rows, results, strict=True))
        return [pair for at, pair in each if at not in held and not pair[1].error]

    def keep_only(self, results: Sequence[Result]) -> None:
        """After a stop, a position counts only for those of its rows that were given their result."""
        for position in self._all:
            position.rows = {at: row for at, row in position.rows.items() if not results[at].error}
            position.result = position.result if position.rows else None

    def price(self, trades: Mapping[int, Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
        """A `Pricing` for the book's rows."""
        distinct: dict[object, Position] = {}
        for at, trade in trades.items():
            try:
                assets_of(self.rows[at], trade)
            except InputError as error:
                yield at, Result(error=str(error))
                continue
            names = names_in(self.rows[at])
            position = Position(trade, names, {})
            try:
                position = distinct.setdefault((*trade[:3], names), position)
            except TypeError:  # A user's product may hold a list.
                distinct[at] = position
            position.rows[at] = self.rows[at]
        self._all = list(distinct.values())
        sharing = on_shared_paths([each.trade for each in self._all], [each.paths_name for each in self._all], run)
        with closing(price_trades(sharing, run)) as priced:
            for number, result in priced:
                position = self._all[number]
                position.trade, position.result = sharing[number], None if result.error else result
                yield from ((at, amended(with_estimates(result, None), id=trades[at].id)) for at in position.rows)
