"""Heston's stochastic variance, stepped by Andersen's (2008) quadratic-exponential scheme."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion.primitives import log_of_normal
from gpupricer.fusion.program import Table
from gpupricer.market import Law, NoiseState, after
from gpupricer.models.base import Model
from gpupricer.numerics.black import TINY
from gpupricer.numerics.normal import normal_cdf
from gpupricer.spec import MAX_DATES, Number

# Andersen's switch from the quadratic to the exponential law, as a ratio of variance to squared mean.
_CRITICAL_RATIO = 1.5
# Added to the variance's mean, which is divided by. Its square is still a normal float32.
_LEAST_MEAN = 1e-15


class Heston(Model):
    """One asset whose variance follows dv = kappa (theta - v) dt + xi sqrt(v) dZ, with dZ dW = rho dt.

    Vega is per unit of a parallel shift in sqrt(v0) and sqrt(theta).
    """

    _name = "heston"
    _is_lognormal = False

    v0: Number = Field(ge=0, le=25, description="today's variance (0.04 is a vol of 20%)")
    kappa: Number = Field(ge=0, le=1000, description="the speed of mean reversion, per year")
    theta: Number = Field(ge=0, le=25, description="the long-run variance (0.04 is a vol of 20%)")
    xi: Number = Field(ge=0, le=20, description="the volatility of the variance, as a decimal")
    rho: Number = Field(ge=-1, le=1, description="the correlation of spot and variance, from -1 to 1")

    @model_validator(mode="after")
    def _check_one_asset(self) -> Self:
        if self._assets > 1:
            raise ValueError(f"spot has {self._assets} entries, but heston models one asset: give one spot")
        return self

    def _memory(self, spans: ArrayLike) -> HostArray:
        """(1 - exp(-kappa t)) / kappa: for how many of the next t years a variance shock lasts."""
        years = np.asarray(spans, dtype=np.float64)
        return -np.expm1(-self.kappa * years) / self.kappa if self.kappa else years

    def _variance(self, times: ArrayLike) -> HostArray:
        return np.asarray((self.theta * np.asarray(times) + (self.v0 - self.theta) * self._memory(times))[..., None])

    def _steps(self, maturity: float) -> int:
        return min(max(32, math.ceil(maturity * max(16, 4 * self.kappa, 16 * self.xi))), MAX_DATES)

    def _bias(self, law: Law) -> str | None:
        return (
            f"Heston's variance moves in {len(law.times) - 1} steps, within which a continuous barrier or average "
            "takes it as constant; the error bar leaves out that bias: raise steps to shrink it"
        )

    def _noise(self, law: Law) -> "QuadraticExponential":
        kappa, theta, xi, rho, span = self.kappa, self.theta, self.xi, self.rho, law.spans
        decay, memory = np.exp(-kappa * span), self._memory(span)
        # The trapezoid's h / 2, adjusted so that the integrated variance has exactly the right mean.
        end_weight = memory / (1 + decay)
        gearing = 1 + kappa * end_weight
        loading = rho * gearing - 0.5 * rho**2 * end_weight * xi
        if (loading * xi * memory).max() >= 1:
            raise InputError(
                f"steps = {len(span) - 1} is too few for xi = {xi:g} and rho = {rho:g}, since the spot would "
                f"have no finite mean: give at least {math.ceil(2 * xi * rho * law.times[-1]) + 1}"
            )
        spread = _Linear(0.5 * theta * kappa * memory**2, decay * memory)
        unexplained = _Linear(
            np.maximum(theta * (span - memory) - gearing**2 * spread.constant, 0.0), memory * (kappa * end_weight) ** 2
        )
        to_go = after(span)
        return QuadraticExponential(
            v0=self.v0,
            xi=xi,
            per_xi=1 / xi if xi > _LEAST_MEAN else 0.0,
            rho_squared=rho**2,
            mean=_Linear(theta * kappa * memory + _LEAST_MEAN, decay).tables(),
            spread=spread.tables(),
            integral=_Linear(np.maximum(theta * (span - 2 * end_weight), 0.0), end_weight).tables(),
            unexplained=unexplained.tables(),
            remaining=_Linear(np.maximum(theta * (to_go - self._memory(to_go)), TINY), self._memory(to_go)).tables(),
            loading=Table(loading),
        )

    def _with_vol_shift(self, asset: int, size: float) -> Self:
        levels = {name: (math.sqrt(getattr(self, name)) + size) ** 2 for name in ("v0", "theta")}
        return self.model_copy(update=levels)

    def _lowest_vol(self, asset: int) -> float:
        return math.sqrt(min(self.v0, self.theta))


class _Linear(NamedTuple):
    """A linear function of the variance, for each step."""

    constant: Array
    slope: Array

    def tables(self) -> "_Linear":
        return _Linear(Table(self.constant), Table(self.slope))

    def at(self, step: Array, variance: Array) -> Array:
        return self.constant[step] + self.slope[step] * variance


@dataclass(frozen=True)
class QuadraticExponential:
    """The martingale-corrected scheme, written in the variance's surprise w = (v' - mean) / xi.

    In that form nothing is divided by a small xi, and xi = 0 gives Black-Scholes exactly.
    """

    v0: float
    xi: float
    per_xi: float
    rho_squared: float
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

    @property
    def factors(self) -> int:
        return 2

    def start(self, xp: Namespace, zero: Array) -> NoiseState:
        return zero[None, :], zero + self.v0

    def correlate(self, xp: Namespace, normals: Array) -> Array:
        return normals

    def deviation_to_go(self, xp: Namespace, state: NoiseState, node: Array) -> Array:
        return xp.sqrt(self.remaining.at(node, state[1]))[None, :]

    def advance(self, xp: Namespace, state: NoiseState, step: Array, normals: Array) -> tuple[NoiseState, Array]:
        log_return, variance = state
        following, correlated = self._next_variance(xp, variance, step, normals[0, ...])
        integral = self.integral.at(step, variance + following)
        independent = (1 - self.rho_squared) * integral + self.rho_squared * self.unexplained.at(step, variance)
        change = correlated + (xp.sqrt(independent) * normals[1, ...] - 0.5 * independent)
        return (log_return + change, following), integral[None, :]

    def _next_variance(self, xp: Namespace, variance: Array, step: Array, normal: Array) -> tuple[Array, Array]:
        """v', and loading w - log E exp(loading w). The two laws share divisions, which are slow."""
        xi, loading = self.xi, self.loading[step]
        mean, spread = self.mean.at(step, variance), self.spread.at(step, variance)
        mean_squared, scatter = mean * mean, xi * xi * spread
        quadratic = scatter <= _CRITICAL_RATIO * mean_squared

        # Quadratic: v' = (sqrt(centre) + xi sqrt(scale) Z)^2. Exponential: v' is 0, or has mean `scale`.
        centre = xp.sqrt(xp.maximum(mean_squared - 0.5 * scatter, 0.0))
        scale = 0.5 * xp.where(quadratic, spread, scatter + mean_squared) / xp.where(quadratic, mean + centre, mean)
        squared = 2 * xp.sqrt(centre * scale) * normal + xi * scale * normal * normal
        odds = mean / xp.maximum(scale * normal_cdf(xp, -normal, rough=True), TINY)
        exponential = scale * log_of_normal(xp, xp.maximum(odds, 1.0))
        following = xp.where(quadratic, xp.maximum(centre + xi * squared, 0.0), exponential)

        gain = loading * self.per_xi
        boost = 1 / (1 - xp.where(quadratic, 2 * loading * xi, gain) * scale)
        log_moment = log_of_normal(xp, xp.where(quadratic, boost, 1 + gain * mean * boost))
        of_quadratic = loading * (squared - 2 * loading * centre * scale * boost) - 0.5 * log_moment
        return following, xp.where(quadratic, of_quadratic, gain * exponential - log_moment)
