"""A time grid, and a market at its nodes. Step k leads from node k - 1 to node k, and node 0 is today."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpupricer.arrays import HostArray
from gpupricer.field_types import SAME_TIME
from gpupricer.models import Market
from gpupricer.models.market import Jumps
from gpupricer.numerics import moved_root
from gpupricer.products import Exercisable, exercise_dates


def market_grid(market: Market[Any], dates: ArrayLike, maturity: float, steps: int = 1) -> HostArray:
    """A grid through the dates, within each step of which the market's parameters are constant."""
    return time_grid(np.concatenate([dates, market.pillars(maturity)]), list(market.cash(maturity)), maturity, steps)


def time_grid(dates: HostArray, drops: Sequence[float], maturity: float, steps: int) -> HostArray:
    """0, the dates and maturity, filled in so that no step is longer than maturity / steps.

    A cash dividend is a step of its own, of length 0, so its time appears twice: before and after the drop.
    """
    return _time_grid(dates.tobytes(), tuple(drops), maturity, steps)


@lru_cache(maxsize=64)
def _time_grid(dates: bytes, drops: tuple[float, ...], maturity: float, steps: int) -> HostArray:
    knots = np.sort(np.concatenate([[0.0, maturity], np.frombuffer(dates), drops]))
    knots = knots[changes(knots, -np.inf) > _resolution(maturity)]
    knots[-1] = maturity
    # The node at which each knot falls. The factor keeps rounding from adding a step where a gap is a whole number.
    ends = np.cumsum(np.ceil(changes(knots, 0.0) * (steps / maturity) * (1 - SAME_TIME)))
    times = np.interp(np.arange(ends[-1] + 1), ends, knots)
    times = np.sort(np.concatenate([times, times[sorted(set(last_nodes(times, drops).tolist()))]]))
    times.flags.writeable = False
    return times


def changes(per_node: HostArray, before: float | None = None) -> HostArray:
    """The change over the step that ends at each node: at node 0, from `before` or else none."""
    change = per_node - (per_node[0] if before is None else before)
    change[1:] = per_node[1:] - per_node[:-1]
    return change


def last_nodes(times: HostArray, dates: ArrayLike) -> NDArray[np.intp]:
    """The node of each date: where a dividend falls on it, the one after the drop."""
    return np.asarray(times.searchsorted(np.add(dates, _resolution(times[-1])), side="right") - 1)


def first_nodes(times: HostArray, dates: ArrayLike) -> NDArray[np.intp]:
    """The first node that is not before each date."""
    return np.asarray(times.searchsorted(np.subtract(dates, _resolution(times[-1]))))


def _resolution(maturity: float) -> float:
    return SAME_TIME * min(maturity, 1.0)


def after(per_node: HostArray) -> HostArray:
    """For each node, the sum over all later nodes."""
    later = np.zeros(per_node.shape)
    later[:-1] = per_node[:0:-1].cumsum(axis=0)[::-1]
    return later


class Opening(NamedTuple):
    """The first steps of a timeline that has been given more covariance there."""

    steps: int
    # What takes the place of the timeline's `root` in those steps, if it has one.
    root: HostArray | None
    # What the log returns gain over those steps, shaped (assets, assets).
    covariance: HostArray


@dataclass(frozen=True, eq=False)
class Timeline:
    """A market at the nodes of a grid, in arrays shaped (nodes,) or (nodes, assets).

    A spot is its forward times exp(log return). Where `is_martingale`, that exponential has mean 1.
    """

    times: HostArray
    # The times, except in the scenarios for theta, where the market starts to move later than 0.
    clock: HostArray
    # When an amount that is fixed at each node is paid, and what 1 paid then is worth.
    paid: HostArray
    discount: HostArray
    forward: HostArray
    # The expected variance of the log return over the step that ends at each node, jumps aside.
    variance: HostArray
    correlation: HostArray
    cash: HostArray
    # Whether log returns are exactly normal, so that formulas for controls hold.
    lognormal: bool
    # Today's spots before any bump. Regressors are scaled by these, so that one rule serves every scenario.
    reference: HostArray
    # The market's `path_quanto`.
    quanto: HostArray | None = None
    jumps: Jumps | None = None
    # For derivatives: the correlation's factor, which only a nudge's timeline may have moved (see `moved_root`).
    root: HostArray | None = None
    opening: Opening | None = None

    @classmethod
    def of(
        cls,
        market: Market[Any],
        times: HostArray,
        start: float = 0.0,
        reference: HostArray | None = None,
        shortened: int = 1,
        paid: HostArray | None = None,
    ) -> "Timeline":
        """The years up to `start` are taken from the first `shortened` steps."""
        moving = times + start * np.maximum(1 - times / times[shortened], 0.0) if start else times
        carry, variance = market.carry(moving), market.variance(moving)
        cash = np.zeros(carry.shape)
        for time, amounts in market.cash(times[-1]).items():
            cash[last_nodes(times, time)] += amounts
        return cls(
            times=times,
            clock=moving,
            paid=times if paid is None else paid,
            discount=market.discount(moving if paid is None else np.maximum(moving, paid), start),
            forward=market.spots * np.exp(carry - carry[0]),
            variance=np.maximum(changes(variance), 0.0),
            correlation=market.correlation,
            cash=cash,
            lognormal=market.is_lognormal and not cash.any(),
            reference=market.spots if reference is None else reference,
            quanto=market.path_quanto,
            jumps=market.jumps,
        )

    def in_market(self, market: Market[Any], start: float, shortened: int) -> "Timeline":
        """The same nodes in a bumped market."""
        paid = None if self.paid is self.times else self.paid
        return Timeline.of(market, self.times, start, self.reference, shortened, paid)

    @property
    def assets(self) -> int:
        return int(self.forward.shape[1])

    @property
    def is_martingale(self) -> bool:
        """Whether `forward` is each spot's mean. Only then can a spot be a control."""
        return self.quanto is None and not self.cash.any()

    @cached_property
    def spans(self) -> HostArray:
        """The length of the step that ends at each node."""
        return changes(self.clock)

    @cached_property
    def total_vols(self) -> HostArray:
        """The standard deviation of each asset's log return up to maturity."""
        return np.asarray(np.sqrt(self.variance.sum(axis=0)))

    def spread(self, steps: int, covariance: HostArray) -> "Timeline":
        """With this much more covariance of the log returns over its first steps, if any, and the same forwards."""
        if not steps:
            return self
        total_vols = np.sqrt(self.variance[: steps + 1])
        products, added = total_vols.T @ total_vols, np.zeros(self.variance.shape)
        growth = covariance.diagonal() / products.diagonal()
        added[: steps + 1] = growth * self.variance[: steps + 1]
        root = (
            None if self.root is None else moved_root(self.root, covariance / products) / np.sqrt(1 + growth)[:, None]
        )
        return replace(self, variance=self.variance + added, opening=Opening(steps, root, covariance))

    def variance_of_sum(self, weights: HostArray) -> HostArray:
        """The variance over each step of a weighted sum of the log returns."""
        total_vols = weights * np.sqrt(self.variance)
        mixed = total_vols @ self.correlation
        if self.opening and (root := self.opening.root) is not None:
            mixed[: self.opening.steps + 1] = total_vols[: self.opening.steps + 1] @ root @ root.T
        return np.asarray(np.maximum((mixed * total_vols).sum(axis=1), 0.0))

    def nodes(self, dates: ArrayLike) -> NDArray[np.intp]:
        return last_nodes(self.times, dates)

    def marks(self, dates: ArrayLike) -> HostArray:
        """How many of the dates fall on each node."""
        return np.bincount(self.nodes(dates), minlength=len(self.times)).astype(np.float64)


def exercise_nodes(option: Exercisable, timeline: Timeline) -> NDArray[np.intp]:
    """Where the holder may exercise, in order."""
    if option.exercise == "american":
        return np.arange(len(timeline.times))
    nodes = timeline.nodes(exercise_dates(option))
    if option.exercise == "european":
        return nodes
    # Where a dividend falls on a date, the holder may exercise before the drop as well as after it.
    return np.array(sorted({*nodes, *nodes[timeline.cash[nodes].any(axis=1)] - 1}))
