"""NumPy as a textbook has it, in blocks that stay in cache."""

import math

import numpy as np

from bench.peers import Estimate, from_sums, over_book
from bench.workloads import BARRIER, HESTON, Workload

KINDS = {"best_of", "asian", "barrier", "put", "max_call", "heston"}


def factor(w: Workload) -> np.ndarray:
    return np.linalg.cholesky(w.correlation + (1 - w.correlation) * np.eye(w.assets))


def step_terms(w: Workload) -> tuple[float, float]:
    """The drift and deviation of a log spot over one step."""
    step = w.maturity / w.dates
    return (w.rate - w.dividend - 0.5 * w.vol**2) * step, w.vol * math.sqrt(step)


def heston_terms(w: Workload) -> tuple[float, ...]:
    """Andersen's constants: the decay, the two variance terms and K1 to K3. K4 equals K3."""
    _, kappa, theta, xi, rho = HESTON
    step = w.maturity / w.dates
    decay, shared = math.exp(-kappa * step), 0.5 * step * (kappa * rho / xi - 0.5)
    spread = xi**2 * decay * (1 - decay) / kappa, theta * xi**2 * (1 - decay) ** 2 / (2 * kappa)
    return decay, *spread, shared - rho / xi, shared + rho / xi, 0.5 * step * (1 - rho**2)


def heston_step(xp, terms, log_return, variance, first, second, uniform):
    """One martingale-corrected QE step, for NumPy or JAX."""
    decay, slope, constant, _, k2, k3 = terms
    mean = HESTON[2] + (variance - HESTON[2]) * decay
    psi, tilt = (slope * variance + constant) / mean**2, k2 + 0.5 * k3
    inverse = 2 / xp.minimum(psi, 1.5)
    b2 = inverse - 1 + xp.sqrt(inverse * (inverse - 1))
    a, p = mean / (1 + b2), xp.maximum((psi - 1) / (psi + 1), 0.0)
    beta, low = (1 - p) / mean, psi <= 1.5
    following = xp.where(low, a * (xp.sqrt(b2) + first) ** 2, xp.log(xp.maximum((1 - p) / (1 - uniform), 1.0)) / beta)
    log_moment = xp.log(xp.where(low, 1 - 2 * tilt * a, p + beta * (1 - p) / (beta - tilt)))
    correction = xp.where(low, tilt * b2 * a / (1 - 2 * tilt * a) - 0.5 * log_moment, log_moment)
    noise = xp.sqrt(k3 * (variance + following)) * second
    return log_return + k2 * following - correction - 0.5 * k3 * variance + noise, following


def _payoffs(w: Workload, strike: float, rng: np.random.Generator, count: int, root: np.ndarray) -> np.ndarray:
    drift, deviation = step_terms(w)
    if w.kind == "best_of":
        best = (root @ rng.standard_normal((w.assets, count))).max(axis=0)
        return np.maximum(w.spot * np.exp(drift + deviation * best) - strike, 0)
    if w.kind == "heston":
        state, terms = (np.zeros(count), np.full(count, HESTON[0])), heston_terms(w)
        for _ in range(w.dates):
            state = heston_step(np, terms, *state, *rng.standard_normal((2, count)), rng.random(count))
        return np.maximum(w.spot * np.exp(state[0] + w.rate * w.maturity) - strike, 0)
    logs = np.cumsum(drift + deviation * rng.standard_normal((count, w.dates), dtype=w.dtype), axis=1)
    if w.kind == "asian":
        return np.maximum(w.spot * np.exp(logs).mean(axis=1) - strike, 0)
    return np.maximum(w.spot * np.exp(logs[:, -1]) - strike, 0) * (logs.min(axis=1) > math.log(BARRIER / w.spot))


def exercise_terms(xp, is_put: bool, spots):
    """The payoff and the regressors, with a strike of 1, from spots shaped (assets, paths). For NumPy or JAX."""
    if is_put:
        x = spots[0]
        return xp.maximum(1 - x, 0), xp.stack([xp.ones_like(x), x, x * x, x * x * x])
    a = b = c = xp.zeros_like(spots[0])
    for x in spots:
        a, b, c = xp.maximum(a, x), xp.maximum(b, xp.minimum(a, x)), xp.maximum(c, xp.minimum(b, x))
    terms = [xp.ones_like(a), a, b, c, a * a, b * b, c * c, a * b, a * c, b * c, a * a * a, a * a * b, a * b * c]
    return xp.maximum(a - 1, 0), xp.stack(terms)


def _longstaff_schwartz(w: Workload, paths: int, rng: np.random.Generator) -> Estimate:
    drift, deviation = step_terms(w)
    discount, fits = math.exp(-w.rate * w.maturity / w.dates), {}
    for training in (True, False):
        spots = (
            w.spot
            / w.strike
            * np.exp(np.cumsum(drift + deviation * rng.standard_normal((w.dates, w.assets, paths)), axis=0))
        )
        cash = exercise_terms(np, w.kind == "put", spots[-1])[0] * discount
        for date in reversed(range(w.dates - 1)):
            live = np.flatnonzero(spots[date, 0] < 1 if w.kind == "put" else spots[date].max(axis=0) > 1)
            payoff, basis = exercise_terms(np, w.kind == "put", spots[date][:, live])
            if training:
                fits[date] = np.linalg.solve(basis @ basis.T, basis @ cash[live])
            taken = payoff > fits[date] @ basis
            cash[live[taken]] = payoff[taken]
            cash *= discount
    return from_sums(cash.sum(), cash @ cash, paths, w.strike)


def price(w: Workload, paths: int) -> Estimate:
    rng, root = np.random.default_rng(1), factor(w)
    if w.is_early:
        return _longstaff_schwartz(w, paths, rng)
    block = 8192 if w.kind == "heston" else max(2**16 // (w.dates * w.assets), 512)

    def one(strike: float) -> Estimate:
        blocks = (_payoffs(w, strike, rng, min(block, paths - first), root) for first in range(0, paths, block))
        sums = np.sum([(float(part.sum()), float(part @ part)) for part in blocks], axis=0)
        return from_sums(*sums, paths, math.exp(-w.rate * w.maturity))

    return over_book(w, one)
