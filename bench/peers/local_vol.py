"""Trades under a local vol, by Euler steps. The peers are handed our fit as a table, and are not timed on making it."""

import math

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench.peers import Estimate, from_sums, quantlib
from bench.peers.numba_loops import compiled
from bench.peers.textbook import factor
from bench.workloads import Workload

_NODES, _REACH = 256, 2.0
_LOG_RETURNS = np.linspace(-_REACH, _REACH, _NODES)


def table(model: gp.LocalVol, w: Workload) -> np.ndarray:
    """The vol in the middle of each step, at evenly spaced log returns. All assets have one surface."""
    fit, middles = gp.fit_surface(model), (np.arange(w.dates) + 0.5) * w.maturity / w.dates
    return np.array([fit.local_vol(time, w.spot * np.exp(_LOG_RETURNS)) for time in middles])


@compiled
def _stepped(log_return, deviations, carry, normal):
    place = min(max((log_return + _REACH) * ((_NODES - 1) / (2 * _REACH)), 0.0), _NODES - 1.001)
    cell = int(place)
    deviation = deviations[cell] + (place - cell) * (deviations[cell + 1] - deviations[cell])
    return log_return + carry + deviation * (normal - 0.5 * deviation)


@compiled
def _up_and_out(rng, paths, spot, strike, barrier, carry, deviations):
    total = squares = 0.0
    limit = math.log(barrier / spot)
    for _ in range(paths):
        log_return = 0.0
        for step in range(len(deviations)):
            log_return = _stepped(log_return, deviations[step], carry, rng.standard_normal())
            if log_return >= limit:
                break
        else:
            paid = max(spot * math.exp(log_return) - strike, 0.0)
            total, squares = total + paid, squares + paid * paid
    return total, squares


@compiled
def _autocallable(rng, paths, coupon, log_protection, between_calls, carry, discount, root, deviations):
    total = squares = 0.0
    log_returns, normals = np.empty(len(root)), np.empty(len(root))
    for _ in range(paths):
        log_returns[:], lowest, worst = 0.0, 0.0, 0.0
        for step in range(len(deviations)):
            worst = 1e300
            for asset in range(len(root)):
                normals[asset], mixed = rng.standard_normal(), 0.0
                for other in range(asset + 1):
                    mixed += root[asset, other] * normals[other]
                log_returns[asset] = _stepped(log_returns[asset], deviations[step], carry, mixed)
                worst = min(worst, log_returns[asset])
            lowest = min(lowest, worst)
            if (step + 1) % between_calls == 0 and worst >= 0:
                paid = (1 + coupon * ((step + 1) // between_calls)) * discount ** (step + 1)
                break
        else:
            paid = (math.exp(worst) if lowest <= log_protection else 1.0) * discount ** len(deviations)
        total, squares = total + paid, squares + paid * paid
    return total, squares


def numba_price(product: gp.Barrier | gp.Autocallable, w: Workload, vols: np.ndarray) -> Estimate:
    rng, years = np.random.Generator(np.random.SFC64(1)), w.maturity / w.dates
    carry, deviations, discount = (w.rate - w.dividend) * years, vols * years**0.5, math.exp(-w.rate * years)
    if isinstance(product, gp.Barrier):
        sums = _up_and_out(rng, w.paths, w.spot, product.strike, product.barrier, carry, deviations)
        return from_sums(*sums, w.paths, discount**w.dates)
    terms = product.coupon, math.log(product.protection), w.dates // product.call_times
    return from_sums(*_autocallable(rng, w.paths, *terms, carry, discount, factor(w), deviations), w.paths)


def quantlib_process(w: Workload, vols: np.ndarray) -> ql.GeneralizedBlackScholesProcess:
    times, spots = (np.arange(w.dates) + 1.0) * w.maturity / w.dates, w.spot * np.exp(_LOG_RETURNS)
    local = ql.FixedLocalVolSurface(quantlib.TODAY, list(times), list(spots), ql.Matrix(vols.T.tolist()), quantlib.DAYS)
    local.enableExtrapolation()
    flat = quantlib.process(w)
    curves = flat.stateVariable(), flat.dividendYield(), flat.riskFreeRate(), flat.blackVolatility()
    return ql.GeneralizedBlackScholesProcess(*curves, ql.LocalVolTermStructureHandle(local))


def quantlib_price(product: gp.Barrier, w: Workload, process: ql.GeneralizedBlackScholesProcess) -> Estimate:
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, product.strike), quantlib.date(w.maturity)
    option = ql.BarrierOption(ql.Barrier.UpOut, product.barrier, 0.0, payoff, ql.EuropeanExercise(exercise))
    settings = {"requiredSamples": w.paths, "seed": 1, "antitheticVariate": False, "timeSteps": w.dates}
    option.setPricingEngine(ql.MCBarrierEngine(process, "pr", isBiased=True, **settings))
    return option.NPV(), option.errorEstimate()
