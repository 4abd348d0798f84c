"""Decides which paths the trades of a book share."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpupricer.methods.base import SharedPaths, Trade
from gpupricer.methods.timeline import market_grid
from gpupricer.montecarlo.importance import WIDE
from gpupricer.montecarlo.noise.shared_paths import distinct_dates
from gpupricer.montecarlo.plan import equal_steps
from gpupricer.products import event_dates
from gpupricer.result import Result


def shared_paths(trades: Sequence[Trade], underlyings: Sequence[str]) -> list[SharedPaths]:
    """For live trades by Monte Carlo. Those with one seed, and one name for what they are on, have the same paths."""
    sharers, found = defaultdict(list), dict[int, SharedPaths]()
    for position, (trade, name) in enumerate(zip(trades, underlyings, strict=True)):
        sharers[trade.method.seed, name].append(position)
    for key, positions in sharers.items():
        own = [trades[position] for position in positions]
        grids = [market_grid(trade.market, event_dates(trade.product), trade.product.maturity) for trade in own]
        dates = distinct_dates(np.concatenate(grids))
        is_one_step = (
            len(dates) == 1 and max(map(len, grids)) == 2 and all(equal_steps(each, each.market) == 1 for each in own)
        )
        seed = int.from_bytes(hashlib.blake2b(ascii(key).encode(), digest_size=8).digest())
        found |= {position: SharedPaths(seed, () if is_one_step else dates) for position in positions}
    return [found[position] for position in range(len(trades))]


def for_scenarios(shared: SharedPaths, base: Result) -> SharedPaths:
    """Where the base price is not rare, a scenario's that is adds next to nothing to the error of the change."""
    std_dev = (base.stderr or 0.0) * math.sqrt((base.paths or 0) * (base.variance_reduction or 0.0))
    return shared._replace(minds_rarity=std_dev > WIDE * abs(base.price or 0.0), is_scenario=True)
