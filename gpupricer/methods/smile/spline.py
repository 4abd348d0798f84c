"""The shape of one expiry's local vol: its log is a cubic spline in log(spot / forward), which ends flat.

It has two continuous derivatives everywhere, and never leaves the range of its coefficients.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from gpupricer.arrays import HostArray

# Past each end of the quotes there are knots at these distances, in standard deviations. The spline is flat from the
# last.
_OUTER_KNOTS = np.array([0.5, 1.0])


def spaced_out(moneyness: HostArray, total_vol: float, spacing: float) -> list[int]:
    """Both ends, and quotes between them that are so many standard deviations apart, or more in the wings."""
    places, chosen = np.arcsinh(moneyness / total_vol).tolist(), [0]
    for number, place in enumerate(places):
        if min(place - places[chosen[-1]], places[-1] - place) >= spacing:
            chosen.append(number)
    return sorted({*chosen, len(places) - 1})


class Spline:
    """Its knots are at some quotes, and at two more places past each end of those."""

    def __init__(self, at_quotes: HostArray, total_vol: float) -> None:
        outer, self._total_vol = total_vol * _OUTER_KNOTS, total_vol
        self.knots = np.concatenate([at_quotes[0] - outer[::-1], at_quotes, at_quotes[-1] + outer])
        self.size = len(at_quotes) + 2
        # Three equal coefficients at an end leave no slope or curvature there.
        weights = np.pad(np.eye(self.size), [(2, 2), (0, 0)], mode="edge")
        self._basis = BSpline.construct_fast(np.pad(self.knots, 3, mode="edge"), weights, 3)

    def basis(self, moneyness: Any) -> HostArray:
        """The weight of each coefficient, shaped (points, coefficients)."""
        return np.asarray(self._basis(np.clip(moneyness, self.knots[0], self.knots[-1])))

    @cached_property
    def curvatures(self) -> HostArray:
        """Rows whose squares sum to the integral of the squared curvature, in standard deviations, by Gauss's rule."""
        gaps = np.diff(self.knots)
        points = self.knots[:-1, None] + gaps[:, None] * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        return np.asarray(self._basis(points.ravel(), 2) * np.sqrt(0.5 * gaps.repeat(2) * self._total_vol**3)[:, None])


class Slice(NamedTuple):
    """The local vol up to an expiry."""

    time: float
    spline: Spline
    log_vols: HostArray

    def at(self, moneyness: Any) -> HostArray:
        return np.asarray(np.exp(self.spline.basis(moneyness) @ self.log_vols))
