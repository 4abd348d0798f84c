"""Heston's model, stepped by Andersen's (2008) quadratic-exponential scheme.

A step takes a normal for each variance, and one for the rest of each spot's move. Both are made from the
spots' correlated normals and as many independent ones (Dimitroff, Lorenz and Szimayer, 2011).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion import Stored, Table, frozen, log_of_normal, matrix_product, when
from gpupricer.methods.timeline import Timeline, after
from gpupricer.models.heston import Variance, VarianceMarket
from gpupricer.montecarlo.path import Advance, ModelState, column_table
from gpupricer.numerics import TINY, normal_cdf

# Andersen's switch from the quadratic to the exponential distribution, as a ratio of variance to squared mean.
_CRITICAL_RATIO = 1.5
# Added to the variance's mean, which is divided by. Its square is still a normal float32.
_LEAST_MEAN = 1e-15


def stays_quadratic(model: Variance) -> bool:
    """The ratio is at its highest from a variance of 0, where it is xi^2 / (2 kappa theta) for any step."""
    return model.xi**2 <= 2 * _CRITICAL_RATIO * model.kappa * model.theta


class _Linear(NamedTuple):
    """A linear function of the variance, for each step."""

    constant: Table
    slope: Table

    @classmethod
    def of(cls, constant: HostArray, slope: HostArray) -> "_Linear":
        return cls(column_table(constant), column_table(slope))

    def at(self, step: Array, variance: Array) -> Array:
        return self.constant[step] + self.slope[step] * variance


class _Opening(NamedTuple):
    """Adds a tiny covariance to the first step's log returns, through what the variances' normals leave unexplained."""

    # The other normals' regression on those of the variances, and the inverse covariance of its residuals.
    regression: Stored
    precision: Stored
    half_covariance: Stored
    half_variance: Array

    @classmethod
    def of(cls, covariance: HostArray, correlation: HostArray, rho: HostArray) -> "_Opening":
        rest, same = np.sqrt(1 - rho**2), np.eye(len(rho))
        of_variances = np.outer(rho, rho) * correlation + same * rest**2
        of_others = np.outer(rest, rest) * correlation + same * rho**2
        between = np.outer(rest, rho) * (correlation - same)
        regression = between @ np.linalg.inv(of_variances)
        matrices = regression, np.linalg.inv(of_others - regression @ between.T), 0.5 * covariance
        return cls(*map(Stored.of, matrices), 0.5 * covariance.diagonal()[:, None])  # type: ignore[call-arg]

    def shift(self, xp: Namespace, of_variance: Array, other: Array, std_dev: Array) -> Array:
        residual = other - matrix_product(xp, self.regression, of_variance, is_triangular=False)
        score = frozen(xp, matrix_product(xp, self.precision, residual, is_triangular=False) / std_dev)
        return matrix_product(xp, self.half_covariance, score, is_triangular=False) - self.half_variance


@dataclass(frozen=True)
class QuadraticExponential:
    """The martingale-corrected scheme, written in the variance's surprise w = (v' - mean) / xi.

    In that form nothing is divided by a small xi, and xi = 0 gives Black-Scholes exactly.
    """

    # Each is shaped (assets, 1).
    v0: Array
    xi: Array
    per_xi: Array
    rho: Array
    # The root of 1 - rho^2.
    rest: Array
    # The mean of the next variance, and the variance of w.
    mean: _Linear
    spread: _Linear
    # The step's integrated variance, as a function of v + v'.
    integral: _Linear
    # The variance of the integral of sqrt(v) dZ that w does not account for.
    unexplained: _Linear
    remaining: _Linear
    # What the log return gains for each unit of w.
    loading: Table
    slope: Table
    opening: _Opening | None
    # If so the exponential distribution, which is most of a step's cost, is left out.
    is_quadratic: bool

    @classmethod
    def of(cls, market: VarianceMarket, timeline: Timeline) -> "QuadraticExponential":
        models, span, to_go = market.variances, timeline.spans[:, None], after(timeline.spans)[:, None]
        v0, kappa, theta, xi, rho = np.array(models).T
        memory, lasting = (np.hstack([model.memory(years) for model in models]) for years in (span, to_go))
        # The trapezoid's h / 2, adjusted so that the integrated variance has exactly the right mean.
        end_weight = memory / (1 + (decay := np.exp(-kappa * span)))
        gearing = 1 + kappa * end_weight
        loading = rho * gearing - 0.5 * rho**2 * end_weight * xi
        for asset in np.flatnonzero((loading * xi * memory).max(axis=0) >= 1):
            raise InputError(
                f"steps = {len(span) - 1} is too few for xi = {xi[asset]:g} and rho = {rho[asset]:g}, since the spot "
                f"would have no finite mean: give at least {math.ceil(2 * (xi * rho).max() * timeline.times[-1]) + 1}"
            )
        least_spread = 0.5 * theta * kappa * memory**2
        left_over = np.maximum(theta * (span - memory) - gearing**2 * least_spread, 0.0)
        return cls(
            v0=v0[:, None],
            xi=xi[:, None],
            per_xi=np.divide(1, xi, out=0 * xi, where=xi > _LEAST_MEAN)[:, None],
            rho=rho[:, None],
            rest=np.sqrt(np.maximum(1 - rho**2, 0.0))[:, None],
            mean=_Linear.of(theta * kappa * memory + _LEAST_MEAN, decay),
            spread=_Linear.of(least_spread, decay * memory),
            integral=_Linear.of(np.maximum(theta * (span - 2 * end_weight), 0.0), end_weight),
            unexplained=_Linear.of(left_over, memory * (kappa * end_weight) ** 2),
            remaining=_Linear.of(np.maximum(theta * (to_go - lasting), TINY), lasting),
            loading=column_table(loading),
            slope=column_table(2 * rho * xi * end_weight),
            opening=timeline.opening and _Opening.of(timeline.opening.covariance, timeline.correlation, rho),
            is_quadratic=all(map(stays_quadratic, models)),
        )

    @property
    def factors(self) -> int:
        return int(2 * self.v0.shape[0])

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (log_return := xp.stack([zero] * self.v0.shape[0])), log_return + self.v0

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return xp.sqrt(self.remaining.at(node, state[1]))

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        (log_return, variance), assets, rho, rest = state, self.v0.shape[0], self.rho, self.rest
        of_spot, spare = normals[:assets, :], normals[assets:, :]
        of_variance, other = rho * of_spot + rest * spare, rest * of_spot - rho * spare
        following, correlated = self._next_variance(xp, variance, step, of_variance)
        integral = self.integral.at(step, variance + following)
        independent = (1 - rho * rho) * integral + rho * rho * self.unexplained.at(step, variance)
        std_dev = xp.sqrt(independent)
        log_return = log_return + (correlated + (std_dev * other - 0.5 * independent))
        if opening := self.opening:
            log_return = when(step == 1, lambda x: x + opening.shift(xp, of_variance, other, std_dev), log_return)
        return Advance((log_return, following), integral, self.slope[step])

    def _next_variance(self, xp: Namespace, variance: Array, step: Array, normal: Array) -> tuple[Array, Array]:
        """v', and loading w - log E exp(loading w). The two distributions share divisions, which are slow."""
        xi, loading = self.xi, self.loading[step]
        mean, spread = self.mean.at(step, variance), self.spread.at(step, variance)
        mean_squared, scatter = mean * mean, xi * xi * spread
        quadratic = frozen(xp, scatter <= _CRITICAL_RATIO * mean_squared)

        def by_timeline(of_quadratic: Array, of_exponential: Array) -> Array:
            return of_quadratic if self.is_quadratic else xp.where(quadratic, of_quadratic, of_exponential)

        # Quadratic: v' = (sqrt(centre) + xi sqrt(scale) Z)^2. Exponential: v' is 0, or has mean `scale`.
        centre = xp.sqrt(xp.maximum(mean_squared - 0.5 * scatter, 0.0))
        scale = 0.5 * by_timeline(spread, scatter + mean_squared) / by_timeline(mean + centre, mean)
        squared = 2 * xp.sqrt(centre * scale) * normal + xi * scale * normal * normal
        odds = mean / xp.maximum(scale * normal_cdf(xp, -normal, low_precision=True), TINY)
        exponential = scale * log_of_normal(xp, xp.maximum(odds, 1.0))
        following = by_timeline(xp.maximum(centre + xi * squared, 0.0), exponential)

        gain = loading * self.per_xi
        boost = 1 / (1 - by_timeline(2 * loading * xi, gain) * scale)
        log_moment = log_of_normal(xp, by_timeline(boost, 1 + gain * mean * boost))
        of_quadratic = loading * (squared - 2 * loading * centre * scale * boost) - 0.5 * log_moment
        return following, by_timeline(of_quadratic, gain * exponential - log_moment)
