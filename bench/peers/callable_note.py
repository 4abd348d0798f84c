"""An issuer-callable worst-of note by a plain Longstaff-Schwartz in Numba, with antithetic paths."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from bench.peers import Estimate, from_sums
from bench.peers.numba_loops import compiled

# A cubic in the worst performance, with the other two and their products.
_BASIS = 10


class Terms(NamedTuple):
    """Each date is a coupon date, and all but the last are call dates, at par. The spots start at 1."""

    dates: int
    coupon: float
    coupon_level: float
    protection: float


@njit(fastmath=True, inline="always")
def _fill(basis, x, y, z):
    worst, best = min(x, y, z), max(x, y, z)
    a, b, c = math.exp(worst), math.exp(x + y + z - worst - best), math.exp(best)
    terms = (1.0, a, b, c, a * a, b * b, a * b, a * c, a * a * a, a * a * b)
    for index in range(_BASIS):
        basis[index] = terms[index]
    return a


@njit(fastmath=True, inline="always")
def _last_payment(worst, terms):
    return (worst if worst <= terms.protection else 1.0) + terms.coupon * (worst >= terms.coupon_level)


@njit(fastmath=True, inline="always")
def _moves(rng, root):
    u, v, w = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
    return root[0, 0] * u, root[1, 0] * u + root[1, 1] * v, root[2, 0] * u + root[2, 1] * v + root[2, 2] * w


@compiled
def _fit(rng, paths, terms, drift, root, discount):
    logs, cash, fits = np.zeros((terms.dates + 1, paths, 3)), np.empty(paths), np.zeros((terms.dates, _BASIS))
    for date in range(terms.dates):
        for path in range(0, paths, 2):
            moves = _moves(rng, root)
            for asset in range(3):
                logs[date + 1, path, asset] = logs[date, path, asset] + drift[asset] + moves[asset]
                logs[date + 1, path + 1, asset] = logs[date, path + 1, asset] + drift[asset] - moves[asset]
    design = np.empty((paths, _BASIS))
    for path in range(paths):
        cash[path] = _last_payment(math.exp(min(logs[-1, path, 0], logs[-1, path, 1], logs[-1, path, 2])), terms)
    for date in range(terms.dates - 1, 0, -1):
        cash *= discount
        for path in range(paths):
            _fill(design[path], logs[date, path, 0], logs[date, path, 1], logs[date, path, 2])
        fits[date] = np.linalg.solve(design.T @ design, cash @ design)
        holding = design @ fits[date]
        for path in range(paths):
            coupon = terms.coupon * (design[path, 1] >= terms.coupon_level)
            cash[path] = (1.0 if holding[path] > 1 else cash[path]) + coupon
    return fits


@compiled
def _follow(rng, pairs, terms, drift, root, discount, fits):
    total = squares = 0.0
    logs, alive, basis = np.empty((2, 3)), np.empty(2, np.bool_), np.empty(_BASIS)
    for _ in range(pairs):
        logs[:], alive[:], paid, factor = 0.0, True, 0.0, 0.5
        for date in range(1, terms.dates + 1):
            moves, factor = _moves(rng, root), factor * discount
            for twin in range(2):
                if not alive[twin]:
                    continue
                for asset in range(3):
                    logs[twin, asset] += drift[asset] + (1 - 2 * twin) * moves[asset]
                worst, holding = _fill(basis, logs[twin, 0], logs[twin, 1], logs[twin, 2]), 0.0
                if date == terms.dates:
                    paid += factor * _last_payment(worst, terms)
                    continue
                for index in range(_BASIS):
                    holding += fits[date, index] * basis[index]
                alive[twin] = holding <= 1
                paid += factor * (terms.coupon * (worst >= terms.coupon_level) + (holding > 1))
            if not (alive[0] or alive[1]):
                break
        total, squares = total + paid, squares + paid * paid
    return total, squares


def price(
    terms: Terms, span: float, rate: float, dividends: np.ndarray, covariance: np.ndarray, training: int, paths: int
) -> Estimate:
    rng, drift = np.random.Generator(np.random.SFC64(1)), (rate - dividends - 0.5 * np.diag(covariance)) * span
    market = drift, np.linalg.cholesky(covariance * span), math.exp(-rate * span)
    fits = _fit(rng, training, terms, *market)
    return from_sums(*_follow(rng, paths // 2, terms, *market, fits), paths // 2, 1.0)
