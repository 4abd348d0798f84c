"""Stochastic local vol: its leverage and a barrier beside QuantLib at equal repricing error, and its vegas."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count

import numpy as np

import gpupricer as gp
from bench.measures import HEADINGS, ratio_row
from bench.peers.quantlib_slv import Market
from bench.smile_surface import surface
from bench.timing import interleaved, print_table

_SURFACE = surface(np.array([0.1, 0.25, 0.5, 0.75, 1.0]), np.linspace(60, 150, 19))
_MODEL = gp.StochasticLocalVol(spot=100, rate=0.02, vol=_SURFACE, v0=0.04, kappa=1.5, theta=0.05, xi=0.35, rho=-0.65)
_BARRIER = gp.Barrier(type="call", strike=100, maturity=1, barrier=130, barrier_type="up_out")
# Each side takes the first setting on its ladder that reprices these quotes to so many basis points of vol, on average.
_STRIKES, _MOST_MISS = {0.25: (85, 100, 110), 0.5: (80, 100, 115), 1.0: (70, 85, 100, 115, 130)}, 5.0
_PATHS, _SIZES = [2**power for power in range(13, 21)], (50, 71, 84, 100, 119, 141, 168, 200, 238, 283)
# Our miss is random, so it is the mean over this many seeds.
_SEEDS = 4


def _mean_miss(price: Callable[[gp.Vanilla], float]) -> float:
    plain, misses = gp.BlackScholes(spot=_MODEL.spot, rate=_MODEL.rate, vol=0.2), []
    for years, strikes in _STRIKES.items():
        for strike in strikes:
            option = gp.Vanilla(type="put" if strike < _MODEL.spot else "call", strike=strike, maturity=years)
            quote = _SURFACE.vols[_SURFACE.times.index(years)][_SURFACE.strikes.index(strike)]
            misses.append(abs(gp.implied_vol(option, plain, price(option)) - quote))
    return 1e4 * float(np.mean(misses))


def _first_to_reprice(ladder: Iterable[int], miss_at: Callable[[int], float]) -> tuple[int, float]:
    """The setting and its miss. If none is close enough, the last one."""
    for setting in ladder:
        if (miss := miss_at(setting)) <= _MOST_MISS:
            break
    return setting, miss


def _beside_quantlib(backend: gp.Backend, timed: Callable[..., dict]) -> None:
    market, seeds = Market(_MODEL), count(_SEEDS)

    def ours(product: gp.Vanilla | gp.Barrier, paths: int, seed: int) -> float:
        return gp.price(product, _MODEL, gp.MonteCarlo(paths=paths, seed=seed, sampler="sobol"), backend=backend).price

    def our_miss(paths: int) -> float:
        return float(np.mean([_mean_miss(partial(ours, paths=paths, seed=seed)) for seed in range(_SEEDS)]))

    def their_miss(fit: Callable[[int], object], size: int) -> float:
        return _mean_miss(partial(market.price, leverage=fit(size), size=size))

    paths, miss = _first_to_reprice(_PATHS, our_miss)
    # Each call has a seed of its own, so no leverage is remembered.
    calls = {"ours": lambda: ours(_BARRIER, paths, next(seeds))}
    settings = {"ours": (f"{paths:,} Sobol paths", f"{miss:.1f}")}
    for name, fit in (("forward equation", market.by_forward_equation), ("particles", market.by_particles)):
        size, miss = _first_to_reprice(_SIZES, partial(their_miss, fit))
        calls[f"QuantLib's {name}"] = lambda fit=fit, size=size: market.price(_BARRIER, fit(size), size)
        settings[f"QuantLib's {name}"] = f"size {size}", f"{miss:.1f}"
    timings = timed(calls)
    rows = [
        [*ratio_row(name, timing, timings["ours"]), *settings[name], f"{timing.value:.3f}"]
        for name, timing in timings.items()
    ]
    print_table("A leverage and a barrier, against ours", [*HEADINGS, "setting", "mean miss in bp", "price"], rows)


def _vegas(backend: gp.Backend, timed: Callable[..., dict]) -> None:
    seeds = count(100)

    def price(seed: int | None = None, **wanted: bool) -> gp.Result:
        method = gp.MonteCarlo(seed=next(seeds) if seed is None else seed)
        return gp.price(_BARRIER, _MODEL, method, backend=backend, **wanted)

    calls = {"vegas": partial(price, sensitivities=True), "price": price, "remembered": partial(price, 0)}
    vegas, fitted, remembered = timed(calls).values()
    rows = [
        ratio_row(f"with {np.size(_SURFACE.vols)} vegas against the price, each with its fit", vegas, fitted),
        ratio_row("the price with its fit against that on a remembered leverage", fitted, remembered),
    ]
    print_table(f"The barrier at default settings, where it is {fitted.value.price:.3f}", HEADINGS, rows)


def slv(backend: gp.Backend, rounds: int) -> None:
    # CPU time leaves out what other processes take, but it would also leave out a GPU's work.
    timed = partial(
        interleaved, rounds=rounds, clock=time.process_time if backend.name == "numpy" else time.perf_counter
    )
    _beside_quantlib(backend, timed)
    _vegas(backend, timed)
