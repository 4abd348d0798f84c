"""From the pricing kernel's sums to control coefficients, means and error bars."""

from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.market import MAX_CONTROLS
from gpupricer.methods.monte_carlo.sampling import CONTROLS, ONE, PLAIN, RESIDUAL, SQUARE
from gpupricer.numerics.linalg import batched_lstsq

# With fewer samples behind its variance than this, a 95% interval covers well under 95% of the time.
ENOUGH_SAMPLES = 20
# Controls are in the units of the price, so a coefficient this large can only come from a few freak paths.
_WILD_COEFFICIENT = 8.0


def no_fit(jobs: int, estimates: int) -> HostArray:
    return np.zeros((jobs, estimates, 1 + MAX_CONTROLS, 1))


def _means_and_covariance(gram: HostArray) -> tuple[HostArray, HostArray]:
    count = gram[..., ONE, ONE, None]
    means = gram[..., ONE, :] / count
    return means, gram / count[..., None] - means[..., :, None] * means[..., None, :]


def fit_controls(pilot: HostArray) -> HostArray:
    """Each estimate's shift and coefficients. They come from paths of their own, so they add no bias."""
    means, covariance = _means_and_covariance(pilot)
    fit = no_fit(*pilot.shape[:2])
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    # A control that hardly moved in the pilot would get a coefficient that is mostly noise.
    usable = pilot[..., ONE, ONE, None] * variances[..., CONTROLS:] > 25 * variances[..., RESIDUAL, None]
    usable &= variances[..., CONTROLS:] > 1e-12 * (means[..., CONTROLS:] ** 2 + 1e-8 * means[..., RESIDUAL, None] ** 2)
    among = np.where(usable[..., :, None] & usable[..., None, :], covariance[..., CONTROLS:, CONTROLS:], 0.0)
    coefficients = batched_lstsq(np, among, np.where(usable, covariance[..., CONTROLS:, RESIDUAL], 0.0), ridge=1e-9)
    coefficients = np.where((abs(coefficients) < _WILD_COEFFICIENT).all(axis=-1, keepdims=True), coefficients, 0.0)
    fit[..., 0, 0] = means[..., RESIDUAL] - (coefficients * means[..., CONTROLS:]).sum(axis=-1)
    fit[..., 1 : 1 + coefficients.shape[-1], 0] = coefficients
    return fit


class Estimates(NamedTuple):
    """Arrays shaped (jobs, estimates)."""

    mean: HostArray
    stderr: HostArray
    # The variance of one path with no variance reduction.
    plain_variance: HostArray
    # Samples over kurtosis: about how many of them carry the variance. 0 if that is only rounding error.
    effective_samples: HostArray


def estimate(grams: HostArray, fit: HostArray, dtype: str) -> Estimates:
    """`grams` has a leading axis of replicates: one for pseudo-random paths, or Sobol's scrambles."""
    pooled = sum(grams[1:], grams[0])
    count = pooled[..., ONE, ONE]
    means, covariance = _means_and_covariance(pooled)
    centre, variance = means[..., RESIDUAL], np.maximum(covariance[..., RESIDUAL, RESIDUAL], 0.0)
    if len(grams) == 1:
        stderr = np.sqrt(variance / (count - 1))
    else:
        gaps = grams[..., ONE, RESIDUAL] / grams[..., ONE, ONE] - centre
        stderr = np.sqrt(sum(gaps**2) / (len(grams) * (len(grams) - 1)))

    second, third, fourth = (pooled[..., row, SQUARE] / count for row in (ONE, RESIDUAL, SQUARE))
    central_fourth = fourth - 4 * centre * third + 6 * centre**2 * second - 3 * centre**4
    mean, plain_variance = fit[..., 0, 0] + centre, np.maximum(covariance[..., PLAIN, PLAIN], 0.0)
    noise_floor = max(8 * np.finfo(dtype).eps, 1e-7) ** 2 * plain_variance + (8 * np.finfo(dtype).eps * mean) ** 2
    varies = (variance > noise_floor) & (central_fourth > 0)
    effective = np.where(varies, count * variance**2 / np.where(varies, central_fourth, 1.0), 0.0)
    return Estimates(mean, stderr, plain_variance, effective)
