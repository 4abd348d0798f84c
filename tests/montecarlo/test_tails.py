"""Prices that rest on rare paths: far strikes, and heavy tails."""

import math

import numpy as np
import pytest

import gpupricer as gp
from bench.accuracy import SOBOL_EUROPEANS, coverage
from tests.truth import SIGMAS, assert_within_error, black_scholes, call_greeks

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.03)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)
FAR = 100 * math.exp(0.01 + 5 * 0.2)
HESTON = gp.Heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
EXPLOSIVE = gp.Heston(spot=100, rate=0, v0=0.04, kappa=0.3, theta=0.04, xi=1, rho=0.8)


def test_a_call_five_deviations_out_and_its_greeks():
    result = gp.price(CALL.replace(strike=FAR), MARKET, gp.MonteCarlo(), greeks=True)
    assert result.warnings == []
    assert result.stderr < 0.01 * result.price
    assert_within_error(result, black_scholes("call", 100, FAR, 1, 0.2, 0.03))
    for name, truth in call_greeks(100, FAR, 1, 0.2, 0.03, 0.0).items():
        assert abs(result.greeks[name] - truth) < SIGMAS * result.greeks_stderr[name] < 0.05 * abs(truth)


@pytest.mark.parametrize(
    ("product", "market"),
    [
        (gp.Digital(type="put", strike=FAR, maturity=1), MARKET),
        (gp.Asian(type="call", strike=175, maturity=1, average="geometric", fixings=12), MARKET),
        (gp.Barrier(type="call", strike=100, maturity=1, barrier=60, barrier_type="down_in"), MARKET),
        (gp.WorstOf(type="call", strike=220, maturity=1), MARKET.replace(spot=[100, 100], correlation=0.3)),
        pytest.param(CALL.replace(type="put", strike=10), HESTON, marks=pytest.mark.slow),
    ],
    ids=["few fail to pay", "asian", "knock-in", "worst-of", "heston"],
)
def test_rare_outcomes_are_sampled_more_often(product, market):
    result = gp.price(product, market, gp.MonteCarlo())
    assert result.warnings == []
    assert result.stderr < 0.01 * result.price
    assert_within_error(result, gp.price(product, market).price)


def test_a_target_is_reached_with_the_tilt():
    result = gp.price(CALL.replace(strike=FAR), MARKET, gp.MonteCarlo(target_error=2e-8))
    assert result.stderr <= 2e-8
    assert result.paths < 2**20


def test_a_heavy_lognormal_tail_is_covered_over_seeds():
    trade = {"type": "call", "strike": 100, "maturity": 15, "spot": 100, "vol": 1.2, "rate": 0.02}
    covered = coverage(trade, black_scholes("call", 100, 100, 15, 1.2, 0.02), {}, 300, paths=4096)
    assert abs(covered - 0.95) <= 3.3 * np.sqrt(0.95 * 0.05 / 300)


def test_a_heston_call_whose_moments_explode_is_priced_by_parity():
    result = gp.price(CALL.replace(maturity=15), EXPLOSIVE, gp.MonteCarlo(paths=2**16))
    assert result.warnings == []
    assert_within_error(result, 22.134175)


@pytest.mark.parametrize(
    ("product", "market", "settings"),
    [
        (gp.Asian(type="call", strike=100, maturity=15, fixings=3), EXPLOSIVE, {}),
        (CALL.replace(maturity=15), MARKET.replace(vol=1.2), {"control_variate": False}),
    ],
    ids=["heston", "no controls"],
)
def test_a_tail_that_stays_is_named_from_the_models_moments(product, market, settings):
    assert "tail is so heavy" in gp.price(product, market, gp.MonteCarlo(paths=4096, **settings)).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", SOBOL_EUROPEANS)
def test_sobols_interval_covers_on_europeans(name):
    trade, seeds = SOBOL_EUROPEANS[name], 3000
    covered = coverage(trade, gp.price_book([trade])[0].price, {"sampler": "sobol"}, seeds, paths=2**14)
    assert abs(covered - 0.95) <= 3.3 * np.sqrt(0.95 * 0.05 / seeds)
