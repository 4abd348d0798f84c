"""Several scenarios of one trade in one job, so that they share its draws and, where they can, its steps."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

from gpupricer.fusion import flatten
from gpupricer.fusion.jobs import FlatJob
from gpupricer.montecarlo.simulated_trade import SimulatedTrade

# A pack has at most so many scenarios, and so many scenarios x assets, since its code grows with them.
# A GPU's registers hold half of that.
_MOST_SCENARIOS, _MOST_LEGS = 8, 24
# Fewer scenarios than this do not repay compiling a kernel for them.
_FEWEST_SCENARIOS = 4


class Pack(NamedTuple):
    job: FlatJob
    # The position of each of its scenarios. The last may be repeated, so that all packs have one size.
    members: list[int]


def packs_of(trades: Sequence[SimulatedTrade], on_gpu: bool) -> list[list[Pack]]:
    """Of trades of one shape, in lists that can share a launch. Trades that are in none are better off alone."""
    most = min(_MOST_SCENARIOS, _MOST_LEGS // trades[0].law.assets) // (2 if on_gpu else 1)
    packable = [position for position, trade in enumerate(trades) if _can_pack(trade)]
    groups = _grouped(
        packable, lambda at: (trades[at].shared, trades[at].generator.seed, trades[at].law.times.tobytes())
    )
    if most < 2 or not groups:
        return []
    # A shock of spot or rate leaves the log returns alone, unless there are cash dividends or a surface.
    alike = [part for group in groups for part in _grouped(group, lambda at: _dynamics_of(trades[at]))]
    shares_steps = 2 * sum(map(len, alike)) > sum(map(len, groups))
    groups = alike if shares_steps else groups
    largest = max(map(len, groups))
    size = math.ceil(largest / math.ceil(largest / most))
    parts = (group[first : first + size] for group in groups for first in range(0, len(group), size))
    by_layout = defaultdict(list)
    for pack in (_pack(trades, part, size, shares_steps) for part in parts if 2 * len(part) >= size):
        by_layout[pack.job.layout].append(pack)
    return list(by_layout.values())


def _can_pack(trade: SimulatedTrade) -> bool:
    return bool(trade.shared and not (trade.stopping or trade.generator.tilt or trade.generator.merging))


def _grouped(positions: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for position in positions:
        groups[key(position)].append(position)
    return [group for group in groups.values() if len(group) >= _FEWEST_SCENARIOS]


def _dynamics_of(trade: SimulatedTrade) -> bytes:
    return flatten(trade.generator.scenarios[0].market.dynamics).reals.tobytes()


def _pack(trades: Sequence[SimulatedTrade], members: list[int], size: int, shares_steps: bool) -> Pack:
    """What the scenarios hold as the very same object is worked out once."""
    lead, scenarios = trades[members[0]], [trades[position].generator.scenarios[0] for position in members]
    scenarios += [deepcopy(scenarios[-1]) for _ in range(size - len(members))]
    same = {name: getattr(scenarios[0].market, name) for name in ("mixing", "dynamics")[: 1 + shares_steps]}
    joined = tuple(scenario._replace(market=replace(scenario.market, **same)) for scenario in scenarios)
    job = flatten(replace(lead.estimator, generator=replace(lead.generator, scenarios=joined)))
    return Pack(job, members + members[-1:] * (size - len(members)))
