"""500 random trades over desk ranges, against converged values from other solvers (see tests/data/README.md)."""

import json
from pathlib import Path

import pytest

import gpupricer as gp

CASES = json.loads((Path(__file__).parents[2] / "data" / "desk_truth.json").read_text())
# What counts as nothing, for a spot of 100, per unit of a trade's size.
FLOORS = {"delta": 2e-6, "gamma": 2e-7, "vega": 2e-5, "rho": 2e-5, "theta": 2e-5}


def size_of(trade):
    return 1 if trade["product"] == "digital" else trade["spot"]


@pytest.mark.parametrize("family", sorted({case["kind"].split("_")[0] for case in CASES}))
def test_prices_and_greeks_are_right_and_seldom_warned_of(family):
    cases = [case for case in CASES if case["kind"].startswith(family)]
    results = gp.price_book([case["trade"] for case in cases], greeks=True, method="pde")
    # Gamma jumps at an American's boundary, so there the estimate of a Greek's error is cautious.
    warned = [
        (case["kind"], result.warnings[0]) for case, result in zip(cases, results, strict=True) if result.warnings
    ]
    assert len(warned) <= 0.01 * len(CASES)
    assert all(kind.startswith("american") and "near" in kind and "the price" not in text for kind, text in warned)
    for case, result in zip(cases, results, strict=True):
        size, unsure = size_of(case["trade"]), case["error"]
        assert abs(result.price - case["price"]) <= 1e-5 * size, case
        stated = result.details.error if result.method == "pde" else 0.0  # One that cannot pay is settled.
        assert abs(result.price - case["price"]) <= stated + unsure["price"] + 1e-6 * size, case
        for name, truth in case["greeks"].items():
            assert abs(result.greeks[name] - truth) <= 0.01 * abs(truth) + FLOORS[name] * size, (name, case)


def test_a_coarse_grid_that_is_wrong_says_so():
    results = gp.price_book([case["trade"] for case in CASES], method="pde", points=24, steps=4)
    wrong = [
        result
        for case, result in zip(CASES, results, strict=True)
        if abs(result.price - case["price"]) > 3e-5 * size_of(case["trade"])
    ]
    assert len(wrong) > 50
    assert sum("has not settled" in "".join(result.warnings) for result in wrong) >= 0.95 * len(wrong)


def test_a_price_depends_on_neither_its_book_nor_threads_nor_greeks():
    book = [case["trade"] for case in CASES[:120]]
    together = gp.price_book(book, greeks=True, method="pde", backend=gp.get_backend("numpy", threads=3))
    for trade, result in list(zip(book, together, strict=True))[::3]:
        [alone], [bare] = (gp.price_book([trade], greeks=greeks, method="pde") for greeks in (True, False))
        assert (alone.price, alone.greeks, bare.price) == (result.price, result.greeks, result.price)
