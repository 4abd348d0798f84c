"""A desk's book on one market: its risk and its ladder, beside QuantLib and beside an earlier release.

DESK_BOOK and DESK_MARKET may name files to use instead of the made-up ones. BASELINE may name a checkout to time.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from typing import Any

import numpy as np

import gpupricer as gp
from bench.measures import HEADINGS, ratio_row, side_by_side
from bench.peers import quantlib_desk
from bench.timing import Timing, interleaved, print_table
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.valuation import read_market, rows_of

_LADDER = {"spot": "-15%:15%:7", "vol": "-0.05:0.05:5"}
# Each kind of trade, and how many of them there are in 200.
_KINDS = [
    ({}, 90),
    ({"exercise": "american"}, 50),
    ({"exercise": "bermudan", "exercise_times": 12}, 10),
    ({"product": "barrier", "barrier_type": "down_in"}, 14),
    ({"product": "barrier", "barrier_type": "down_out", "monitoring": 52}, 10),
    ({"product": "asian", "fixings": 12}, 14),
    ({"product": "basket"}, 6),
    ({"product": "worst_of"}, 6),
]
_BASELINE = """
import json, sys, time, gpupricer as gp
book, backend = json.load(sys.stdin), gp.get_backend("numpy", threads=1)
for greeks in (False, False, True):
    started = time.perf_counter()
    assert not any(result.error for result in gp.price_book(book, backend=backend, greeks=greeks))
    print(time.perf_counter() - started)
"""


def _made_up() -> tuple[list[dict[str, Any]], dict[str, dict[str, Any]]]:
    rng, market, book = np.random.default_rng(0), {}, []
    for number in range(10):
        spot = float(rng.uniform(30, 300))
        paid = (
            {"cash_dividends": {"times": [0.3, 0.8], "values": [spot / 100] * 2}} if number < 4 else {"dividend": 0.015}
        )
        market[f"U{number}"] = {
            "spot": spot,
            "vol": rng.uniform(0.17, 0.45),
            "rate": 0.035,
            "correlation": 0.45,
            **paid,
        }
    for terms in (terms for terms, count in _KINDS for _ in range(count)):
        product = terms.get("product", "vanilla")
        names = rng.choice(list(market), 3 if product in ("basket", "worst_of") else 1, replace=False).tolist()
        level = float((np.min if product == "worst_of" else np.mean)([market[name]["spot"] for name in names]))
        trade = {"underlying": names, "quantity": 50 * int(rng.choice([-20, -5, 2, 10, 20])), "product": product}
        trade |= {"type": rng.choice(["call", "put"]), "maturity": rng.choice([0.25, 0.5, 0.75, 1, 1.5, 2])}
        trade |= {"strike": level * rng.uniform(0.85, 1.15)} | (
            {"barrier": 0.72 * level} if product == "barrier" else {}
        )
        book.append(trade | terms)
    return book, market


def _quantlib(trades: list[dict[str, Any]], results: list[gp.Result]) -> float:
    """Its seconds, with those of a simulation scaled to the paths that would give our standard error."""
    seconds = 0.0
    for trade, result in zip(trades, results, strict=True):
        started = time.perf_counter()
        option = quantlib_desk.option_for(trade)
        price = option.NPV()
        own, is_simulated = time.perf_counter() - started, trade["product"] == "worst_of"
        # A price that our control makes all but exact is asked of the peer only to 1e-5 of the spot.
        seconds += own * (
            (option.errorEstimate() / max(result.stderr, 1e-5 * trade["strike"])) ** 2 if is_simulated else 1
        )
        assert abs(price - result.price) < 0.02 * trade["strike"], (trade, price, result)
    return seconds


def desk(backend: gp.Backend, rounds: int) -> None:
    book, market = (os.environ["DESK_BOOK"], os.environ["DESK_MARKET"]) if "DESK_BOOK" in os.environ else _made_up()
    options = ReadOptions()
    joined = [dict(row.fields) for row in rows_of(book, options, {}, read_market(market, options))]
    value, risk = (partial(gp.risk, book, market=market, backend=backend, greeks=flag) for flag in (False, True))
    ours = interleaved({"value": value, "risk": risk, "ladder": partial(value, shocks=_LADDER)}, rounds)
    rows = [
        ratio_row("net Greeks, against the value", ours["risk"], ours["value"]),
        ratio_row("a 7 x 5 ladder, against the value", ours["ladder"], ours["value"]),
    ]
    theirs = [_quantlib(joined, ours["value"].value.trades) for _ in range(rounds)]
    rows.append(ratio_row("the value: a QuantLib loop", Timing(None, 0, theirs), ours["value"]))
    if checkout := os.environ.get("BASELINE"):
        plain = [{name: cell for name, cell in row.items() if name not in ("underlying", "quantity")} for row in joined]
        call = [sys.executable, "-c", _BASELINE]
        _, *times = map(float, subprocess.check_output(call, input=json.dumps(plain), cwd=checkout, text=True).split())
        for name, seconds, key in zip(("value", "value and Greeks"), times, ("value", "risk"), strict=True):
            rows.append(ratio_row(f"the {name}: the baseline, once", Timing(None, 0, [seconds] * rounds), ours[key]))

    tenfold = [row | {"strike": row["strike"] * (1 + copy / 1000)} for copy in range(10) for row in joined]
    sized = (partial(gp.risk, each, backend=backend, greeks=False) for each in (tenfold, joined))
    rows.append(side_by_side("10x the trades", *sized, rounds))
    spots = (
        partial(gp.risk, joined[::5], backend=backend, greeks=False, shocks={"spot": f"-9%:9%:{n}"}) for n in (80, 8)
    )
    rows.append(side_by_side("10x the scenarios", *spots, rounds))
    print_table("A desk's book", HEADINGS, rows)
