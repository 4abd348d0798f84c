"""How often the error bars cover the truth, what variance reduction gains, and how tight early exercise is."""

import numpy as np

import gpupricer as gp
from bench import note_book
from bench.smile_surface import QUOTED_GREEKS, misses_at_random_quote
from bench.timing import print_table

SEEDS, PATHS = 1000, 2**14
_SMILES, _QUANTILE = 300, 1.96
ASIAN = {"product": "asian", "type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.1}
_UNIT = {"strike": 1, "spot": 1}
# Each with its true value.
COVERED = {
    "best-of call, 3 assets": (
        _UNIT
        | {
            "product": "best_of",
            "type": "call",
            "maturity": 1.5,
            "spot": [1, 1, 1],
            "vol": 0.3,
            "rate": 0.02,
            "correlation": 0.3,
        },
        0.3347823853,
    ),
    "down-and-out put": (
        _UNIT
        | {
            "product": "barrier",
            "type": "put",
            "maturity": 2,
            "vol": 0.15,
            "rate": 0.015,
            "barrier": 0.7,
            "barrier_type": "down_out",
        },
        0.044381336223,
    ),
    "continuous Asian call": (ASIAN, 7.041077),
}
REDUCTIONS = {
    "plain": {"antithetic": False, "control_variate": False},
    "antithetic": {"control_variate": False},
    "control": {},
    "sobol": {"sampler": "sobol"},
}


_CALL = {"type": "call", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.25, "rate": 0.04}
_HESTON = {"model": "heston", "vol": None, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 1.0, "rho": -0.7}
WITH_GREEKS = {
    "call": _CALL,
    "digital": _CALL | {"product": "digital"},
    "discrete barrier": _CALL | {"product": "barrier", "barrier": 130, "barrier_type": "up_out", "monitoring": 12},
    "spread at correlation 0.99": _CALL
    | {
        "product": "basket",
        "weights": [1, -1],
        "strike": 0,
        "spot": [100, 100],
        "vol": [0.25, 0.25],
        "correlation": 0.99,
    },
    "Heston call that breaks Feller's condition": _CALL | _HESTON,
}


SOBOL_EUROPEANS = {
    "call": _CALL,
    "put": _CALL | {"type": "put"},
    "call struck at 150": _CALL | {"strike": 150},
    "digital": _CALL | {"product": "digital"},
}
_UP_OUT = {"product": "barrier", "barrier": 120, "barrier_type": "up_out"}
# Our grid gives this, and QuantLib's tends to it: 4.1933, 4.1812 and 4.1793 on 200, 800 and 1,600 steps.
HESTON_BARRIER = _CALL | _HESTON | _UP_OUT | {"xi": 0.6, "rate": 0.03}, 4.1785
# Case 2 of the Kaiserslautern benchmark (de Schryver and others, 2011).
_LONG_HESTON = {"v0": 0.09, "kappa": 2, "theta": 0.09, "rho": -0.3, "maturity": 5, "rate": 0.05}
LONG_HESTON_BARRIER = _CALL | _HESTON | _UP_OUT | _LONG_HESTON, 0.1028


def _hard_coverage() -> None:
    rows = [
        [f"{name}, by Sobol", 4000, f"{coverage(trade, exact.price, {'sampler': 'sobol'}, 4000, PATHS):.1%}"]
        for (name, trade), exact in zip(
            SOBOL_EUROPEANS.items(), gp.price_book([*SOBOL_EUROPEANS.values()]), strict=True
        )
    ]
    for name, barrier in (("one year", HESTON_BARRIER), ("five years", LONG_HESTON_BARRIER)):
        rows.append([f"Heston up-and-out call, {name}", 400, f"{coverage(*barrier, {}, 400, 2**16):.1%}"])
    print_table("Coverage: Sobol on 16,384 paths, and Heston on 65,536", ["trade", "seeds", "covered"], rows)


def greek_coverage(trade: dict, seeds: int, paths: int) -> list[float]:
    """Of the first asset's delta, gamma and vega. The truth is a formula's or a grid's, and a spread's a best-of's."""
    exact = trade | {"product": "best_of", "weights": None} if "weights" in trade else trade
    [truth] = gp.price_book([exact], greeks=True)
    results = gp.price_book([trade | {"seed": seed, "paths": paths} for seed in range(seeds)], greeks=True)

    def covers(result: gp.Result, name: str) -> bool:
        value, stderr, true = (
            np.ravel(table[name])[0] for table in (result.greeks, result.greeks_stderr, truth.greeks)
        )
        return abs(value - true) <= 1.96 * stderr

    return [float(np.mean([covers(result, name) for result in results])) for name in ("delta", "gamma", "vega")]


def _greeks() -> None:
    rows = [
        [name, *(f"{share:.1%}" for share in greek_coverage(trade, 400, 2**16))] for name, trade in WITH_GREEKS.items()
    ]
    print_table("Coverage of Greeks, over 400 seeds of 65,536 paths", ["trade", "delta", "gamma", "vega"], rows)


def coverage(trade: dict, truth: float, settings: dict, seeds: int, paths: int) -> float:
    results = gp.price_book([trade | settings | {"seed": seed, "paths": paths} for seed in range(seeds)])
    return float(np.mean([result.ci_low <= truth <= result.ci_high for result in results]))


def _variance_reduction() -> None:
    results = gp.price_book([ASIAN | settings | {"paths": 2**20} for settings in REDUCTIONS.values()])
    rows = [
        [name, f"{r.price:.6f}", f"{r.stderr:.1e}", f"{r.variance_reduction:,.1f}"]
        for name, r in zip(REDUCTIONS, results, strict=True)
    ]
    print_table("The continuous Asian on 2^20 paths", ["method", "price", "stderr", "variance reduction"], rows)


def _puts() -> None:
    """Longstaff and Schwartz's table 1, with 50 dates a year. The tree is good to 3e-5 on these."""
    put = {"type": "put", "strike": 40, "rate": 0.06, "exercise": "bermudan"}
    book = [
        put | {"spot": spot, "vol": vol, "maturity": years, "exercise_times": 50 * years}
        for spot in (36, 38, 40, 42, 44)
        for vol in (0.2, 0.4)
        for years in (1, 2)
    ]
    simulated, trees = (gp.price_book(book, method=method) for method in ("mc", "tree"))
    losses = [tree.price - result.price for result, tree in zip(simulated, trees, strict=True)]
    row = [
        len(book),
        f"{np.mean(losses):.5f}",
        f"{max(map(abs, losses)):.5f}",
        f"{max(r.stderr for r in simulated):.5f}",
    ]
    print_table("Bermudan puts against the tree", ["puts", "mean shortfall", "largest error", "largest stderr"], [row])


def _max_calls() -> None:
    option = gp.BestOf(type="call", strike=100, maturity=3, exercise="bermudan", exercise_times=9)
    rows = []
    for assets, spot in ((2, 90), (2, 100), (3, 90), (3, 100), (5, 90), (5, 100)):
        market = gp.BlackScholes(spot=[spot] * assets, vol=0.2, rate=0.05, dividend=0.1, correlation=0)
        r = gp.price(option, market, gp.MonteCarlo(paths=2**22, upper_bound=True))
        bounds = f"{r.price:.4f} ± {r.stderr:.4f}", f"{r.upper_bound:.4f} ± {r.upper_stderr:.4f}"
        rows.append([assets, spot, *bounds, f"{r.upper_bound / r.price - 1:.2%}"])
    print_table("The Bermudan max-call on 2^22 paths", ["assets", "spot", "lower bound", "upper bound", "gap"], rows)


def _smiles() -> None:
    misses = np.array([misses_at_random_quote(seed, gp.MonteCarlo()) for seed in range(200, 200 + _SMILES)])
    covered = [f"{share:.1%}" for share in (abs(misses) < _QUANTILE).mean(axis=0)]
    print_table(f"Coverage on {_SMILES} random surfaces", ["price", *QUOTED_GREEKS], [covered])


if __name__ == "__main__":
    covered = [
        [name, *(f"{coverage(trade, truth, settings, SEEDS, PATHS):.1%}" for settings in REDUCTIONS.values())]
        for name, (trade, truth) in COVERED.items()
    ]
    print_table(f"Coverage of the 95% interval: {SEEDS:,} seeds of {PATHS:,} paths", ["trade", *REDUCTIONS], covered)
    _hard_coverage()
    _greeks()
    _smiles()
    net = note_book.coverage()
    print_table("Coverage of a book's net figures", [*net], [[f"{share:.1%}" for share in net.values()]])
    _variance_reduction()
    _puts()
    _max_calls()
