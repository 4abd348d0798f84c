"""One Brownian path for all the trades on a market, whatever their dates.

The path is a tree. Each node draws three points between two that are known, from normals that its place in the tree
names. The tree is laid over the dates of all the trades, and each trade visits only the nodes above its own times.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.fusion import Paths, Table, loop, stack_groups
from gpupricer.methods.base import SharedPaths
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.noise.draws import Draws
from gpupricer.numerics import correlation_factor, normals, random_words

# One call of Philox has four normals, and three points cut a span evenly in four.
_POINTS = 3
# Times that differ by less than this share are one date, reached by different roundings.
_ROUNDING = 1e-13
# Working space comes in powers of two from this size, so that like trades share a kernel.
_FEWEST_SLOTS = 16
# A kernel's working space holds this many of a tree's numbers, with room to spare.
_MOST_HELD = 1600


class _Node(NamedTuple):
    name: int
    # The slots of the two known ends, and that of the first new point.
    left: int
    right: int
    first: int
    # For each point: its share of the way from the one before to the right end, and its standard deviation from there.
    shares: Sequence[float]
    std_devs: Sequence[float]


class Projection(NamedTuple):
    """How a trade's factors are made from those of a market that has other assets too."""

    # The spots' take a weighted sum of so many of the market's first factors. The weights are shaped (assets, 1, 1).
    terms: Array | None
    weights: Table | None
    # Each further factor is just one of the market's.
    others: tuple[Array, ...]


@dataclass(frozen=True)
class PathTree:
    """The nodes that one time grid needs, in the order in which it needs them."""

    slots: int
    # For each node of the grid: how many of the tree's come before it, its slot, and 1 / sqrt(its step's span).
    visited: Table
    slot: Table
    scale: Table
    # A table for each field of a `_Node`.
    nodes: tuple[Table, ...]
    projection: Projection | None = None


def path_tree(dates: tuple[float, ...], times: HostArray, factors: int) -> PathTree | None:
    """None for a trade that needs no tree, or has too many factors to hold one."""
    tree = _path_tree(dates, times.tobytes()) if dates else None
    return tree if tree and tree.slots * factors <= _MOST_HELD else None


def tree_for(shared: SharedPaths, timeline: Timeline, factors: int) -> PathTree | None:
    if not ((tree := path_tree(shared.dates, timeline.times, factors)) and shared.loadings):
        return tree
    weights = projection_matrix(shared, timeline.correlation).T
    count = np.flatnonzero(abs(weights).max(axis=1) > _ROUNDING)[-1] + 1
    others = tuple(map(np.uint64, factor_numbers(shared, factors)[timeline.assets :]))
    return replace(tree, projection=Projection(np.uint64(count), Table(weights[..., None, None]), others))


def projection_matrix(shared: SharedPaths, correlation: HostArray) -> HostArray:
    """Takes the market's independent normals to a trade's, which are then correlated as usual.

    Its rows are orthonormal, so a price is right whatever the market's loadings are. Of all such matrices it is the one
    that comes nearest to giving each asset the market's own Brownian motion (the orthogonal Procrustes problem).
    """
    if not shared.loadings:
        return np.eye(len(correlation))
    left, _, right = np.linalg.svd(correlation_factor(correlation).T @ shared.loadings, full_matrices=False)
    return np.asarray(left @ right)


def factor_numbers(shared: SharedPaths, factors: int) -> list[int]:
    """The market's number for each of a trade's factors, which go by kind and then by asset."""
    size = len(shared.loadings[0] if shared.loadings else shared.assets)
    return [kind * size + shared.assets[at] for kind, at in (divmod(own, len(shared.assets)) for own in range(factors))]


@lru_cache(maxsize=64)
def _path_tree(dates: tuple[float, ...], grid: bytes) -> PathTree:
    times = [_snapped(time, dates) for time in np.frombuffer(grid).tolist()]
    own, nodes, reached = sorted(set(times)), list[_Node](), {0.0: (0, 0)}

    def visit(name: int, ends: tuple[float, float], slots: tuple[int, int], first: int) -> None:
        """Below the shared dates, the tree goes on over the grid's own times."""
        start, end = ends
        if not (wanted := _inside(own, start, end)):
            return
        points = _cuts(dates, inside, end) if (inside := _inside(dates, start, end)) else _cuts(own, wanted, end)
        gaps = [(later - earlier, end - earlier) for earlier, later in pairwise([start, *points])]
        shares = [gap / left for gap, left in gaps]
        std_devs = [math.sqrt(gap * (1 - share)) for (gap, _), share in zip(gaps, shares, strict=True)]
        nodes.append(_Node(name, *slots, first, shares, std_devs))
        held = pairwise([slots[0], *range(first, first + _POINTS), slots[1]])
        for child, (span, pair) in enumerate(zip(pairwise([start, *points, end]), held, strict=True)):
            visit((_POINTS + 1) * name + child, span, pair, first + _POINTS)
            reached.setdefault(span[1], (len(nodes), pair[1]))

    visit(1, (0.0, math.inf), (0, 0), 1)
    visited, slot = np.array([reached[time] for time in times]).T
    columns = tuple(Table(np.array(column)) for column in zip(*nodes, strict=True))
    slots = max(1 << (max(node.first for node in nodes) + _POINTS - 1).bit_length(), _FEWEST_SLOTS)
    return PathTree(slots, Table(visited), Table(slot), to_normals(np.array(times)), columns)


def to_normals(times: HostArray) -> Table:
    """What turns a Brownian motion's change over each step into a normal. A step with no length gets 0."""
    spans = np.diff(times, prepend=0.0)
    return Table(np.divide(1, np.sqrt(spans), out=np.zeros(len(spans)), where=spans > 0))


def distinct_dates(times: HostArray) -> tuple[float, ...]:
    """Those after today, in order."""
    ordered = np.unique(times)
    return tuple(ordered[np.diff(ordered, prepend=0.0) > _ROUNDING * ordered].tolist())


def _snapped(time: float, dates: Sequence[float]) -> float:
    nearest = dates[max(bisect_right(dates, time * (1 + _ROUNDING)) - 1, 0)]
    return nearest if abs(nearest - time) <= _ROUNDING * time else time


def _inside(times: Sequence[float], start: float, end: float) -> range:
    return range(bisect_right(times, start), bisect_left(times, end))


def _cuts(times: Sequence[float], inside: range, end: float) -> list[float]:
    """With no known end, the last point is the last time. Points coincide where there are too few times."""
    parts, spans = (_POINTS, len(inside)) if end == math.inf else (_POINTS + 1, len(inside) + 1)
    return [times[inside[max(cut * spans // parts, 1) - 1]] for cut in range(1, _POINTS + 1)]


def _projected(paths: Paths, projection: Projection, factors: int, of_factor: Callable[[Array], list[Array]]) -> Array:
    xp, (count, weights, others) = paths.xp, projection
    parts = [xp.stack(of_factor(number)) for number in others]
    if weights:
        zeros = xp.stack([xp.stack([paths.zero] * _POINTS)] * (factors - len(others)))
        mixed = loop(0, count, lambda number, own: own + weights[number] * xp.stack(of_factor(number)), zeros)
        parts.insert(0, xp.reshape(mixed, (mixed.shape[0] * _POINTS, mixed.shape[-1])))
    return xp.concat(parts)


class TreeDraws(Draws):
    """The state is each factor's Brownian motion."""

    def __init__(self, paths: Paths, seed: Array, stream: Array, factors: int, tree: PathTree) -> None:
        self._paths, self._seed, self._stream, self._factors, self._tree = paths, seed, stream, factors, tree
        self._points = paths.scratch(tree.slots, factors)

    def start(self) -> Array:
        self._points.store(0, origin := self._paths.xp.stack([self._paths.zero] * self._factors))
        return origin

    def _visit(self, which: Array, _: None) -> None:
        paths, node = self._paths, _Node(*(column[which] for column in self._tree.nodes))

        def of_factor(factor: Array) -> list[Array]:
            words = random_words(self._seed ^ node.name, self._stream, paths.index, factor)
            return normals(paths.xp, words, _POINTS, paths.zero.dtype)

        if projection := self._tree.projection:
            fresh = _projected(paths, projection, self._factors, of_factor)
        else:
            fresh = stack_groups(paths.xp, _POINTS * self._factors, _POINTS, of_factor)
        point, right = self._points.load(node.left), self._points.load(node.right)
        for cut in range(_POINTS):
            point = point + node.shares[cut] * (right - point) + node.std_devs[cut] * fresh[cut::_POINTS, :]
            self._points.store(node.first + cut, point)

    def draw(self, state: Array, number: Array) -> tuple[Any, Array]:
        tree = self._tree
        loop(tree.visited[number], tree.visited[number + 1], self._visit, None)
        point = self._points.load(tree.slot[number + 1])
        return point, (point - state) * tree.scale[number + 1]
