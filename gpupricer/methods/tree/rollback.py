"""Backward induction on a lattice, in `xp`, holding one level at a time."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, clipped, dot, rows, total
from gpupricer.backends import Backend, to_device, to_host
from gpupricer.methods.tree.lattice import Lattice
from gpupricer.numerics import interpolated
from gpupricer.products import Exercisable, event_dates, payout_of

# Each move loses nodes at the edges, so this many moves' worth are added at a time, by number of factors.
_MOVES_PER_REFILL = {1: 64, 2: 8}
# Smoothing samples each cell on a Korobov lattice of (points, generator), which is even along every axis.
_AT_MATURITY, _ON_DATES = (61, 17), (23, 7)
# With more dates than this a Bermudan's kinks are as faint as an American's.
_MOST_SMOOTHED_DATES = 1000
# The nodes of a cubic, counted from the start of its cell. That one comes first, so its own value is met exactly.
_CUBIC = (0, 1, -1, 2)


class Level(NamedTuple):
    number: int
    # Discounted to today, with an axis for each factor. `first` is the position of element 0 on each.
    values: Array
    first: list[int]


class Rollback:
    def __init__(self, backend: Backend, product: Exercisable, lattice: Lattice, smooth: bool) -> None:
        self._backend, self._xp, self._lattice, self._smooth = backend, backend.xp, lattice, smooth
        assets, self._factors = lattice.unit.shape
        self._payout = payout_of(product, assets)
        self._has_kinks = product.exercise == "bermudan" and len(event_dates(product)) <= _MOST_SMOOTHED_DATES
        self._refill = _MOVES_PER_REFILL.get(self._factors, 2)
        self._extent = int(max(-lattice.low.min(), lattice.high.max())) + 4 * self._refill
        positions = np.arange(-self._extent, self._extent + 1)
        # For each factor, the growth of each asset at each position, shaped to broadcast along its own axis.
        shapes = [(assets, *[1] * axis, -1, *[1] * (self._factors - axis - 1)) for axis in range(self._factors)]
        along = zip(lattice.unit.T, shapes, strict=True)
        self._growth = [to_device(backend, np.exp(np.outer(unit, positions)).reshape(shape)) for unit, shape in along]
        self._centre = to_device(backend, lattice.centre.reshape(*lattice.centre.shape, *[1] * self._factors))

    def levels(self) -> Iterator[Level]:
        """From maturity back to today. A level's values allow for exercise on it."""
        lattice, xp = self._lattice, self._xp
        last = len(lattice.times) - 1
        first, shape = lattice.low[last].tolist(), ((lattice.high[last] - lattice.low[last]) // 2 + 1).tolist()
        level = Level(last, self._at_maturity(last, first, shape), first)
        yield level
        shares, cash, exercisable = lattice.shares.tolist(), lattice.cash.tolist(), lattice.exercisable.tolist()
        for number in range(last, 0, -1):
            if (last - number) % self._refill == 0:
                level = self._refilled(level)
            level = self._dropped(level) if cash[number] else self._moved(level, shares[number])
            if exercisable[number - 1]:
                spots = self._spots(number - 1, level.first, level.values.shape)
                if self._smooth and number > 1 and (self._has_kinks or cash[number]):
                    level = level._replace(values=self._exercised_in_cells(number - 1, spots, level.values))
                else:
                    level = level._replace(values=xp.maximum(level.values, self._paid(number - 1, spots)))
            yield level

    def _spots(self, number: int, first: list[int], shape: tuple[int, ...]) -> Array:
        spots = self._centre[number, ...]
        for axis, (growth, position, size) in enumerate(zip(self._growth, first, shape, strict=True)):
            start = position + self._extent
            spots = spots * _along(growth, axis + 1, slice(start, start + 2 * size - 1, 2))
        return spots

    def _paid(self, number: int, spots: Array) -> Array:
        return float(self._lattice.discount[number]) * self._payout(self._xp, spots)

    def _cell_samples(self, points: int, generator: int) -> list[tuple[list[float], Array]]:
        """Places within a node's cell: the offset on each axis, in nodes, and the factor on each spot."""
        steps = [pow(generator, axis, points) for axis in range(self._factors)]
        offsets = ((np.outer(np.arange(points), steps) + points // 2) % points + 0.5) / points - 0.5
        growth = np.exp(2 * offsets @ self._lattice.unit.T)
        growth = to_device(self._backend, (growth / growth.mean(axis=0)).reshape(*growth.shape, *[1] * self._factors))
        return list(zip(offsets.tolist(), rows(growth), strict=True))

    @cached_property
    def _date_samples(self) -> list[tuple[list[float], Array]]:
        return self._cell_samples(*_ON_DATES)

    def _at_maturity(self, number: int, first: list[int], shape: tuple[int, ...]) -> Array:
        """Averaging over each node's cell makes the error a smooth function of the steps, wherever the kinks lie."""
        spots = self._spots(number, first, shape)
        samples = self._cell_samples(*_AT_MATURITY if self._smooth else (1, 1))
        return total(self._paid(number, spots * growth) for _, growth in samples) / len(samples)

    def _exercised_in_cells(self, number: int, spots: Array, holding: Array) -> Array:
        """The better of exercise and holding on, averaged over each cell, in which holding on is taken as linear."""
        xp, slopes = self._xp, []
        for axis in range(self._factors):
            inner = 0.5 * (_along(holding, axis, slice(2, None)) - _along(holding, axis, slice(None, -2)))
            ends = _along(inner, axis, slice(None, 1)), _along(inner, axis, slice(-1, None))
            slopes.append(xp.concat([ends[0], inner, ends[1]], axis=axis))
        # Only a positive payoff is exercised, so that the line's dips below 0 gain nothing.
        choices = (
            (self._paid(number, spots * growth), holding + dot(offsets, slopes))
            for offsets, growth in self._date_samples
        )
        taken = total(xp.where(paid > 0, xp.maximum(paid, held), held) for paid, held in choices)
        return taken / len(self._date_samples)

    def _refilled(self, level: Level) -> Level:
        """Cut the level to what the next few moves need. Far edges are padded with their last value."""
        lattice, values, first = self._lattice, level.values, []
        served = slice(max(level.number - self._refill, 0), level.number + 1)
        shares = lattice.shares[served]
        lost = np.where(shares == 1, 1, 2 * (shares > 0))
        lost = (lost.sum() - np.cumsum(lost))[:, None]
        lows, highs = (lattice.low[served] - lost).min(axis=0), (lattice.high[served] + lost).max(axis=0)
        for axis, (low, high) in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
            start = (low - level.first[axis]) // 2
            wanted = self._xp.arange(start, start + (high - low) // 2 + 1, device=self._backend.device)
            inside = clipped(self._xp, wanted, 0, values.shape[axis] - 1)
            values = self._xp.take(values, inside, axis=axis)
            first.append(low)
        return Level(level.number, values, first)

    def _moved(self, level: Level, share: float) -> Level:
        """The factors are independent, so the 2^d branches are taken one axis at a time."""
        values = level.values
        for axis, up in enumerate(self._lattice.up.tolist() if share else ()):
            if share == 1:
                values = (1 - up) * _along(values, axis, slice(None, -1)) + up * _along(values, axis, slice(1, None))
            else:
                ends = _along(values, axis, slice(None, -2)) + _along(values, axis, slice(2, None))
                values = (1 - share / 4) * _along(values, axis, slice(1, -1)) + share / 8 * ends
        shift = 1 if share == 1 else 2 if share > 0 else 0
        return Level(level.number - 1, values, [position + shift for position in level.first])

    def _dropped(self, level: Level) -> Level:
        """Just before a cash dividend, each node is worth the value after it at the spot less the cash."""
        xp, lattice, number, values = self._xp, self._lattice, level.number, level.values
        size, spacing = values.shape[0], 2 * float(lattice.unit[0, 0])
        lowest = float(lattice.centre[number, 0]) * math.exp(level.first[0] * spacing / 2)
        before = self._spots(number - 1, level.first, values.shape)[0, ...]
        spots = xp.maximum(before - float(lattice.cash[number]), 0.0)
        place = xp.minimum(xp.log(xp.maximum(spots, lowest) / lowest) / spacing, size - 1.0)
        base = clipped(xp, xp.floor(place), 1.0, size - 3.0)
        x, index = place - base, xp.astype(base, xp.int64)
        cubic, _, _ = interpolated(_CUBIC, [xp.take(values, index + offset) for offset in _CUBIC], x)
        # Below the lattice, a straight line to the value at a spot of 0, which stays at 0.
        at_zero = float(self._payout(np, np.zeros(1)) * lattice.discount[number:][lattice.exercisable[number:]].max())
        line = at_zero + (values[0] - at_zero) * spots / lowest
        return Level(number - 1, xp.where(spots < lowest, line, cubic), level.first)


def _along(array: Array, axis: int, part: slice) -> Array:
    return array[(*[slice(None)] * axis, part, ...)]


def value_today(backend: Backend, lattice: Lattice, level: Level) -> float:
    """The value has a kink on a ridge, so only nodes on today's side of one are used."""
    position = np.zeros(len(level.first))
    if alignment := lattice.alignment:
        position, beyond = alignment.root, max((alignment.ridge - level.first[0]) // 2, 0)
        level = Level(0, level.values[beyond:, ...], [level.first[0] + 2 * beyond, *level.first[1:]])
    return value_at(backend, level, position)


def value_at(backend: Backend, level: Level, position: HostArray) -> float:
    """The level's value at a position between its nodes, by a cubic along each axis."""
    place = (position - level.first) / 2
    base = np.clip(np.floor(place), 1, np.array(level.values.shape) - 3).astype(int)
    near = to_host(backend, level.values[tuple(slice(start - 1, start + 3) for start in base.tolist())])
    for x in place - base:
        near, _, _ = interpolated(_CUBIC, [near[1 + offset] for offset in _CUBIC], x)
    return float(near)
