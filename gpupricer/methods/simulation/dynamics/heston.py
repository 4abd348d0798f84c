"""Heston's model, stepped by Andersen's (2008) quadratic-exponential scheme."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion import Table, frozen, log_of_normal
from gpupricer.methods.law import Law, after
from gpupricer.methods.simulation.dynamics.lognormal import lognormal_unseen
from gpupricer.methods.simulation.path import ModelState, StepError
from gpupricer.models.heston import HestonMarket
from gpupricer.numerics import TINY, normal_cdf
from gpupricer.spec import MAX_DATES

# Andersen's switch from the quadratic to the exponential law, as a ratio of variance to squared mean.
_CRITICAL_RATIO = 1.5
# Added to the variance's mean, which is divided by. Its square is still a normal float32.
_LEAST_MEAN = 1e-15
# Past this the spot has too little noise of its own for a path's derivative to be steady.
_MOST_SMOOTH_RHO = 0.99
# By default there are at least this many steps, and this many a year: more where the variance reverts within a
# few steps, or is very volatile. docs/accuracy.md has the bias that is left.
_FEWEST_STEPS, _STEPS_PER_YEAR, _STEPS_PER_KAPPA, _STEPS_PER_XI = 32, 16, 4, 16
_STEPS_PER_FALL, _MOST_FOR_FALLS = 1.25, 160
# On Europeans and barriers the bias falls at orders from 1 to 2.
HESTON_STEP_ERROR = StepError(order=1.5, doubt=0.5)
# The moments that are tried for a bound on the tail. Below the least xi they are a lognormal's.
_POWERS, _LEAST_XI = 1 + np.geomspace(0.02, 20, 24), 1e-4


def heston_steps(market: HestonMarket, maturity: float) -> int:
    per_year = max(_STEPS_PER_YEAR, _STEPS_PER_KAPPA * market.model.kappa, _STEPS_PER_XI * market.model.xi)
    # A variance v takes about v / xi^2 years to reach 0, where the spot's density has a sharp peak.
    typical = float(market.variance(maturity)[0]) / maturity
    per_year = max(per_year, min(_STEPS_PER_FALL * market.model.xi**2 / (typical + TINY), _MOST_FOR_FALLS / maturity))
    return min(max(_FEWEST_STEPS, math.ceil(maturity * per_year)), MAX_DATES)


def heston_loadings(market: HestonMarket) -> HostArray:
    return np.array([[market.model.rho, math.sqrt(1 - market.model.rho**2)]])


def heston_unseen(market: HestonMarket, law: Law, paths: int) -> float:
    """The best of Hoelder's bounds, from those moments of the spot that are finite (Andersen and Piterbarg, 2007)."""
    model, years, powers = market.model, law.times[-1], _POWERS
    if model.xi < _LEAST_XI:
        return lognormal_unseen(market, law, paths)
    growth, drag = powers * (powers - 1), model.kappa - model.rho * model.xi * powers
    root = np.sqrt(drag**2 - model.xi**2 * growth + TINY * 1j)
    memory = -np.expm1(-root * years) / root
    # The Riccati equation's denominator, over exp(root x years / 2). A moment explodes where that first reaches 0.
    scaled = 1 + 0.5 * (drag - root) * memory
    is_finite = (abs(root.imag) * years < 2 * np.pi) & ((scaled * np.exp(0.5j * root.imag * years)).real > 0)
    with np.errstate(all="ignore"):
        of_theta = model.kappa * model.theta / model.xi**2 * ((drag - root.real) * years - 2 * np.log(abs(scaled)))
        log_moments = of_theta + 0.5 * model.v0 * growth * (memory / scaled).real
    bounds = (log_moments + math.log(paths)) / powers - math.log(paths)
    return math.exp(bounds[is_finite].min(initial=0.0))


def heston_rough(market: HestonMarket) -> list[str]:
    """Where the exponential law is in use, the variance's derivative has wild tails (Chan and Joshi, 2010)."""
    model = market.model
    is_quadratic = 0 < model.xi**2 <= 2 * _CRITICAL_RATIO * model.kappa * model.theta and model.v0 > 0
    of_variance = [] if is_quadratic else ["v0", "kappa", "theta", "xi", "vega"]
    return of_variance + ["gamma", "rho"] * (abs(model.rho) > _MOST_SMOOTH_RHO)


def heston_dynamics(market: HestonMarket, law: Law) -> "QuadraticExponential":
    model, span = market.model, law.spans
    kappa, theta, xi, rho = model.kappa, model.theta, model.xi, model.rho
    decay, memory = np.exp(-kappa * span), market.memory(span)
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
    left_over = np.maximum(theta * (span - memory) - gearing**2 * spread.constant, 0.0)
    # What an opening adds to the variance is independent of the variance's own moves.
    added = law.opening.added[:, 0] if law.opening else 0.0
    unexplained = _Linear(left_over + added, memory * (kappa * end_weight) ** 2)
    to_go = after(span)
    return QuadraticExponential(
        v0=model.v0,
        xi=xi,
        per_xi=1 / xi if xi > _LEAST_MEAN else 0.0,
        rho_squared=rho**2,
        mean=_Linear(theta * kappa * memory + _LEAST_MEAN, decay).tables(),
        spread=spread.tables(),
        integral=_Linear(np.maximum(theta * (span - 2 * end_weight), 0.0) + added, end_weight).tables(),
        unexplained=unexplained.tables(),
        remaining=_Linear(np.maximum(theta * (to_go - market.memory(to_go)), TINY), market.memory(to_go)).tables(),
        loading=Table(loading),
        slope=Table(2 * rho * xi * end_weight),
    )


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
    slope: Table

    @property
    def factors(self) -> int:
        return 2

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return zero[None, :], zero + self.v0

    def correlate(self, xp: Namespace, step: Array, normals: Array) -> Array:
        return normals

    def variance_slope(self, step: Array) -> Array:
        return self.slope[step]

    def deviation_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return xp.sqrt(self.remaining.at(node, state[1]))[None, :]

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> tuple[ModelState, Array]:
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
        quadratic = frozen(xp, scatter <= _CRITICAL_RATIO * mean_squared)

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
