"""Composite Gauss-Legendre quadrature, for integrands that are evaluated on whole arrays."""

from functools import cache

import numpy as np

from gpupricer.arrays import HostArray

_NODES_PER_PANEL = 16


@cache
def _panel() -> tuple[HostArray, HostArray]:
    """Made on first use, since `numpy.polynomial` adds milliseconds to a cold start."""
    return np.polynomial.legendre.leggauss(_NODES_PER_PANEL)


def gauss_legendre(low: float, high: float, panels: int) -> tuple[HostArray, HostArray]:
    """The nodes and weights on equal panels."""
    (nodes, weights), width = _panel(), (high - low) / panels
    places = low + width * (np.arange(panels)[:, None] + 0.5 * (nodes + 1))
    return places.ravel(), np.tile(0.5 * width * weights, panels)
