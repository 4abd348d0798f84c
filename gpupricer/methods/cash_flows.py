"""A trade's expected payments, as a result shows them."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.dates.reading import day_at
from gpupricer.products.settlement import Settlement
from gpupricer.result import Result, amended

# Payments whose times agree to this many decimals are on one date.
_DECIMALS = 8


class Flows(NamedTuple):
    """Each array has an entry for each date."""

    times: HostArray
    amounts: HostArray
    stderrs: HostArray
    # The chance that the trade's last payment is on that date.
    ends: HostArray
    paths: float = math.inf

    @classmethod
    def certain(cls, time: float, amount: float, stderr: float = 0.0) -> "Flows":
        """Those of a trade that is sure to pay on just one date."""
        return cls(np.array([time]), np.array([amount]), np.array([stderr]), np.ones(1))


def with_cash_flows(result: Result, flows: Flows | None, settlement: Settlement) -> Result:
    """`flows` leave out what is already fixed, and are None for a trade that has ended."""
    columns = [[time, amount, 0.0, 0.0] for amount, time, _ in settlement.unpaid]
    if flows:
        columns += np.column_stack(flows[:4]).tolist()
    elif columns:
        max(columns)[-1] = 1.0
    paths, table = flows.paths if flows else math.inf, np.reshape(columns, (-1, 4))
    _, first, dates = np.unique(table[:, 0].round(_DECIMALS), return_index=True, return_inverse=True)
    times, (amounts, stderrs, ends) = table[first, 0], (np.bincount(dates, column) for column in table.T[1:])
    today = settlement.valuation_date
    rows: list[dict[str, Any]] = [
        {
            "time": time,
            "date": today and day_at(today, time),
            "amount": amount,
            "amount_stderr": stderr,
            "end_probability": end,
            "end_probability_stderr": math.sqrt(max(end * (1 - end), 0.0) / paths),
        }
        for time, amount, stderr, end in np.column_stack([times, amounts, stderrs, ends]).tolist()
    ]
    life = float(ends @ times)
    stderr = math.sqrt(float(ends @ (times - life) ** 2) / paths)
    return amended(result, cash_flows=rows, expected_life=life, expected_life_stderr=stderr)
