"""Like trades in flat markets as columns of numbers, so that a long book needs no object for each trade."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.methods.base import Trade
from gpupricer.result import GREEK_NAMES, Greeks

# A forward is given the sign 0.
SIGNS = {"call": 1.0, "put": -1.0, "forward": 0.0}


class Columns(NamedTuple):
    """Calls, puts or forwards on one lognormal asset. Each field is an array, with an element for each trade."""

    sign: Any
    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend: Any
    vol: Any
    # 1 for a future, whose yield is the rate and moves with it.
    is_future: Any

    @classmethod
    def of(cls, trades: Sequence[Trade]) -> "Columns":
        """Of flat trades, or of one whose fields have been replaced by arrays."""
        table = []
        for trade in trades:
            product, market = trade.product, trade.market
            spot, rate, dividend, vol = map(market.first, ("spot", "rate", "dividend", "vol"))
            terms = SIGNS[product.type], spot, product.strike, product.maturity
            table.append((*terms, rate, dividend, vol, market.is_future))
        columns = np.broadcast_arrays(*table[0]) if len(table) == 1 else np.array(table).T
        return cls(*(np.array(column, np.float64, ndmin=1) for column in columns))

    def chosen(self, which: Any) -> "Columns":
        return Columns(*(column[which] for column in self))


def is_flat(trade: Trade) -> bool:
    """Whether a trade under Black-Scholes has no curve and no cash dividend."""
    market = trade.market
    has_curve = any(isinstance(market.first(name), Curve) for name in ("rate", "dividend", "vol"))
    return not (has_curve or (trade.model.cash_dividends and market.cash(trade.product.maturity)))


# The columns of a table of figures, which has a row for each trade: the price and then, if asked for, `GREEK_NAMES`.
PRICE, DELTA = 0, 1


class Figures(NamedTuple):
    """A row of `values` that is not finite belongs to a trade that has to be priced some other way."""

    values: HostArray
    # Estimates, where the method has them.
    errors: HostArray | None = None


def greeks_in(row: Sequence[float]) -> Greeks | None:
    return dict(zip(GREEK_NAMES, row[DELTA:], strict=True)) if row[DELTA:] else None
