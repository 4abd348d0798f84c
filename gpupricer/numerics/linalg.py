"""Batched least squares on the device, and the factor of a correlation matrix on the host."""

import numpy as np
from array_api_compat import device

from gpupricer.arrays import Array, HostArray, Namespace


def batched_lstsq(xp: Namespace, gram: Array, moments: Array, ridge: float = 1e-12) -> Array:
    """The b that minimises |X b - y|, from X'X shaped (..., k, k) and X'y shaped (..., k), in float64.

    Columns are scaled to unit length and a ridge is added, so the system is regular whatever the rank:
    an empty sample or an all-zero column gives 0. `solve` is batched on CuPy and never waits there.
    """
    identity = xp.eye(gram.shape[-1], dtype=gram.dtype, device=device(gram))
    # The tiny term leaves an all-zero column a finite scale.
    scale = ((xp.linalg.diagonal(gram) + 1e-300) ** -0.5)[..., None]
    regular = gram * scale * xp.matrix_transpose(scale) + ridge * identity
    return (scale * xp.linalg.solve(regular, scale * moments[..., None]))[..., 0]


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
