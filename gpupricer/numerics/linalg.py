"""Batched least squares on the device, and the factor of a correlation matrix on the host."""

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion.solve import solve_positive


def batched_lstsq(xp: Namespace, gram: Array, moments: Array, ridge: float = 1e-12) -> Array:
    """The b that minimises |X b - y|, from X'X shaped (..., k, k) and X'y shaped (..., k), in float64.

    Each column gets a ridge in proportion to its own size, so the system is regular whatever the rank: an empty
    sample or an all-zero column gives 0. It runs eagerly, with no wait for the device, or inside a kernel.
    """
    # The tiny term is the ridge of an all-zero column.
    return solve_positive(xp, gram, ridge * xp.linalg.diagonal(gram) + 1e-300, moments)


def correlation_factor(correlation: HostArray) -> HostArray:
    """A lower-triangular L with L L' = C, for a positive semi-definite C that may be singular."""
    try:
        factor = np.linalg.cholesky(correlation)
        if factor.diagonal().min() > 1e-4:
            return np.asarray(factor, dtype=np.float64)
    except np.linalg.LinAlgError:
        pass
    # Cholesky divides by small pivots. Any square root, rotated by QR, is triangular without that.
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.where(values > 1e-14 * len(values), values, 0.0))
    rotated = np.linalg.qr(root.T).R.T
    return np.asarray(rotated * np.where(rotated.diagonal() < 0, -1.0, 1.0), dtype=np.float64)


def moved_root(root: HostArray, change: HostArray) -> HostArray:
    """A square root of root root' + change, for a tiny symmetric change.

    Only the rows in which the change lies move. Cholesky's factor would turn every later row too, and a path's
    derivative would have the noise of all those assets.
    """
    moved, rows = root.copy(), np.flatnonzero(change.any(axis=1))
    if rows.size:
        moved[rows] += 0.5 * np.linalg.solve(root, change[:, rows]).T
    return moved
