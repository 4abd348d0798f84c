"""Finds one expiry's local vol, by Gauss and Newton's method, and leaves out the quotes that are stale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.expiry import Expiry, Misfit, Weights

# A first guess is within this factor of the quotes.
_FIRST_RANGE = 2.0
# A search ends once a step would move the residuals by less than this, or cut the loss by less than the second's share.
_SETTLED, _LEAST_GAIN = 0.003, 1e-4
_LONGEST_STEP, _MOST_STEPS = 1.0, 40
# Levenberg's, in the order in which they are tried.
_DAMPINGS = np.append(0.0, 3.0 ** np.arange(-4, 18))
# Following a bump ends at this share of its first step, or where a step is only rounding.
_CLOSED, _ROUNDING = 1e-4, 1e-7
# A quote is stale if it is missed by so many basis points, by so many tolerances, and by so many times the median miss.
_STALE_BASIS_POINTS, _STALE_TOLERANCES, _STALE_MEDIANS = 25, 2, 3
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Solved:
    expiry: Expiry
    weights: Weights
    log_vols: HostArray
    misfit: Misfit

    @classmethod
    def at(cls, expiry: Expiry, weights: Weights, log_vols: HostArray) -> "Solved":
        return cls(expiry, weights, log_vols, expiry.misfit(log_vols, weights))

    @property
    def is_stale(self) -> HostArray:
        return np.asarray(self.weights.quotes == 0)

    @cached_property
    def _sizes(self) -> HostArray:
        """Past its tolerance a miss counts by its size and not its square, so a bad quote pulls only so hard."""
        sizes, count = np.ones_like(self.misfit.residuals), len(self.expiry.strikes)
        sizes[:count] = np.hypot(1, self.misfit.residuals[:count])
        return sizes

    @cached_property
    def loss(self) -> float:
        return float((self.misfit.residuals**2 / (1 + self._sizes)).sum())

    @cached_property
    def call_slopes(self) -> HostArray:
        return self.expiry.call_slopes(self.log_vols)

    def _jacobian(self, call_slopes: HostArray) -> HostArray:
        of_misses = self.expiry.miss_slopes(self.misfit, self.weights, call_slopes)
        return np.vstack([of_misses, self.expiry.penalty_slopes(self.log_vols, self.weights)])

    @cached_property
    def gain(self) -> HostArray:
        """What the log vols lose for each unit that a residual gains."""
        scales = self._sizes**-1.5
        return np.linalg.pinv(scales[:, None] * self._jacobian(self.call_slopes)) * scales

    def improved(self) -> "Solved | None":
        """By a step of reweighted least squares, damped until it helps. None where there is no more to gain."""
        scales = self._sizes**-0.5
        jacobian = self._jacobian(self.expiry.call_slopes(self.log_vols, allow_low_precision=True))
        left, singular, right = np.linalg.svd(scales[:, None] * jacobian, full_matrices=False)
        wanted = -(scales * self.misfit.residuals) @ left
        if wanted @ wanted < _SETTLED**2 + _LEAST_GAIN * self.loss:
            return None
        longest = _LONGEST_STEP
        for step in (wanted * singular / (singular**2 + _DAMPINGS[:, None])) @ right:
            if (length := abs(step).max()) <= longest:
                if (tried := Solved.at(self.expiry, self.weights, self.log_vols + step)).loss < self.loss:
                    return tried
                longest = length / 2
        return None


def first_guess(expiry: Expiry, before: Solved | None) -> HostArray:
    """The forward vol at each moneyness."""
    row, places = expiry.row, expiry.spline.knots[1:-1]
    variance = own = np.interp(places, row.moneyness, row.vols) ** 2
    if before and (last := before.expiry.row):
        earlier = np.interp(places, last.moneyness, last.vols) ** 2
        variance = (own * row.time - earlier * last.time) / (row.time - last.time)
    guess = 0.5 * np.log(np.clip(variance, own / _FIRST_RANGE**2, own * _FIRST_RANGE**2))
    return np.asarray(np.convolve(np.pad(guess, 1, mode="edge"), [0.25, 0.5, 0.25], "valid"))


def minimised(expiry: Expiry, weights: Weights, log_vols: HostArray) -> Solved:
    """This takes a quarter of the steps that SciPy's robust solver does here."""
    best = Solved.at(expiry, weights, log_vols)
    for _ in range(_MOST_STEPS):
        if not (better := best.improved()):
            break
        best = better
    return best


def without_stale_quotes(fit: Solved) -> Solved:
    for _ in range(_MOST_ROUNDS):
        weights, misses = fit.weights.quotes, abs(fit.expiry.misses(fit.misfit))
        usual = np.median((weights * misses)[~fit.is_stale])
        is_stale = (misses > _STALE_BASIS_POINTS) & (weights * misses > max(_STALE_TOLERANCES, _STALE_MEDIANS * usual))
        if not is_stale.any():
            break
        fit = minimised(fit.expiry, fit.weights._replace(quotes=np.where(is_stale, 0.0, weights)), fit.log_vols)
    return fit


def followed(expiry: Expiry, base: Solved) -> Solved:
    """The fit of a moved market, by steps that keep the base's gain, and its misses as far as they can."""
    log_vols, sizes = base.log_vols, [_LONGEST_STEP]
    for _ in range(_MOST_STEPS):
        misfit = expiry.misfit(log_vols, base.weights)
        step = base.gain @ (base.misfit.residuals - misfit.residuals)
        sizes.append(abs(step).max())
        if len(sizes) > 2 and sizes[-1] < max(_CLOSED * sizes[1], _ROUNDING):
            return Solved(expiry, base.weights, log_vols, misfit)
        if not sizes[-1] < max(sizes[:-1]):
            break
        log_vols = log_vols + step
    return minimised(expiry, base.weights, base.log_vols)
