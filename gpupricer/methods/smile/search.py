"""Finds one expiry's local vol, by Gauss and Newton's method, and leaves out the quotes that are stale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.smile.expiry import Expiry, Misfit, Weights

# A first guess is within this factor of the quotes.
_FIRST_RANGE = 2.0
# A search ends once a step would cut the loss by less than this, plus the second figure's share of it.
_SETTLED, _LEAST_GAIN = 1e-5, 2e-3
_LONGEST_STEP, _MOST_STEPS, _REWEIGHTINGS = 1.0, 30, 6
_LEAST_DAMPING, _FIRST_DAMPING, _DAMPING_FACTOR = 1e-4, 0.3, 5.0
# Following a bump ends at this share of its first step, or where a step is only rounding.
_CLOSED, _ROUNDING = 1e-5, 1e-9
# A quote is stale if it is missed by so many basis points, by so many tolerances, and by so many times the median miss.
_STALE_BASIS_POINTS, _STALE_TOLERANCES, _STALE_MEDIANS = 10, 2, 3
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

    def _sizes(self, residuals: HostArray) -> HostArray:
        """Past its tolerance a miss counts by its size and not its square, so a bad quote pulls only so hard."""
        sizes, count = np.ones_like(residuals), len(self.expiry.strikes)
        sizes[:count] = np.hypot(1, residuals[:count])
        return sizes

    def _loss(self, residuals: HostArray) -> float:
        return float((residuals**2 / (1 + self._sizes(residuals))).sum())

    @cached_property
    def loss(self) -> float:
        return self._loss(self.misfit.residuals)

    @cached_property
    def call_slopes(self) -> HostArray:
        return self.expiry.call_slopes(self.log_vols)

    def _jacobian(self, call_slopes: HostArray) -> HostArray:
        of_misses = self.expiry.miss_slopes(self.misfit, self.weights, call_slopes)
        return np.vstack([of_misses, self.expiry.penalty_slopes(self.log_vols, self.weights)])

    @cached_property
    def gain(self) -> HostArray:
        """What the log vols lose for each unit that a residual gains."""
        scales = self._sizes(self.misfit.residuals) ** -1.5
        return np.linalg.pinv(scales[:, None] * self._jacobian(self.call_slopes)) * scales

    def _step(self, jacobian: HostArray, damping: float) -> HostArray:
        """The best one if the residuals were linear, by reweighted least squares."""
        residuals, step = self.misfit.residuals, 0 * self.log_vols
        for _ in range(_REWEIGHTINGS):
            weighted = jacobian.T / self._sizes(residuals + jacobian @ step)
            step = np.linalg.solve(weighted @ jacobian + damping * np.eye(len(step)), -weighted @ residuals)
        return step

    def improved(self, damping: float) -> tuple["Solved | None", float]:
        """By Levenberg's step, with the damping to try next. None where the loss would hardly fall."""
        jacobian = self._jacobian(self.expiry.call_slopes(self.log_vols, allow_low_precision=True))
        while True:
            step = self._step(jacobian, damping)
            if not self.loss - self._loss(self.misfit.residuals + jacobian @ step) > _SETTLED + _LEAST_GAIN * self.loss:
                return None, damping
            if abs(step).max() <= _LONGEST_STEP:
                tried = Solved.at(self.expiry, self.weights, self.log_vols + step)
                if tried.loss < self.loss:
                    return tried, max(damping / _DAMPING_FACTOR**2, _LEAST_DAMPING)
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)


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
    best, damping = Solved.at(expiry, weights, log_vols), _LEAST_DAMPING
    for _ in range(_MOST_STEPS):
        better, damping = best.improved(damping)
        if not better:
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
