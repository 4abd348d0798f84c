"""Numba loops, with fast maths, ziggurat normals, logs wherever they save an exp, and early exits."""

import math

import numpy as np
from numba import njit

from bench.peers import Estimate, from_sums, over_book
from bench.peers.textbook import factor, heston_terms, step_terms
from bench.workloads import BARRIER, HESTON, Workload

KINDS = {"best_of", "asian", "barrier", "put", "max_call", "heston"}
compiled = njit(fastmath=True, error_model="numpy")


@compiled
def _best_of(rng, paths, spot, strike, drift, deviation, root):
    total = squares = 0.0
    normals = np.empty(len(root))
    for _ in range(paths):
        best = -1e300
        for asset in range(len(root)):
            normals[asset] = rng.standard_normal()
        for asset in range(len(root)):
            mixed = 0.0
            for other in range(asset + 1):
                mixed += root[asset, other] * normals[other]
            best = max(best, mixed)
        paid = max(spot * math.exp(drift + deviation * best) - strike, 0.0)
        total, squares = total + paid, squares + paid * paid
    return total, squares


@compiled
def _asian(rng, paths, spot, strike, drift, deviation, dates):
    total = squares = 0.0
    for _ in range(paths):
        level, running = spot, 0.0
        for _ in range(dates):
            level *= math.exp(drift + deviation * rng.standard_normal())
            running += level
        paid = max(running / dates - strike, 0.0)
        total, squares = total + paid, squares + paid * paid
    return total, squares


@compiled
def _barrier(rng, paths, spot, strike, drift, deviation, dates):
    total = squares = 0.0
    limit = math.log(BARRIER / spot)
    for _ in range(paths):
        log_return = 0.0
        for _ in range(dates):
            log_return += drift + deviation * rng.standard_normal()
            if log_return <= limit:
                break
        else:
            paid = max(spot * math.exp(log_return) - strike, 0.0)
            total, squares = total + paid, squares + paid * paid
    return total, squares


@compiled
def _heston(rng, paths, forward, strike, terms, dates):
    total = squares = 0.0
    decay, slope, constant, _, k2, k3 = terms
    tilt = k2 + 0.5 * k3
    for _ in range(paths):
        log_return, variance = 0.0, HESTON[0]
        for _ in range(dates):
            mean = HESTON[2] + (variance - HESTON[2]) * decay
            psi = (slope * variance + constant) / (mean * mean)
            if psi <= 1.5:
                b2 = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                a = mean / (1 + b2)
                following = a * (math.sqrt(b2) + rng.standard_normal()) ** 2
                correction = tilt * b2 * a / (1 - 2 * tilt * a) - 0.5 * math.log(1 - 2 * tilt * a)
            else:
                p, uniform = (psi - 1) / (psi + 1), rng.random()
                beta = (1 - p) / mean
                following = 0.0 if uniform <= p else math.log((1 - p) / (1 - uniform)) / beta
                correction = math.log(p + beta * (1 - p) / (beta - tilt))
            noise = math.sqrt(k3 * (variance + following)) * rng.standard_normal()
            log_return, variance = log_return + k2 * following - correction - 0.5 * k3 * variance + noise, following
        paid = max(forward * math.exp(log_return) - strike, 0.0)
        total, squares = total + paid, squares + paid * paid
    return total, squares


@njit(fastmath=True, inline="always")
def _offer(spots, basis):
    """The payoff, with a strike of 1. Where it is positive, `basis` is filled in."""
    if len(spots) == 1:
        x = spots[0]
        basis[0], basis[1], basis[2], basis[3] = 1.0, x, x * x, x * x * x
        return max(1 - x, 0.0)
    a = b = c = 0.0
    for x in spots:
        a, b, c = max(a, x), max(b, min(a, x)), max(c, min(b, x))
    if a > 1:
        terms = (1.0, a, b, c, a * a, b * b, c * c, a * b, a * c, b * c, a * a * a, a * a * b, a * b * c)
        for index in range(13):
            basis[index] = terms[index]
    return max(a - 1, 0.0)


@compiled
def _longstaff_schwartz(rng, paths, start, drift, deviation, discount, dates, assets):
    size = 4 if assets == 1 else 13
    spots, cash, fits = np.empty((dates, paths, assets)), np.empty(paths), np.zeros((dates, size))
    design, offers, live = np.empty((paths, size)), np.empty(paths), np.empty(paths, np.int64)
    for date in range(dates):
        for path in range(paths):
            for asset in range(assets):
                before = spots[date - 1, path, asset] if date else start
                spots[date, path, asset] = before * math.exp(drift + deviation * rng.standard_normal())
    for path in range(paths):
        cash[path] = _offer(spots[-1, path], design[0])
    for date in range(dates - 2, -1, -1):
        cash *= discount
        count = 0
        for path in range(paths):
            offers[count], live[count] = _offer(spots[date, path], design[count]), path
            count += offers[count] > 0
        basis = design[:count]
        fits[date] = np.linalg.solve(basis.T @ basis, cash[live[:count]] @ basis)
        holding = basis @ fits[date]
        for row in range(count):
            if offers[row] > holding[row]:
                cash[live[row]] = offers[row]

    total = squares = 0.0
    now, terms = np.empty(assets), np.empty(size)
    for _ in range(paths):
        now[:], paid = start, 0.0
        for date in range(dates):
            for asset in range(assets):
                now[asset] *= math.exp(drift + deviation * rng.standard_normal())
            offer, held = _offer(now, terms), 0.0
            if offer > 0:
                for index in range(size):
                    held += fits[date, index] * terms[index]
                if offer > held:
                    paid = offer * discount ** (date + 1)
                    break
        total, squares = total + paid, squares + paid * paid
    return total, squares


def price(w: Workload, paths: int) -> Estimate:
    rng, discount = np.random.Generator(np.random.SFC64(1)), math.exp(-w.rate * w.maturity)
    if w.is_early:
        per_date = discount ** (1 / w.dates)
        return from_sums(
            *_longstaff_schwartz(rng, paths, w.spot / w.strike, *step_terms(w), per_date, w.dates, w.assets),
            paths,
            w.strike,
        )
    if w.kind == "heston":
        return from_sums(*_heston(rng, paths, w.spot / discount, w.strike, heston_terms(w), w.dates), paths, discount)
    loop, last = {"best_of": (_best_of, factor(w)), "asian": (_asian, w.dates), "barrier": (_barrier, w.dates)}[w.kind]
    return over_book(
        w, lambda strike: from_sums(*loop(rng, paths, w.spot, strike, *step_terms(w), last), paths, discount)
    )
