"""Every method against true values that came from elsewhere."""

import json
from pathlib import Path

import numpy as np
import pytest

import gpupricer as gp
from tests.truth import SIGMAS

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
PRICED = [case for case in CASES if "expected" in case]


def is_early(case):
    return "exercise" in case["trade"] and case["trade"]["exercise"] != "european"


def cases(chosen):
    return pytest.mark.parametrize("case", chosen, ids=[case["id"] for case in chosen])


def check(case, **settings):
    """Within sampling error and the bias that the method is documented to have."""
    [result] = gp.price_book([case["trade"] | settings])
    assert result.error is None
    spot, error = np.max(case["trade"]["spot"]), result.price - case["expected"]
    of_spot = {"analytic": 1e-10, "pde": 1e-7, "tree": 1e-5, "quantization": 2e-5, "mc": 5e-6}[result.method]
    below = above = spot * (2e-4 if result.method == "mc" and "v0" in case["trade"] else of_spot)
    if result.method in ("mc", "quantization") and is_early(case):
        below += 0.003 * case["expected"]
    noise = SIGMAS * (result.stderr or 0) + case["tolerance"]
    assert -below - noise <= error <= above + noise, result
    return result


@cases(PRICED)
def test_monte_carlo(case):
    settings = {"training_paths": 2**15} if is_early(case) else {}
    assert check(case, paths=2**15 if is_early(case) else 2**17, **settings).method in ("mc", "analytic")


@cases([case for case in PRICED if case["family"].endswith(("barrier", "asian", "digital", "seasoned"))])
@pytest.mark.parametrize("settings", [{"sampler": "sobol"}, {"dtype": "float32"}], ids=["sobol", "float32"])
def test_monte_carlo_variants(case, settings):
    assert check(case, paths=2**16, **settings).fused or case["family"] == "seasoned"


@cases(
    [
        case
        for case in PRICED
        if "steps" not in case["trade"]
        and not (is_early(case) and ("v0" in case["trade"] or np.size(case["trade"]["spot"]) > 2))
    ]
)
def test_auto(case):
    check(case)


@cases(
    [case for case in PRICED if case["trade"].get("exercise") == "bermudan" and np.size(case["trade"]["spot"]) == 1][
        ::2
    ]
)
@pytest.mark.parametrize("method", ["tree", "quantization"])
def test_grids(case, method):
    assert check(case, method=method).method == method


@cases([case for case in CASES if "refused" in case])
def test_refusals_name_the_field(case):
    [result] = gp.price_book([case["trade"]])
    assert result.price is None
    assert case["refused"] in result.error


@cases([case for case in CASES if "greeks" in case])
@pytest.mark.parametrize("settings", [{}, {"paths": 2**17}], ids=["auto", "mc"])
def test_greeks(case, settings):
    [result] = gp.price_book([case["trade"] | settings], greeks=True)
    for name, expected in case["greeks"].items():
        noise = SIGMAS * (result.greeks_stderr or {}).get(name, 0)
        assert abs(result.greeks[name] - expected) <= noise + abs(expected) * (0.01 if is_early(case) else 0.001), name
