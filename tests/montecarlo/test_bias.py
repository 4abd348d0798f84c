"""The bias of a time grid is removed or sized, and that of an exercise rule is sized."""

import math

import numpy as np
import pytest

import gpupricer as gp
from bench import random_trades
from bench.accuracy import ASIAN, HESTON_BARRIER
from tests.truth import SIGMAS, assert_within_error

AMERICAN = {"type": "put", "strike": 40, "maturity": 1, "spot": 36, "vol": 0.2, "rate": 0.06, "exercise": "american"}
TWO = {"spot": [100, 95], "vol": 0.3, "rate": 0.05, "correlation": 0.5, "exercise": "american"}
# With their values on a lattice that follows the diagonal, extrapolated from 1,600 steps.
THIN = {
    "worst-of call": (TWO | {"product": "worst_of", "type": "call", "strike": 100, "maturity": 1}, 6.78831),
    "best-of put": (
        TWO | {"product": "best_of", "type": "put", "strike": 110, "maturity": 0.2, "vol": [0.2, 0.35]},
        10.07259,
    ),
}


def priced(trade, greeks=False, **settings):
    [result] = gp.price_book([trade | settings], greeks=greeks)
    assert result.error is None, result.error
    return result


def test_exact_steps_have_no_bias_and_formulas_none_to_report():
    european = AMERICAN | {"exercise": "european"}
    assert priced(european, paths=4096).bias == 0
    assert priced(european).bias is None


@pytest.mark.parametrize(
    ("trade", "settings"),
    [(ASIAN, {"steps": 8}), (ASIAN, {"steps": 16, "scheme": "riemann"}), (AMERICAN, {"steps": 20})],
    ids=["bridge", "riemann", "american"],
)
def test_a_given_grid_is_kept_and_its_bias_is_sized(trade, settings):
    result = priced(trade, paths=2**19, **settings)
    assert result.bias == pytest.approx(abs(result.price - priced(trade).price), rel=0.25, abs=SIGMAS * result.stderr)
    assert result.bias > 2 * result.stderr
    assert "time steps leave a bias of about" in result.warnings[0]


@pytest.mark.parametrize(("trade", "settings"), [(ASIAN, {"scheme": "riemann"}), (AMERICAN, {})], ids=["asian", "put"])
def test_the_default_grids_bias_is_taken_out(trade, settings):
    truth, result = priced(trade).price, priced(trade, paths=2**18, **settings)
    assert result.warnings == []
    assert result.bias < 3e-4 * truth
    assert_within_error(result, truth)


def test_a_heston_barrier_at_its_default_steps():
    result = priced(HESTON_BARRIER[0], paths=2**18)
    assert result.warnings == []
    assert_within_error(result, HESTON_BARRIER[1])


def test_a_target_is_for_the_whole_error():
    result = priced(ASIAN, scheme="riemann", target_error=5e-4)
    assert math.hypot(result.stderr, result.bias) <= 5e-4
    assert_within_error(result, 7.041077)
    assert "would not cut the bias" in priced(ASIAN, steps=2, target_error=5e-4).warnings[-1]


def test_a_corrected_price_does_not_depend_on_its_book():
    book = [ASIAN | {"strike": strike, "scheme": "riemann", "paths": 2**14} for strike in (90, 100, 170, 180)]
    together, alone = gp.price_book(book), map(priced, book)
    assert [(r.price, r.stderr, r.bias) for r in together] == [(r.price, r.stderr, r.bias) for r in alone]


def test_an_option_that_is_never_exercised_early_is_the_european_with_no_warning():
    result = priced(AMERICAN, type="call", paths=2**14)
    assert result.warnings == []
    assert result.price == pytest.approx(priced(AMERICAN, type="call", exercise="european").price, abs=1e-9)


@pytest.mark.parametrize("name", THIN)
def test_the_tree_follows_a_thin_region_of_exercise(name):
    result = priced(THIN[name][0])
    assert (result.method, result.warnings) == ("tree", [])
    assert result.price == pytest.approx(THIN[name][1], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", THIN)
def test_monte_carlo_follows_a_thin_region_of_exercise(name):
    trade, truth = THIN[name]
    result, by_tree = priced(trade, greeks=True, paths=2**18), priced(trade, greeks=True)
    assert result.bias < 0.01 * truth
    assert_within_error(result, truth)
    for greek, value in result.greeks.items():
        assert (abs(np.subtract(value, by_tree.greeks[greek])) < SIGMAS * np.array(result.greeks_stderr[greek])).all()


@pytest.mark.slow
def test_a_third_asset_that_never_leads_changes_nothing_on_a_ridge():
    trade, truth = THIN["best-of put"]
    result = priced(trade, spot=[100, 20, 95], vol=[0.2, 0.3, 0.35], paths=2**18)
    assert_within_error(result, truth)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in random_trades.KINDS if "Asians" not in kind])
def test_random_trades_are_right(kind):
    for number, trade in enumerate(random_trades.draw(kind, 4, seed=7)):
        result, truth = priced(trade, method="mc", seed=number, paths=2**16), random_trades.truth_of(trade)
        # Steps may leave a basis point of the spot. A rule fitted to Heston's heavy tails may lose 1% of the price.
        allowed, lost = (
            SIGMAS * result.stderr + truth.error + 0.01,
            0.01 * truth.price * (kind == "Heston early exercise"),
        )
        assert -allowed - lost <= result.price - truth.price <= allowed, (trade, result)
