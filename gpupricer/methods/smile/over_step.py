"""The vol that a time step should take, where the local one varies within its reach.

A fit to real quotes may bend within that reach. A diffusion lingers where its vol is low, which a step that reads
the vol where it starts cannot do. On such a fit that costs tens of basis points, however the paths are sampled.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solve_banded

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.spline import Slice, Spline

# A table goes this many standard deviations of a step past its knots. It then has so many flat cells, with no slope or
# bend, for the paths that go further.
_MARGIN, _FLAT = 3, 2
# For a small wave of any length, steps overstate the variance by close to this many times the product of what two
# smoothings each take from its log. That is taken back, up to the second figure.
_OVERSTATED, _MOST_OVERSTATED = 1.9, 0.4
_NUDGE = 1e-6


def step_vols(local: Slice, years: float, nodes: int) -> "StepVols":
    """A price, its probes and its derivatives ask for the same ones many times."""
    return _remembered(local.spline, local.log_vols.tobytes(), float(years), nodes)


@lru_cache(maxsize=4096)
def _remembered(spline: Spline, log_vols: bytes, years: float, nodes: int) -> "StepVols":
    return StepVols(Slice(0.0, spline, np.frombuffer(log_vols)), years, nodes)


class StepVols:
    """One expiry's, at evenly spaced values of log(spot / forward), for steps of about this many years."""

    def __init__(self, local: Slice, years: float, nodes: int) -> None:
        margin = _MARGIN * np.sqrt(years) * np.exp(local.log_vols[[0, -1]])
        lowest, highest = local.spline.knots[0] - margin[0], local.spline.knots[-1] + margin[1]
        self.spacing, self._local, self._years = (highest - lowest) / (nodes - 1 - 2 * _FLAT), local, years
        self.nodes = lowest + self.spacing * (np.arange(nodes) - _FLAT)
        self.vols = self._of(local.at(self.nodes))

    @cached_property
    def slopes(self) -> HostArray:
        """Of `vols`, to each coefficient of the log local vol, shaped (nodes, coefficients)."""
        nudged = self._local.at(self.nodes) * np.exp(_NUDGE * self._local.spline.basis(self.nodes).T)
        return np.asarray((self._of(nudged) - self.vols).T / _NUDGE)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The highest of `vols`, and their steepest slope."""
        return self.vols.max(), abs(np.diff(self.vols)).max() / self.spacing

    def derivative_variance(self, total_vol: float) -> float:
        """The variance that its bends give a path's derivative in a year, for paths so spread about the forward."""
        bends = np.diff(self.vols, 2) / self.spacing**2
        weights = np.exp(-0.5 * (self.nodes[1:-1] / total_vol) ** 2) * self.spacing / (total_vol * np.sqrt(2 * np.pi))
        return 0.5 * self._years * float(weights @ (self.vols[1:-1] * bends) ** 2)

    def _of(self, local_vols: HostArray) -> HostArray:
        local = local_vols**2
        twice = self._expected(once := self._expected(local))
        excess = _OVERSTATED * np.tanh(np.log(local / once)) * np.tanh(np.log(once / twice))
        vols = np.sqrt(self._expected(local * np.exp(-_MOST_OVERSTATED * np.tanh(excess / _MOST_OVERSTATED))))
        # A straight line between two nodes lies above a convex curve, on average by a twelfth of its second difference.
        vols[..., 1:-1] -= np.diff(vols, 2) / 12
        return np.asarray(vols[..., np.arange(len(self.nodes)).clip(_FLAT, len(self.nodes) - 1 - _FLAT)])

    def _expected(self, local: HostArray) -> HostArray:
        """The mean variance over a step, which to second order solves v = local (1 + years (v'' - v') / 4)."""
        above, below = np.zeros((2, *local.shape))
        scale = 0.25 * self._years / self.spacing**2
        above[..., :-1], below[..., 1:] = scale * np.exp([-0.5 * self.spacing, 0.5 * self.spacing])
        bands = [-np.roll(above, 1), 1 / local + above + below, -np.roll(below, -1)]
        solution = solve_banded((1, 1), np.reshape(bands, (3, -1)), np.ones(local.size), check_finite=False)
        return np.asarray(solution.reshape(local.shape))
