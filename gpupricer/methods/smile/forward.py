"""Dupire's forward equation, for undiscounted calls at every strike at once. Prices and strikes are over the forward.

While the local vol stays the same, the equation's solution is a matrix exponential. That is a contour integral of
resolvents, and nine tridiagonal solves give it to 2e-11 (Trefethen, Weideman and Schmelzer, 2006). So there is no
time step, and no error from one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import zgttrf, zgttrs

from gpupricer.arrays import HostArray, total


def _contour(points: int) -> tuple[Any, Any]:
    """Its upper half, and their weights. The error is 3.9 to the power of -points."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cotangents = 1 / np.tan(0.6407 * angles)
    places = points * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
    return places, -2j * np.exp(places) * (0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j)


# Slopes that only guide a search can do with less.
_EXACT, _LOW_PRECISION = _contour(18), _contour(8)


class Period(NamedTuple):
    years: float
    # The cash dividend at its end, over the forward.
    drop: float


class StrikeGrid:
    """Its log strikes are `even` times the sinh of multiples of `spacing`, and go to `reach` either side."""

    def __init__(self, even: float, reach: float, spacing: float) -> None:
        count = math.ceil(math.asinh(reach / even) / spacing)
        self.moneyness = even * np.sinh(spacing * np.arange(-count, count + 1))
        self.strikes = strikes = np.exp(self.moneyness)
        gaps, scale = np.diff(strikes), strikes[1:-1] ** 2 / (strikes[2:] - strikes[:-2])
        # The weights on each neighbour in half of strike^2 x curvature. The ends stand still.
        self._below, self._above = np.pad(scale / gaps[:-1], 1), np.pad(scale / gaps[1:], 1)

    @property
    def payoff(self) -> HostArray:
        """Calls are shaped (vols, nodes, columns): for several vols, or with several sets of values for one."""
        return np.asarray(np.maximum(1 - self.strikes, 0.0)[None, :, None])

    def evolved(self, calls: HostArray, vols: HostArray, periods: Sequence[Period]) -> HostArray:
        """`vols` is shaped (vols, nodes or 1)."""
        for years, drop in periods:
            resolvents = _Resolvents(*self._bands(years * vols**2), *_EXACT)
            calls = self._dropped(resolvents.summed(resolvents.solve(calls)), drop)
        return calls

    def slopes(
        self, calls: HostArray, vols: HostArray, periods: Sequence[Period], basis: HostArray, low_precision: bool
    ) -> HostArray:
        """The derivatives of `evolved` to a weight on each column of a basis for the log vol."""
        slopes: Any = 0.0
        for years, drop in periods:
            resolvents = _Resolvents(*self._bands(years * vols**2), *(_LOW_PRECISION if low_precision else _EXACT))
            resolved = resolvents.solve(calls)
            # The operator times each resolved term, which is what a change of the log variance scales.
            diffused = resolvents.places[:, None, None, None] * resolved - calls
            slopes = self._dropped(resolvents.summed(resolvents.solve(slopes + 2 * diffused * basis)), drop)
            calls = self._dropped(resolvents.summed(resolved), drop)
        return np.asarray(slopes)

    def diffusion(self, calls: HostArray, vol: float) -> HostArray:
        """The rate at which calls at the nodes grow with time."""
        (below, above), steps = self._bands(np.array(vol**2)), np.diff(calls)
        return np.asarray(above * np.append(steps, 0.0) - below * np.append(0.0, steps))

    def _dropped(self, calls: HostArray, drop: float) -> HostArray:
        """After a dividend a call is worth what one struck that much higher was."""
        return self.interpolation(self.strikes + drop)(calls) if drop else calls

    def interpolation(self, strikes: HostArray, points: int = 4) -> Callable[[HostArray], HostArray]:
        """From calls at the nodes to those at some strikes, by the polynomial through so many of the nearest nodes."""
        strikes = np.clip(strikes, self.strikes[0], self.strikes[-1])
        first = np.clip(self.strikes.searchsorted(strikes) - points // 2, 0, len(self.strikes) - points)
        patch = first[:, None] + np.arange(points)
        nodes, is_own = self.strikes[patch], np.eye(points, dtype=bool)
        ratios = (strikes[:, None] - nodes)[:, None, :] / (nodes[:, :, None] - nodes[:, None, :] + is_own)
        weights = np.where(is_own, 1.0, ratios).prod(axis=2)
        return lambda calls: np.einsum("sp,vspc->vsc", weights, calls[:, patch])

    def _bands(self, variance: HostArray) -> tuple[HostArray, HostArray]:
        return variance * self._below, variance * self._above


class _Resolvents:
    """Of the operator for each vol, at each point of the contour, as one long tridiagonal matrix."""

    def __init__(self, below: HostArray, above: HostArray, places: Any, weights: Any) -> None:
        self.places, self._weights, diagonal = places, weights, places[:, None, None] + (below + above)
        lower, upper = (np.tile(-band.ravel(), len(places)) for band in (below, above))
        self._shape, self._factors = diagonal.shape, zgttrf(lower[1:], diagonal.ravel(), upper[:-1])[:-1]

    def solve(self, right: Any) -> Any:
        shape = (*self._shape, right.shape[-1])
        return zgttrs(*self._factors, np.broadcast_to(right, shape).reshape(-1, shape[-1]))[0].reshape(shape)

    def summed(self, resolved: Any) -> HostArray:
        return np.asarray(total(weight * each for weight, each in zip(self._weights, resolved, strict=True)).real)
