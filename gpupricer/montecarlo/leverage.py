"""What a leverage that particles fitted does to a price: its noise, and any quotes that it fails to reprice."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, current_backend, get_backend
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.methods.smile.expiry import BASIS_POINT
from gpupricer.methods.smile.fit import count_until, solved
from gpupricer.methods.smile.moves import largest_named
from gpupricer.models.heston import Variance
from gpupricer.models.local_vol import Quoted, rows_of
from gpupricer.models.stochastic_local_vol import StochasticLocalVolMarket
from gpupricer.montecarlo.dynamics.particles import Particles, fit_grid, horizon_of
from gpupricer.montecarlo.plan import Plan, by_system
from gpupricer.montecarlo.runs import Run, extend
from gpupricer.montecarlo.spots import simulate_spots
from gpupricer.settings import MonteCarlo

# Quotes are repriced on so many Sobol paths, whose error is a few basis points, and on at most so many steps.
_PATHS, _MOST_STEPS = 2**15, 4096
# A quote is missed past this much vol, and the second figure over the root of the pairs for the fit's own noise.
_MISSED, _NOISE = 15 * BASIS_POINT, 0.1
# Quotes with less than this share of the vega at the money are not judged. That is two standard deviations out.
_WING = math.exp(-2)


def runs_by_system(run: Run) -> list[Run]:
    """Empty ones, each with the leverage of one system of particles."""
    return [replace(run, plan=plan, count=0, sums=0.0) for plan in by_system(run.plan)]


def fit_noise(values: HostArray) -> Estimate:
    """Of a figure, from its value with each system's leverage."""
    return Estimate.sampled(0.0, deviations_of(values), "leverage")


def allow_for_leverage(executor: Executor, runs: Sequence[Run]) -> None:
    """Sets the `fit_noise` and the `warnings` of those runs that have one."""
    systems, counts = dict[Run, list[Run]](), dict[Run, int]()
    for run in runs:
        if particles := run.plan.recipe.particles:
            systems[run] = runs_by_system(run)
            counts |= dict.fromkeys(systems[run], particles.trial_samples // run.groups)
            run.warnings = list(_misses(run.plan, particles))
    extend(executor, counts)
    for run, own in systems.items():
        run.fit_noise = fit_noise(np.array([each.moments.mean for each in own]))
        if run.fit_noise.stderr > 0.5 * (run.plan.settings.target_error or math.inf):
            run.warnings.append(
                f"the leverage's own noise is {run.fit_noise.stderr:.1g}, which is much of target_error: "
                "give a large number of paths, which sets the number of particles too"
            )


def _misses(plan: Plan, particles: Particles) -> Iterator[str]:
    market, maturity = plan.market, plan.trade.product.maturity
    assert isinstance(market, StochasticLocalVolMarket)
    for asset, variance in enumerate(market.variances):
        quoted, whose = market.quoted(asset), f" of asset {asset + 1}" * (market.assets > 1)
        if variance.xi and (named := _missed(quoted, variance, horizon_of(quoted, maturity), particles)):
            yield f"the leverage does not reprice some quotes{whose}, so lower xi or mixing: {named}"


@lru_cache(maxsize=256)
def _missed(quoted: Quoted, variance: Variance, horizon: float, particles: Particles) -> str:
    """Fresh paths against the local vol's own prices, at the expiries that the fit reaches."""
    rows = [row for row in rows_of(quoted)[: count_until(quoted, horizon)] if row.time <= horizon]
    if not rows:
        return ""
    market = StochasticLocalVolMarket.of_one(quoted, variance)
    # Dates that are even in the root of time give each expiry steps enough, however short it is.
    dates = np.union1d([row.time for row in rows], fit_grid(market, horizon)[1:])
    settings = MonteCarlo(paths=_PATHS, sampler="sobol" if len(dates) < _MOST_STEPS else "pseudo", steps=1)
    # So few paths are quick on the host, whichever backend made the fit.
    host = backend if (backend := current_backend()).name == "numpy" else get_backend("numpy")
    (spots, _), found = simulate_spots(host, market.model, dates, settings, particles), []
    for number, row in enumerate(rows):
        fit, count = solved(quoted, quoted, number), len(row.vols)
        growth = spots[int(dates.searchsorted(row.time)), ...] / float(quoted.forward(row.time))
        signs, strikes = (each[:count, None] for each in (fit.expiry.signs, fit.expiry.strikes))
        prices = np.maximum(signs * (growth - strikes), 0.0).mean(axis=1)
        vegas = np.sqrt(row.time * np.exp(row.moneyness) / (2 * np.pi)) * np.maximum(row.vega_shares, _WING)
        misses = (prices - fit.misfit.prices[:count]) / vegas
        is_missed = (abs(misses) > _MISSED + _NOISE / math.sqrt(particles.pairs)) & (row.vega_shares > _WING)
        found += [(misses[at], row.time, quoted.vol.strikes[row.columns[at]]) for at in np.flatnonzero(is_missed)]
    return largest_named(found)
