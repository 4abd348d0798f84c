"""From the pricing kernel's sums to control coefficients and moments."""

from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.montecarlo.estimator import CONTROLS, ONE, PLAIN, RESIDUAL, SQUARE
from gpupricer.montecarlo.path import MAX_CONTROLS
from gpupricer.numerics import TINY, batched_lstsq
from gpupricer.numerics.pairwise import sum_blocks

# With fewer samples behind its variance than this, a 95% interval covers well under 95% of the time.
ENOUGH_SAMPLES = 20
# Controls are in the units of the price, so a coefficient this large can only come from a few freak paths.
_WILD_COEFFICIENT = 8.0
# A coefficient's standard error is about sqrt(value's variance / control's variance / samples). Past 1/5 it is noise.
_LEAST_SIGNAL = 25
# A control that varies by less than 1e-10 of the price is constant but for rounding.
_LEAST_RELATIVE_VARIANCE = 1e-20
# A residual within this many ulps of the price, or this share of a plain path's standard deviation, is only rounding
# error.
_ROUNDING_ULPS, _LEAST_RESIDUAL = 8, 1e-7
# Twins, and controls that were worth taking, add no variance. The sample's may pass a plain path's by this factor.
_MOST_HARM = 2
# For each dtype, the share of a mean square below which a variance is only the sums' rounding error, and the ridge.
_RESOLUTION, _RIDGE = {"float64": 1e-12, "float32": 1e-6}, {"float64": 1e-9, "float32": 1e-6}


def no_fit(payoffs: int, dtype: str) -> HostArray:
    """The `fit` of the pricing kernel, all 0."""
    return np.zeros((payoffs, 2 + MAX_CONTROLS, 1), dtype)


def _means_and_covariance(gram: HostArray) -> tuple[HostArray, HostArray]:
    count = gram[..., ONE, ONE, None]
    means = gram[..., ONE, :] / count
    return means, gram / count[..., None] - means[..., :, None] * means[..., None, :]


def fit_controls(pilot: HostArray, dtype: str) -> HostArray:
    """Each payoff's shift and coefficients. They come from paths of their own, so they add no bias."""
    means, covariance = _means_and_covariance(pilot)
    fit = no_fit(len(pilot), dtype)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    # A control that hardly moved in the pilot would get a coefficient that is mostly noise.
    usable = pilot[..., ONE, ONE, None] * variances[..., CONTROLS:] > _LEAST_SIGNAL * variances[..., RESIDUAL, None]
    rounding = (
        _RESOLUTION[dtype] * means[..., CONTROLS:] ** 2 + _LEAST_RELATIVE_VARIANCE * means[..., RESIDUAL, None] ** 2
    )
    usable &= variances[..., CONTROLS:] > rounding
    among = np.where(usable[..., :, None] & usable[..., None, :], covariance[..., CONTROLS:, CONTROLS:], 0.0)
    coefficients = batched_lstsq(np, among, np.where(usable, covariance[..., CONTROLS:, RESIDUAL], 0.0), _RIDGE[dtype])
    coefficients = np.where((abs(coefficients) < _WILD_COEFFICIENT).all(axis=-1, keepdims=True), coefficients, 0.0)
    fit[..., 0, 0] = means[..., RESIDUAL] - (coefficients * means[..., CONTROLS:]).sum(axis=-1)
    fit[..., 1 : 1 + coefficients.shape[-1], 0] = coefficients
    # The scale is a power of two, so that using it changes no digit.
    _, exponent = np.frexp(np.sqrt(pilot[..., RESIDUAL, RESIDUAL] / pilot[..., ONE, ONE]))
    fit[..., -1, 0] = np.ldexp(1.0, -exponent)
    return fit


def gain_of_controls(pilot: HostArray, fit: HostArray) -> float:
    """The factor by which one payoff's fitted controls cut its variance."""
    covariance = _means_and_covariance(pilot)[1][RESIDUAL:, RESIDUAL:]
    weights = np.append(1.0, -fit[1 : len(covariance), 0])
    return float(covariance[0, 0] / max(weights @ covariance @ weights, TINY))


class Moments(NamedTuple):
    """Arrays with an element for each payoff, or the numbers of one."""

    mean: Any
    stderr: Any
    # The variance of one path with no variance reduction.
    plain_variance: Any
    # Samples over kurtosis: about how many of them carry the variance. 0 if that is only rounding error.
    effective_samples: Any


def moments_of(grams: HostArray, fit: HostArray) -> Moments:
    """`grams` is shaped (payoffs, groups, k, k)."""
    pooled, groups = sum_blocks(np, grams), grams.shape[1]
    count = pooled[..., ONE, ONE]
    means, covariance = _means_and_covariance(pooled)
    centre, variance = means[..., RESIDUAL], np.maximum(covariance[..., RESIDUAL, RESIDUAL], 0.0)
    if groups == 1:
        stderr = np.sqrt(variance / (count - 1))
    else:
        gaps = grams[..., ONE, RESIDUAL] / grams[..., ONE, ONE] - centre[:, None]
        stderr = np.sqrt(sum_blocks(np, gaps**2) / (groups * (groups - 1)))

    shift, scale, dtype = fit[..., 0, 0].astype(np.float64), fit[..., -1, 0].astype(np.float64), fit.dtype
    second, third, fourth = (pooled[..., row, SQUARE] / count for row in (ONE, RESIDUAL, SQUARE))
    offset = scale * centre
    central_fourth = fourth - 4 * offset * scale * third + 6 * offset**2 * second - 3 * offset**4
    mean, plain_variance = shift + centre, np.maximum(pooled[..., PLAIN, PLAIN] / count - centre**2, 0.0)
    rounding = _ROUNDING_ULPS * np.finfo(dtype).eps
    noise_floor = max(rounding, _LEAST_RESIDUAL) ** 2 * plain_variance + (rounding * mean) ** 2
    varies = (variance > noise_floor) & (central_fourth > 0)
    effective = np.where(varies, count * (scale**2 * variance) ** 2 / np.where(varies, central_fourth, 1.0), 0.0)
    return Moments(mean, stderr, plain_variance, effective)


def with_rarity_seen(price: Moments, samples: int) -> Moments:
    """Where a path of the pilot paid and hardly any of the run's, a control's own noise passes for an error bar."""
    is_only_noise = price.stderr**2 * samples > _MOST_HARM * price.plain_variance
    return price._replace(effective_samples=min(price.effective_samples, 1.0)) if is_only_noise else price
