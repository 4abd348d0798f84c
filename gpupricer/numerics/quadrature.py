"""Composite Gauss-Legendre quadrature, for integrands that are evaluated on whole arrays."""

import numpy as np

from gpupricer.arrays import HostArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def gauss_legendre(low: float, high: float, panels: int) -> tuple[HostArray, HostArray]:
    """The nodes and weights on equal panels."""
    width = (high - low) / panels
    nodes = low + width * (np.arange(panels)[:, None] + 0.5 * (_NODES + 1))
    return nodes.ravel(), np.tile(0.5 * width * _WEIGHTS, panels)
