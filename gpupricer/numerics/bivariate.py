"""The bivariate normal distribution in `xp`, through Owen's (1956) T function."""

import math

import numpy as np
from array_api_compat import device

from gpupricer.arrays import Array, Namespace, clipped
from gpupricer.numerics.normal import normal_cdf

_NODES = 24
# Stands in for 0 where only the ratio of two such numbers matters.
_NEARLY_ZERO = 1e-100


def _owens_t(xp: Namespace, h: Array, ah: Array) -> Array:
    """T(h, a) for h other than 0, from h and the product a h, so that a may be infinite."""
    nodes, weights = (xp.asarray(part / 2, device=device(h)) for part in np.polynomial.legendre.leggauss(_NODES))
    larger, smaller = xp.maximum(xp.abs(h), xp.abs(ah)), xp.minimum(xp.abs(h), xp.abs(ah))
    slope = smaller / larger
    spread = 1 + (slope[..., None] * (nodes + 0.5)) ** 2
    gentle = slope * xp.sum(weights * xp.exp(-0.5 * larger[..., None] ** 2 * spread) / spread, axis=-1) / (2 * math.pi)
    # For a above 1, T(h, a) + T(a h, 1 / a) is a product of normal tails.
    tails = normal_cdf(xp, -larger), normal_cdf(xp, -smaller)
    steep = 0.5 * (tails[0] + tails[1]) - tails[0] * tails[1] - gentle
    size = xp.where(xp.abs(ah) > xp.abs(h), steep, gentle)
    return xp.where((h < 0) == (ah < 0), size, -size)


def bivariate_cdf(xp: Namespace, h: Array, k: Array, correlation: Array) -> Array:
    """P(X < h, Y < k) for standard normals, to about 1e-15, correlations of 1 and -1 included."""
    h, k = (xp.where(x == 0, _NEARLY_ZERO, clipped(xp, x, -40.0, 40.0)) for x in xp.broadcast_arrays(h, k))
    correlation = clipped(xp, correlation, -1.0, 1.0)
    width = xp.maximum(xp.sqrt((1 - correlation) * (1 + correlation)), _NEARLY_ZERO)
    wedges = _owens_t(xp, h, (k - correlation * h) / width) + _owens_t(xp, k, (h - correlation * k) / width)
    halves = 0.5 * (normal_cdf(xp, h) + normal_cdf(xp, k))
    return xp.maximum(xp.where(h * k < 0, halves - 0.5, halves) - wedges, 0.0)
