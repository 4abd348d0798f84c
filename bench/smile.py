"""Local vol beside QuantLib and Numba, its vegas and its fit, and a five-asset Heston Bermudan with all its risks."""

import math
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

import gpupricer as gp
from bench.measures import HEADINGS, ratio_row, side_by_side
from bench.peers import local_vol
from bench.smile_surface import surface
from bench.timing import interleaved, print_table
from bench.workloads import Workload
from examples.worst_of_note import MARKET, NOTE

_WEEKLY = Workload("barrier, 156 steps", "barrier", 2**20, dates=156, maturity=3.0, rate=0.02)
_DAILY = replace(_WEEKLY, name="daily autocallable on 3 assets", paths=2**17, dates=756, assets=3, correlation=0.6)
_BARRIER = gp.Barrier(type="call", strike=120, maturity=3, barrier=150, barrier_type="up_out", monitoring=156)
_NOTE = gp.Autocallable(maturity=3, initial=100, call_times=12, coupon=0.02, memory=True, protection=0.6)
_QUANTLIB_SHARE = 1 / 128
# The peers' Euler steps may be biased by this share of the price.
_EULER_BIAS = 0.02


def _market(w: Workload, on_dates: bool = True) -> gp.LocalVol:
    """25 expiries of 40 quotes. One between the trade's dates costs us a further step, which the peers do not take."""
    dates = np.arange(1, 26) * w.dates / 25
    quotes = surface((dates.round() if on_dates else dates) * w.maturity / w.dates, np.linspace(60, 177, 40))
    return gp.LocalVol(spot=[w.spot] * w.assets, vol=quotes, rate=w.rate, correlation=w.correlation)


def _beside_peers(backend: gp.Backend, rounds: int) -> list[list[str]]:
    rows = []
    for product, w in ((_BARRIER, _WEEKLY), (_NOTE.replace(knock_in_times=_DAILY.dates), _DAILY)):
        model = _market(w)
        plain = gp.MonteCarlo(paths=w.paths, steps=w.dates, antithetic=False, control_variate=False)
        ours, vols = partial(gp.price, product, model, plain, backend=backend), local_vol.table(model, w)
        peers = {"Numba": partial(local_vol.numba_price, product, w, vols)}
        if product is _BARRIER:
            fewer, process = replace(w, paths=int(_QUANTLIB_SHARE * w.paths)), local_vol.quantlib_process(w, vols)
            peers["QuantLib"] = partial(local_vol.quantlib_price, product, fewer, process)
        timings = interleaved({"ours": ours, **peers}, rounds)
        for name in peers:
            (price, stderr), own = timings[name].value, timings["ours"].value
            assert abs(price - own.price) < 4.5 * math.hypot(stderr, own.stderr) + _EULER_BIAS * price, (price, own)
            scale = 1 / _QUANTLIB_SHARE if name == "QuantLib" else 1
            rows.append(ratio_row(f"{w.name}: {name} against ours", timings[name], timings["ours"], scale))
        if product is _BARRIER:
            with_vegas = partial(ours, sensitivities=True)
            rows.append(side_by_side(f"{w.name}: with 1,000 vegas against the price", with_vegas, ours, rounds))
            between = partial(gp.price, product, _market(w, on_dates=False), plain, backend=backend)
            rows.append(side_by_side(f"{w.name}: expiries between its dates against on them", between, ours, rounds))
    return rows


def _fit(backend: gp.Backend, rounds: int) -> list[str]:
    """Twelve expiries of 13 quotes, less one. Each round has a spot of its own, so no fit is remembered."""
    times = np.array([0.025, 0.1, 0.2, 0.27, 0.5, 0.75, 1.75, 2.25, 2.75, 3.75, 4.75, 5.75])
    whole, spots = surface(times, np.linspace(70, 130, 13)), count(100, 0.01)
    vols = np.round(whole.vols, 4)
    vols[0, -1] = np.nan
    model = gp.LocalVol(spot=100, vol=gp.Surface(times, whole.strikes, vols), rate=0.02)
    price = partial(gp.price, _BARRIER.replace(maturity=1, monitoring=52), model, "mc", backend=backend)
    return side_by_side(
        "the fit of 155 quotes against a year's barrier by default Monte Carlo",
        lambda: gp.fit_surface(model.replace(spot=next(spots))),
        price,
        rounds,
    )


def _five_hestons(backend: gp.Backend, rounds: int) -> list[str]:
    each = {"spot": 100, "dividend": 0.06, "v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.3, "rho": -0.5}
    matrix = np.where(np.eye(5), 1.0, 0.4)
    model = gp.Heston(**{name: [value] * 5 for name, value in each.items()}, rate=0.03, correlation=matrix)
    option = gp.BestOf(type="call", strike=100, maturity=1, exercise="bermudan", exercise_times=252)
    price = partial(
        gp.price, option, model, gp.MonteCarlo(paths=25_000, training_paths=25_000, steps=252), backend=backend
    )
    risks = partial(price, greeks=True, sensitivities=True, cross_gammas=True)
    return side_by_side("five Heston assets, 252 exercise dates: all risks against the price", risks, price, rounds)


def _note(backend: gp.Backend, rounds: int) -> list[str]:
    price = partial(gp.price, NOTE, MARKET, backend=backend)
    return side_by_side("the example note: Greeks against the price", partial(price, greeks=True), price, rounds)


def smile(backend: gp.Backend, rounds: int) -> None:
    rows = [
        *_beside_peers(backend, rounds),
        _fit(backend, rounds),
        _note(backend, rounds),
        _five_hestons(backend, rounds),
    ]
    print_table("The smile", HEADINGS, rows)
