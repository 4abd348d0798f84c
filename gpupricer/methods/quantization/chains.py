"""Grids for standard normal factors, and the transitions between them on successive dates.

Scaled to unit variance, the factors on one date are `rho` times those on the next plus fresh noise, in
either direction of time. So one optimal grid serves every date, and paths can be drawn backwards.
"""

import math
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np

from gpupricer.arrays import Array, HostArray, dot, rows, total
from gpupricer.backends import Backend, rows_per_block, to_device
from gpupricer.numerics import batched_lstsq, normal_cdf, normals, random_words

_PATH_STREAM, _LLOYD_STREAM = 0, 1
# Lloyd's iteration starts near its limit. These rounds serve where cells are sampled, and where they are integrated.
_LLOYD_ROUNDS, _LLOYD_SAMPLES_PER_POINT, _EXACT_LLOYD_ROUNDS = 24, 128, 200
# A cell with fewer samples than this for each regressor keeps its plain mean, since a slope would be mostly noise.
_SAMPLES_PER_SLOPE = 8


class Continuation(NamedTuple):
    """The mean of the next date's values, with a row for each scenario."""

    on_states: Array
    on_grid: Array
    # The part of each path's next value that the step's own noise explains, which has mean 0.
    martingale: Array = 0.0


class Chain(Protocol):
    # On the current date, shaped (factors, n): the grid, and the states at which the recursion keeps values.
    grid: Array
    states: Array

    def step_back(self, rho: float, values: Array) -> Continuation:
        """Move to the date before, from values shaped (scenarios, states)."""

    def mean(self, values: Array) -> Array:
        """The mean over the current date, for each scenario."""


def optimal_line(points: int) -> HostArray:
    """Lloyd's iteration with exact integrals, from the grid that is optimal in the limit."""
    grid = math.sqrt(3) * np.array([NormalDist().inv_cdf((point + 0.5) / points) for point in range(points)])
    for _ in range(_EXACT_LLOYD_ROUNDS):
        edges = np.concatenate([[-40.0], (grid[1:] + grid[:-1]) / 2, [40.0]])
        # Each half is integrated from its own tail, which keeps the digits of the outer cells.
        mass = np.where(grid < 0, np.diff(normal_cdf(np, edges)), -np.diff(normal_cdf(np, -edges)))
        grid = -np.diff(np.exp(-0.5 * edges**2)) / math.sqrt(2 * math.pi) / mass
    return np.asarray(grid)


class IntegratedChain:
    """One factor: cells are intervals, and the chance of reaching one is a difference of normal CDFs."""

    def __init__(self, backend: Backend, points: int) -> None:
        line = optimal_line(points)
        self._xp, self.grid = backend.xp, to_device(backend, line[None, :])
        self.states, self._block = self.grid, rows_per_block(backend, points)
        self._edges = to_device(backend, (line[1:] + line[:-1]) / 2)
        # Rounding to a cell's centre adds the variance of a uniform, which the next move leaves out.
        self._rounding = to_device(backend, np.gradient(line) ** 2 / 12)

    def _reach(self, centres: Array, std_dev: Array, values: Array) -> Array:
        """Summed by parts: the last value, less each rise times the chance of ending below its edge."""
        below = normal_cdf(self._xp, (self._edges[:, None] - centres) / std_dev)
        return values[:, -1:] - (values[:, 1:] - values[:, :-1]) @ below

    def step_back(self, rho: float, values: Array) -> Continuation:
        xp, variance, points = self._xp, 1 - rho**2, self.grid.shape[1]
        std_dev = xp.sqrt(xp.maximum(variance - self._rounding, max(variance / 2, 1e-30)))
        blocks = [slice(first, min(first + self._block, points)) for first in range(0, points, self._block)]
        parts = [self._reach(rho * self.grid[:, block], std_dev[block], values) for block in blocks]
        means = xp.concat(parts, axis=1)
        return Continuation(means, means)

    def mean(self, values: Array) -> Array:
        return self._reach(0.0, 1.0, values)[:, 0]


def _normals(backend: Backend, seed: int, stream: int, draw: int, factors: int, count: int) -> Array:
    xp, calls = backend.xp, math.ceil(factors / 4)
    index = xp.arange(count, dtype=xp.uint64, device=backend.device)
    words = [word for call in range(calls) for word in random_words(seed, stream, index, draw * calls + call)]
    return xp.stack(normals(xp, words, factors, xp.float64))


def nearest(backend: Backend, grid: Array, samples: Array) -> Array:
    """Each sample's cell, in blocks: the nearest g maximises g . x - |g|^2 / 2."""
    xp = backend.xp
    lifted = xp.concat([grid, -0.5 * xp.sum(grid * grid, axis=0, keepdims=True)])
    samples = xp.concat([samples, xp.ones_like(samples[:1, :])]).T
    size, count = rows_per_block(backend, grid.shape[1]), samples.shape[0]
    blocks = (samples[first : min(first + size, count), :] for first in range(0, count, size))
    return xp.concat([xp.argmax(block @ lifted, axis=1) for block in blocks])


class _Cells:
    """Samples grouped by cell. Sorting, unlike atomic adds, gives the same bits every time."""

    def __init__(self, backend: Backend, grid: Array, samples: Array) -> None:
        xp = self._xp = backend.xp
        self.of_sample = nearest(backend, grid, samples)
        self._order = xp.argsort(self.of_sample)
        numbers = xp.arange(grid.shape[1] + 1, dtype=self.of_sample.dtype, device=backend.device)
        self._ends = xp.searchsorted(xp.take(self.of_sample, self._order), numbers)
        self.counts = xp.astype(self._ends[1:] - self._ends[:-1], xp.float64)

    def means(self, values: Array) -> Array:
        """Each cell's mean of each row of values, or 0 where it is empty."""
        xp = self._xp
        running = xp.cumulative_sum(xp.take(values, self._order, axis=1), axis=1, include_initial=True)
        sums = xp.take(running, self._ends, axis=1)
        return (sums[:, 1:] - sums[:, :-1]) / xp.maximum(self.counts, 1.0)

    def spread(self, per_cell: Array) -> Array:
        """Each sample's value of rows that have one for each cell."""
        return self._xp.take(per_cell, self.of_sample, axis=1)


def optimal_grid(backend: Backend, seed: int, factors: int, points: int) -> Array:
    """Lloyd's iteration on fresh samples each round, from a draw of the limiting density of points."""
    grid = math.sqrt(1 + 2 / factors) * _normals(backend, seed, _LLOYD_STREAM, 0, factors, points)
    for round_number in range(1, _LLOYD_ROUNDS + 1):
        samples = _normals(backend, seed, _LLOYD_STREAM, round_number, factors, _LLOYD_SAMPLES_PER_POINT * points)
        cells = _Cells(backend, grid, samples)
        grid = backend.xp.where(cells.counts > 0, cells.means(samples), grid)
    return grid


class SampledChain:
    """Transitions counted on paths.

    With no grid given, each date's is the first few paths, and a path stands at its cell's point: the plain
    chain. That forgets where in the cell the path was, which acts as extra volatility on every date. So on
    a given grid a path keeps its place, and each cell's mean gains a slope (Bally, Pages and Printems, 2003).
    """

    def __init__(self, backend: Backend, seed: int, factors: int, paths: int, points: int, grid: Array | None) -> None:
        self._backend, self._seed, self._points, self._given, self._draws = backend, seed, points, grid, 0
        self._visit(_normals(backend, seed, _PATH_STREAM, 0, factors, paths))

    def _visit(self, paths: Array) -> None:
        self._paths, self.grid = paths, paths[:, : self._points] if self._given is None else self._given
        self._cells = _Cells(self._backend, self.grid, paths)
        self.states = self._cells.spread(self.grid) if self._given is None else paths

    def step_back(self, rho: float, values: Array) -> Continuation:
        xp, later, width = self._backend.xp, self._paths, math.sqrt(1 - rho**2)
        self._draws += 1
        fresh = _normals(self._backend, self._seed, _PATH_STREAM, self._draws, *later.shape)
        self._visit(rho * later + width * fresh)
        cells, means = self._cells, self._cells.means(values)
        if self._given is None:
            return Continuation(cells.spread(means), means)

        # Regress on the place in the cell and, to take out most of the noise, on the step's own normals.
        factors, centres = later.shape[0], self.grid
        regressors = xp.concat([self._paths - cells.spread(centres), width * later - rho * fresh])
        averages = cells.means(regressors)
        centred = regressors - cells.spread(averages)
        gram = xp.permute_dims(xp.stack([cells.means(centred * row) for row in rows(centred)]), (2, 0, 1))
        enough = cells.counts >= _SAMPLES_PER_SLOPE * 2 * factors
        slopes = [
            xp.where(enough, batched_lstsq(xp, gram, cells.means(centred * row).T).T, 0.0) for row in rows(values)
        ]
        on_grid = means - xp.stack([dot(rows(own), rows(averages)) for own in slopes])
        terms = [rows(cells.spread(own) * regressors) for own in slopes]
        tilt = xp.stack([total(own[:factors]) for own in terms])
        martingale = xp.stack([total(own[factors:]) for own in terms])
        on_states = cells.spread(on_grid) + tilt
        # A cell that no path visits borrows from the nearest of the first paths.
        borrowed = xp.take(on_states, nearest(self._backend, self._paths[:, : self._points], centres), axis=1)
        return Continuation(on_states, xp.where(cells.counts > 0, on_grid, borrowed), martingale)

    def mean(self, values: Array) -> Array:
        return self._backend.xp.mean(values, axis=1)
