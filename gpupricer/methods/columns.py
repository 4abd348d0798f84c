"""Like trades in flat markets as columns of numbers, so that a long book needs no object for each trade."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.models import Market
from gpupricer.models.market import RATES
from gpupricer.result import GREEK_NAMES, Result, Results, amended

# A forward is given the sign 0.
SIGNS = {"call": 1.0, "put": -1.0, "forward": 0.0}
# Fewer trades than this could fill no GPU (see backends/lanes.py), so none is looked for.
FEWEST_GPU_TRADES = 512


class Columns(NamedTuple):
    """Calls, puts or forwards on one lognormal asset. Each field is an array, with an element for each trade."""

    sign: Any
    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend: Any
    vol: Any
    # 1 where the yield moves with the rate, since the forward does not: a future's, or one with an `asset_rate`.
    holds_forward: Any

    @classmethod
    def of(cls, trades: Iterable[tuple[Any, Market[Any]]]) -> "Columns":
        """Of products in flat markets, or of one whose fields have been replaced by arrays."""
        table = []
        for product, market in trades:
            spot, rate, dividend, vol = map(market.first, ("spot", "rate", "dividend", "vol"))
            spread, asset_rate = market.model.funding_spread, market.first("asset_rate")
            dividend = dividend + spread + (0.0 if asset_rate is None else rate - asset_rate)
            terms = SIGNS[product.type], spot, product.strike, product.maturity
            table.append((*terms, rate + spread, dividend, vol, market.is_future or asset_rate is not None))
        columns = np.broadcast_arrays(*table[0]) if len(table) == 1 else np.array(table).T
        return cls(*(np.array(column, np.float64, ndmin=1) for column in columns))


def is_flat(market: Market[Any], maturity: float) -> bool:
    """Whether a lognormal market has no curve, no quanto, and no cash dividend up to maturity."""
    has_curve = any(isinstance(market.first(name), Curve) for name in (*RATES, "vol"))
    return not (has_curve or market.model.fx_vol is not None or (market.model.cash_dividends and market.cash(maturity)))


# The columns of a table of figures, which has a row for each trade: the price and then, if asked for, `GREEK_NAMES`.
PRICE, DELTA = 0, 1


@dataclass(frozen=True)
class ErrorEstimate:
    """The `details` of a result from an equation. `error` is that of the price, and is meant to be on the high side."""

    error: float


class Figures(NamedTuple):
    """A row of `values` that is not finite belongs to a trade that has to be priced some other way."""

    values: HostArray
    # Estimates of the prices' errors, where the method has them.
    errors: HostArray | None = None
    fused: bool = False
    # Where they were found, if that may not be the batch's own backend.
    backend: str | None = None

    def priced(self, blank: Result) -> tuple[HostArray, Results]:
        """The rows that are finite, and their results, which are otherwise like the blank one."""
        rows = np.flatnonzero(np.isfinite(self.values).all(axis=1))
        shared = Results.of([amended(blank, fused=self.fused, backend=self.backend or blank.backend)])
        columns = {name: cell * len(rows) for name, cell in shared.columns.items()}
        # Adding 0 makes a negative zero plain.
        columns["price"], *greeks = (self.values[rows] + 0.0).T.tolist()
        if greeks:
            delta, gamma, vega, rho, theta = GREEK_NAMES
            each = zip(*greeks, strict=True)
            columns["greeks"] = [{delta: a, gamma: b, vega: c, rho: d, theta: e} for a, b, c, d, e in each]
        if self.errors is not None:
            columns["details"] = list(map(ErrorEstimate, self.errors[rows].tolist()))
        return rows, Results(len(rows), **columns)

    def results(self) -> Iterator[Result | None]:
        """One for each row, or None where that is not finite."""
        rows, results = self.priced(Result())
        return map(dict(zip(rows.tolist(), results.to_list(), strict=True)).get, range(len(self.values)))
