"""Grids for standard normal factors, and the transitions between them on successive dates.

Scaled to unit variance, the factors on one date are `link` times those on the next plus fresh noise, in
either direction of time. So one optimal grid serves every date, and paths can be drawn backwards.
"""

import math
from statistics import NormalDist
from typing import Protocol

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.backends import Backend
from gpupricer.numerics.normal import normal_cdf
from gpupricer.numerics.philox import normals, random_words

_PATH_STREAM, _LLOYD_STREAM = 0, 1
_LLOYD_ROUNDS, _LLOYD_SAMPLES_PER_POINT = 24, 128


class Chain(Protocol):
    # The current date's grid, shaped (factors, points).
    grid: Array

    def step_back(self, link: float, values: Array) -> Array:
        """Move to the date before, and give each of its cells' mean of values shaped (scenarios, points)."""

    def mean(self, values: Array) -> Array:
        """The mean over the current date, for each scenario."""


def optimal_line(points: int) -> HostArray:
    """Lloyd's iteration with exact integrals, from the grid that is optimal in the limit."""
    grid = math.sqrt(3) * np.array([NormalDist().inv_cdf((point + 0.5) / points) for point in range(points)])
    for _ in range(200):
        edges = np.concatenate([[-40.0], (grid[1:] + grid[:-1]) / 2, [40.0]])
        # Each half is integrated from its own tail, which keeps the digits of the outer cells.
        mass = np.where(grid < 0, np.diff(normal_cdf(np, edges)), -np.diff(normal_cdf(np, -edges)))
        grid = -np.diff(np.exp(-0.5 * edges**2)) / math.sqrt(2 * math.pi) / mass
    return grid


class IntegratedChain:
    """One factor: cells are intervals, and the chance of reaching one is a difference of normal CDFs."""

    def __init__(self, backend: Backend, points: int) -> None:
        line = optimal_line(points)
        self._xp, self.grid = backend.xp, backend._to_device(line[None, :])
        self._edges = backend._to_device((line[1:] + line[:-1]) / 2)
        # Rounding to a cell's centre adds the variance of a uniform, which the next move leaves out.
        self._rounding = backend._to_device(np.gradient(line) ** 2 / 12)

    def _reach(self, centres: Array, deviation: Array, values: Array) -> Array:
        """Summed by parts: the last value, less each rise times the chance of ending below its edge."""
        below = normal_cdf(self._xp, (self._edges[:, None] - centres) / deviation)
        return values[:, -1:] - (values[:, 1:] - values[:, :-1]) @ below

    def step_back(self, link: float, values: Array) -> Array:
        xp, variance, points = self._xp, 1 - link**2, self.grid.shape[1]
        deviation = xp.sqrt(xp.maximum(variance - self._rounding, max(variance / 2, 1e-30)))
        size = max(2**15 // points, 1) if xp is np else points
        blocks = [slice(first, min(first + size, points)) for first in range(0, points, size)]
        return xp.concat([self._reach(link * self.grid[:, block], deviation[block], values) for block in blocks], axis=1)

    def mean(self, values: Array) -> Array:
        return self._reach(0.0, 1.0, values)[:, 0]


def _normals(backend: Backend, seed: int, stream: int, draw: int, factors: int, count: int) -> Array:
    xp, calls = backend.xp, math.ceil(factors / 4)
    index = xp.arange(count, dtype=xp.uint64, device=backend.device)
    words = [word for call in range(calls) for word in random_words(seed, stream, index, draw * calls + call)]
    return xp.stack(normals(xp, words, factors, xp.float64))


def nearest(xp: Namespace, grid: Array, samples: Array) -> Array:
    """Each sample's cell, in blocks: the nearest g maximises g . x - |g|^2 / 2."""
    lifted = xp.concat([grid, -0.5 * xp.sum(grid * grid, axis=0, keepdims=True)])
    samples = xp.concat([samples, xp.ones_like(samples[:1, :])]).T
    size, count = max((2**16 if xp is np else 2**25) // grid.shape[1], 1), samples.shape[0]
    return xp.concat([xp.argmax(samples[first : min(first + size, count), :] @ lifted, axis=1) for first in range(0, count, size)])


def cell_means(backend: Backend, cells: Array, values: Array, if_empty: Array) -> Array:
    """The mean of each row of values in each cell. Sorting, unlike atomic adds, gives the same bits every time."""
    xp, order = backend.xp, backend.xp.argsort(cells)
    ends = xp.searchsorted(xp.take(cells, order), xp.arange(if_empty.shape[1] + 1, dtype=cells.dtype, device=backend.device))
    sums = xp.take(xp.cumulative_sum(xp.take(values, order, axis=1), axis=1, include_initial=True), ends, axis=1)
    counts = xp.astype(ends[1:] - ends[:-1], xp.float64)
    return xp.where(counts > 0, (sums[:, 1:] - sums[:, :-1]) / xp.maximum(counts, 1.0), if_empty)


def optimal_grid(backend: Backend, seed: int, factors: int, points: int) -> Array:
    """Lloyd's iteration on fresh samples each round, from a draw of the limiting density of points."""
    grid = math.sqrt(1 + 2 / factors) * _normals(backend, seed, _LLOYD_STREAM, 0, factors, points)
    for round_number in range(1, _LLOYD_ROUNDS + 1):
        samples = _normals(backend, seed, _LLOYD_STREAM, round_number, factors, _LLOYD_SAMPLES_PER_POINT * points)
        grid = cell_means(backend, nearest(backend.xp, grid, samples), samples, if_empty=grid)
    return grid


class SampledChain:
    """Transitions counted on paths. With no grid given, each date's is the first few paths."""

    def __init__(self, backend: Backend, seed: int, factors: int, paths: int, points: int, grid: Array | None) -> None:
        self._backend, self._seed, self._points, self._fixed, self._draws = backend, seed, points, grid, 0
        self._visit(_normals(backend, seed, _PATH_STREAM, 0, factors, paths))

    def _visit(self, factors: Array) -> None:
        self.factors, self.grid = factors, factors[:, : self._points] if self._fixed is None else self._fixed
        self.cells = nearest(self._backend.xp, self.grid, factors)

    def step_back(self, link: float, values: Array) -> Array:
        xp, later_grid = self._backend.xp, self.grid
        on_paths = xp.take(values, self.cells, axis=1)
        self._draws += 1
        fresh = _normals(self._backend, self._seed, _PATH_STREAM, self._draws, *self.factors.shape)
        self._visit(link * self.factors + math.sqrt(1 - link**2) * fresh)
        # A cell that no path visits goes where its centre is expected to.
        unvisited = xp.take(values, nearest(xp, later_grid, link * self.grid), axis=1)
        return cell_means(self._backend, self.cells, on_paths, unvisited)

    def mean(self, values: Array) -> Array:
        return self._backend.xp.mean(self._backend.xp.take(values, self.cells, axis=1), axis=1)
