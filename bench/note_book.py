"""A made-up desk: worst-of notes on three of six underlyings, and listed hedges, on a surface for each."""

import json
import os
import statistics
import subprocess
import sys
from functools import partial

import numpy as np

import gpupricer as gp
from bench.measures import HEADINGS, ratio_row
from bench.smile_surface import surface
from bench.timing import Timing, interleaved, print_table

_EXPIRIES = np.array([0.1, 0.25, 0.5, 1, 1.5, 2, 3])
_STRIKES = np.array([45, 55, 65, 75, 85, 93, 100, 107, 115, 130, 150.0])
_PATHS, _COVERED_PATHS = 2**15, 2**14
_GREEKS = ("delta", "gamma", "vega")
# Run in another release's checkout. It prints the seconds of a warm run, and the errors.
_BASELINE = """
import json, sys, time, gpupricer as gp
book, market = json.load(sys.stdin)
for trades in (book[:2] + book[-20:], book):
    started = time.perf_counter()
    report = gp.risk(trades, market=market, backend=gp.get_backend("numpy", threads=1))
sampled = [(each.stderr, each.greeks_stderr) for each in report.trades if each.stderr]
by_trade = [[stderr, *errors["delta"], *errors["vega"]] for stderr, errors in sampled]
print(json.dumps([time.perf_counter() - started, report.stderr, report.underlyings, by_trade]))
"""


def market(names: int = 6, expiries: np.ndarray = _EXPIRIES) -> list[dict]:
    """Every spot is 100. A quote is left out where it is over three standard deviations from that."""
    rng, rows = np.random.default_rng(1), []
    loadings = rng.uniform(0.65, 0.85, names)
    for number, correlation in enumerate(np.where(np.eye(names), 1, np.outer(loadings, loadings)).round(2).tolist()):
        vol = rng.uniform(0.19, 0.29)
        quotes = np.array(surface(expiries, _STRIKES, vol, rng.uniform(-0.7, -0.4)).vols).round(5)
        is_near = abs(np.log(_STRIKES / 100)) < 3 * vol * np.sqrt(expiries)[:, None]
        vols = {
            "times": expiries.tolist(),
            "strikes": _STRIKES.tolist(),
            "vols": np.where(is_near, quotes, None).tolist(),
        }
        terms = {"model": "local_vol", "spot": 100, "rate": 0.035, "dividend": round(rng.uniform(0, 0.03), 3)}
        rows.append({"underlying": f"N{number}", **terms, "vol": vols, "correlation": correlation})
    return rows


def notes(count: int, names: int = 6, longest: float = 3.0, **settings: object) -> list[dict]:
    """Each was struck in the past at about today's spots, and is observed every 91 days."""
    rng, rows = np.random.default_rng(2), []
    for number in range(count):
        days = rng.integers(10, 92) + 91 * np.arange(rng.integers(2 * longest, 4 * longest))
        terms = {"initial": rng.uniform(90, 112, 3).round(2).tolist(), "coupon": round(rng.uniform(0.015, 0.03), 4)}
        terms |= {
            "maturity": days[-1] / 365,
            "call_times": (days / 365).tolist(),
            "coupon_level": 0.7,
            "protection": 0.6,
        }
        held = {
            "underlying": [f"N{each}" for each in rng.permutation(names)[:3]],
            "quantity": -int(rng.integers(5, 50)) * 10**5,
        }
        rows.append(
            {"id": f"note {number + 1}", "product": "autocallable", "memory": True, **held, **terms, **settings}
        )
    return rows


def hedges(count: int, names: int = 6) -> list[dict]:
    """One in five is American."""
    rng, rows = np.random.default_rng(3), []
    for number in range(count):
        strike, maturity = int(rng.integers(65, 121)), float(rng.choice(_EXPIRIES[1:-1]))
        terms = {"type": "put" if strike < 103 else "call", "strike": strike, "maturity": maturity}
        held = {"underlying": f"N{rng.integers(names)}", "quantity": int(rng.integers(-30, 10)) * 100 or 100}
        rows.append({"id": f"hedge {number + 1}", **held, **terms, **({} if number % 5 else {"exercise": "american"})})
    return rows


def note_book(backend: gp.Backend, rounds: int) -> None:
    """At few paths the hedges and the host's work count for most, and at the default paths the notes do."""
    risk, listed = partial(gp.risk, market=market(), backend=backend), hedges(200)
    few, usual = notes(40, paths=_PATHS) + listed, notes(40) + listed
    net = {"sensitivities": True, "by_trade": False, "greeks": False}
    calls = {"value": partial(risk, few, greeks=False), "greeks": partial(risk, few), "net": partial(risk, few, **net)}
    at_few = interleaved(calls | {"tenfold": partial(risk, notes(400, paths=_PATHS) + listed, greeks=False)}, rounds)
    # These are long, and all their kernels and fits are by now remembered, so each runs once.
    at_usual = interleaved({"value": partial(risk, usual, greeks=False), "net": partial(risk, usual, **net)}, 0)
    at_usual = {name: timing._replace(warm=[timing.first]) for name, timing in at_usual.items()}
    rows = [
        ratio_row(f"{_PATHS:,} paths: Greeks by trade, against the value", at_few["greeks"], at_few["value"]),
        ratio_row(f"{_PATHS:,} paths: 10x the notes", at_few["tenfold"], at_few["value"]),
        ratio_row(f"{_PATHS:,} paths: net sensitivities, against the value", at_few["net"], at_few["value"]),
        ratio_row("default paths: net sensitivities, against the value", at_usual["net"], at_usual["value"]),
    ]
    print_table("A book of notes", HEADINGS, rows)
    if checkout := os.environ.get("BASELINE"):
        _against(checkout, few, at_few["greeks"])


def _against(checkout: str, book: list[dict], ours: Timing) -> None:
    call, given = [sys.executable, "-c", _BASELINE], json.dumps([book, market()])
    seconds, stderr, underlyings, by_trade = json.loads(
        subprocess.check_output(call, input=given, cwd=checkout, text=True)
    )
    report, sampled = ours.value, [each for each in ours.value.trades if each.stderr]
    own = [[each.stderr, *each.greeks_stderr["delta"], *each.greeks_stderr["vega"]] for each in sampled]
    price, delta, vega = (np.median(part) for part in np.split(np.divide(by_trade, own), [1, 4], axis=1))
    rows = {"seconds": seconds / ours.median, "a note's price's error": price, "a note's delta's error": delta}
    rows |= {"a note's vega's error": vega, "the net value's error": stderr / report.stderr}
    for name in _GREEKS:
        ratios = (
            underlyings[each][f"{name}_stderr"] / net[f"{name}_stderr"] for each, net in report.underlyings.items()
        )
        rows[f"a net {name}'s error"] = statistics.median(ratios)
    print_table(
        "The baseline's, over ours", ["median of", "ratio"], [[name, f"{each:.2f}x"] for name, each in rows.items()]
    )


def coverage(seeds: int = 200, backend: gp.Backend | None = None) -> dict[str, float]:
    """The share of a small book's 95% intervals that hold the truth, which is from each trade alone on many paths."""
    book = notes(8, 3, longest=1.0) + [row for row in hedges(12, 3) if row["maturity"] <= 1]
    risk = partial(gp.risk, market=market(3, _EXPIRIES[1:4]), backend=backend)

    def figures(**settings: object) -> np.ndarray:
        report = risk([row | settings if "coupon" in row else row for row in book])
        greeks = [(each[name], each[f"{name}_stderr"]) for name in _GREEKS for each in report.underlyings.values()]
        return np.array([(report.value, report.stderr), *greeks]).T

    # Giving the steps keeps a trade off the tile.
    truth, doubt = figures(paths=_COVERED_PATHS * seeds // 2, steps=96, seed=seeds)
    values, errors = np.array([figures(paths=_COVERED_PATHS, seed=seed) for seed in range(seeds)]).swapaxes(0, 1)
    is_covered = abs(values - truth) < 2.0 * np.hypot(errors, doubt)
    return dict(zip(("value", *_GREEKS), map(np.mean, np.split(is_covered, [1, 4, 7], axis=1)), strict=True))
