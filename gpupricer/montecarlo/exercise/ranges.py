"""A rule that sees just one spot, restated as the ranges of that spot in which it exercises on each date.

A priced path then needs a few comparisons on a date, in place of a European's value and the regressors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.path import Leg, Point
from gpupricer.montecarlo.plan import Plan

# The best rule has one range. A fit may add others where it had few paths, and the likeliest few are kept.
_RANGES = 3
# The search takes this many log returns on each date, and they reach this far. Where the paths are, they are about a
# tenth of a standard deviation apart, and a sliver that is narrower may be missed.
_POINTS, _REACH, _LEAST_STD_DEV = 129, 10.0, 1e-4
# A cut divides the gap that holds an end of a range into so many parts.
_PARTS = 32


class Decision(NamedTuple):
    is_taken: HostArray
    # The fitted value of holding on, and what that is a premium over.
    fit: HostArray
    anchor: HostArray


def decision(job: Job, nodes: HostArray, coefficients: HostArray, log_returns: HostArray) -> Decision:
    """The rule on the host. Each column of the log returns may have a node and coefficients of its own."""
    (claim, curves, *_), policy = job.payoffs[0], job.policy
    assert policy
    with np.errstate(all="ignore"):
        offer, choice = policy.consider(np, Leg(claim, (), Point(np, job.dynamics[0], curves, (log_returns,), nodes)))
        fit = policy.fit(claim, choice, coefficients)
        return Decision(policy.exercises(choice, fit), fit, policy.anchor(claim, offer))


def exercise_ranges(plan: Plan, coefficients: HostArray, cuts: int = 2) -> HostArray:
    """A row for each of the coefficients', with the lowest and the highest log spot of each range in turn.

    Two cuts place an end within about 1e-4 of a standard deviation, and a price loses only the square of that.
    """
    timeline, nodes = plan.timeline, plan.exercise_nodes[:-1]

    def is_taken(dates: HostArray, log_returns: HostArray) -> HostArray:
        each = dates.repeat(log_returns.shape[1])
        found = decision(plan.job, nodes[each], coefficients[:, :, 0].T.take(each, axis=1), log_returns.reshape(1, -1))
        return found.is_taken.reshape(log_returns.shape)

    after_dividends = 1 - np.cumsum(timeline.cash / timeline.forward, axis=0)[nodes]
    std_dev = np.maximum(np.sqrt(np.cumsum(timeline.variance, axis=0)[nodes]), _LEAST_STD_DEV)
    distances = np.sinh(np.arcsinh(_REACH / std_dev) * np.linspace(-1, 1, _POINTS))
    grid = np.log(np.maximum(after_dividends, np.exp(-_REACH))) + std_dev * distances
    dates, ranks, places = _likeliest_runs(is_taken(np.arange(len(nodes)), grid), 1 / (1 + distances**4))

    # A range that reaches an end of the grid goes on for ever.
    beyond, both = np.add(places, [-1, 1]), dates.repeat(2)
    inside, outside = (grid[dates[:, None], each.clip(0, _POINTS - 1)].ravel() for each in (places, beyond))
    ends = _last_taken(lambda points: is_taken(both, points), inside, outside, cuts).reshape(-1, 2)
    ends = np.where((beyond < 0) | (beyond == _POINTS), [-np.inf, np.inf], ends)
    ranges = np.tile([np.inf, -np.inf], (len(nodes), _RANGES, 1))
    ranges[dates, ranks] = np.log(timeline.forward[nodes[dates]]) + ends
    return ranges.reshape(len(nodes), -1, 1)


def _likeliest_runs(is_taken: HostArray, weights: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """For the heaviest few runs of True in each row: the row, the run's rank in it, and its first and last place."""
    rows, edges = np.nonzero(np.diff(is_taken, prepend=False, append=False))
    rows, places = rows[::2], np.subtract(edges.reshape(-1, 2), [0, 1])
    before = np.cumsum(weights, axis=1)
    order = np.lexsort((before[rows, places[:, 0]] - weights[rows, places[:, 0]] - before[rows, places[:, 1]], rows))
    ranks = np.arange(len(rows)) - rows.searchsorted(rows)
    return rows[ranks < _RANGES], ranks[ranks < _RANGES], places[order][ranks < _RANGES]


def _last_taken(
    is_taken: Callable[[HostArray], HostArray], inside: HostArray, outside: HostArray, cuts: int
) -> HostArray:
    """On the way from each point where the rule exercises to one where it does not."""
    each = np.arange(len(inside))
    for _ in range(cuts if len(inside) else 0):
        points = np.linspace(inside, outside, _PARTS + 1, axis=1)
        count: HostArray = np.logical_and.accumulate(is_taken(points[:, 1:-1]), axis=1).sum(axis=1)
        inside, outside = points[each, count], points[each, count + 1]
    return inside
