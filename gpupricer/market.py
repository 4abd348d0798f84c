"""The vocabulary in which a model and a product meet, without either naming the other.

On the host, a model describes its market at the nodes of a time grid as a `Law`, from which a product
precomputes its constants. Along a path, the model's `Noise` moves and the product's `Claim` watches.
Step k leads from node k - 1 to node k. Arrays are shaped (paths,) or (assets, paths).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion.program import Table
from gpupricer.numerics.elementwise import rows
from gpupricer.numerics.polynomials import monomials
from gpupricer.spec import SAME_TIME

MAX_CONTROLS = 6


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
    ends = np.cumsum(np.ceil(changes(knots, 0.0) * (steps / maturity) * (1 - 1e-9)))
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


def _resolution(maturity: float) -> float:
    return SAME_TIME * min(maturity, 1.0)


class Scale(NamedTuple):
    """How much happens before maturity: the largest |rate or yield| x T, and a typical vol x sqrt(T)."""

    carry: float
    deviation: float


@dataclass(frozen=True)
class Law:
    """A market at the nodes of a grid, in arrays shaped (nodes,) or (nodes, assets).

    A spot is its forward times exp(log return). But for cash dividends, that exponential has mean 1.
    """

    times: HostArray
    # When the market starts to move: 0, except in the scenarios for theta.
    start: float
    discount: HostArray
    forward: HostArray
    # The expected variance of the log return over the step that ends at each node.
    variance: HostArray
    correlation: HostArray
    cash: HostArray
    # Whether log returns are exactly normal, so that formulas for controls hold.
    lognormal: bool
    # Today's spots before any bump. Regressors are scaled by these, so that one rule serves every scenario.
    reference: HostArray

    @property
    def assets(self) -> int:
        return int(self.forward.shape[1])

    @cached_property
    def spans(self) -> HostArray:
        """The length of the step that ends at each node."""
        return changes(np.concatenate([[self.start], self.times[1:]]))

    def nodes(self, dates: ArrayLike) -> NDArray[np.intp]:
        return last_nodes(self.times, dates)

    def marks(self, dates: ArrayLike) -> HostArray:
        """How many of the dates fall on each node."""
        return np.bincount(self.nodes(dates), minlength=len(self.times)).astype(np.float64)


def after(per_node: HostArray) -> HostArray:
    """For each node, the sum over all later nodes."""
    later = np.zeros(per_node.shape)
    later[:-1] = per_node[:0:-1].cumsum(axis=0)[::-1]
    return later


def column_table(per_asset: HostArray) -> Table:
    """A table whose rows broadcast against arrays shaped (assets, paths)."""
    return Table(per_asset[..., None])


# The log returns, shaped (assets, paths), and then any other variables of the model.
NoiseState: TypeAlias = tuple[Array, ...]


class Noise(Protocol):
    """The random part of a model: a frozen dataclass of constants (see fusion/program.py)."""

    @property
    def factors(self) -> int:
        """The independent normals that a step takes."""

    def start(self, xp: Namespace, zero: Array) -> NoiseState: ...

    def correlate(self, xp: Namespace, normals: Array) -> Array:
        """A linear map, so antithetic twins and bumped scenarios share its result."""

    def advance(self, xp: Namespace, state: NoiseState, step: Array, normals: Array) -> tuple[NoiseState, Array]:
        """The state at the step's end, and the variance of the log returns over it."""

    def deviation_to_go(self, xp: Namespace, state: NoiseState, node: Array) -> Array:
        """The root of the variance expected from here to maturity, never quite 0."""


@dataclass(frozen=True)
class Market:
    noise: Noise
    forward: Table
    discount: Table


@dataclass
class Point:
    """The market at one node of each path. Only what is asked for is computed."""

    xp: Namespace
    market: Market
    state: NoiseState
    node: Array

    @property
    def log_return(self) -> Array:
        return self.state[0]

    @cached_property
    def growth(self) -> Array:
        """The spots over their forwards."""
        return self.xp.exp(self.log_return)

    @cached_property
    def spots(self) -> Array:
        return self.market.forward[self.node] * self.growth

    @property
    def discount(self) -> Array:
        return self.market.discount[self.node]

    @property
    def deviation_to_go(self) -> Array:
        return self.market.noise.deviation_to_go(self.xp, self.state, self.node)

    @property
    def hidden(self) -> Sequence[Array]:
        """The model's variables other than the spots, which an exercise rule should see."""
        return self.state[1:]


class Move(NamedTuple):
    start: Point
    end: Point
    variance: Array
    # Independent of the market, for a claim that samples what happened between the two ends.
    normal: Array


class Offer(NamedTuple):
    """Exercise at one node, discounted to today."""

    value: Array
    # What holding on is expected to depend on, each of order 1 and shaped (paths,).
    variables: Sequence[Array]
    # Holding on is surely worth this much.
    floor: Array = 0.0
    # Cash received up to and including this node, which exercise does not change.
    accrued: Array | None = None


class Claim:
    """What a product pays along a path: a frozen dataclass of constants (see fusion/program.py)."""

    @property
    def needs_normal(self) -> bool:
        return False

    @property
    def floor_is_european(self) -> bool:
        """Whether `Offer.floor` is the value of never exercising early. That, centred, is then the one control."""
        return False

    def start(self, xp: Namespace, today: Point) -> Any:
        """The state: nested tuples of arrays, with one value for each path."""
        return ()

    def step(self, xp: Namespace, state: Any, move: Move) -> Any:
        return state

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        """All that a path held to maturity has paid, discounted to today."""
        raise NotImplementedError

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        """Up to `MAX_CONTROLS` quantities that move with the value and have mean exactly 0."""
        return ()

    def offer(self, xp: Namespace, state: Any, point: Point) -> Offer:
        raise NotImplementedError

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        """What `stopped_controls` needs to know of a node. Keeping this is cheaper than valuing them on every date."""
        return ()

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        """The controls where the holder stopped. They are martingales, so their mean is 0 wherever that is."""
        return ()

    def size(self, variables: Array) -> Array:
        """What the value of holding on is measured in when regressed, so that a few huge paths do not rule the fit."""
        return 1.0

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        """The basis on which to predict the value of holding on, from the offer's variables, stacked."""
        return monomials(rows(variables), 3 if degree is None else degree)
