"""Each peer is a module with `price(workload, paths)`, which gives a price and its standard error.

`KINDS` lists what it can price. For a book it gives the means over the trades.
"""

import math
from collections.abc import Callable

from bench.workloads import Workload

Estimate = tuple[float, float]


def from_sums(total: float, squares: float, paths: int, discount: float = 1.0) -> Estimate:
    mean = total / paths
    return discount * mean, discount * math.sqrt(max(squares / paths - mean**2, 0.0) / paths)


def over_book(workload: Workload, price_one: Callable[[float], Estimate]) -> Estimate:
    prices, errors = zip(*map(price_one, workload.strikes), strict=True)
    return sum(prices) / len(prices), sum(errors) / len(errors)
