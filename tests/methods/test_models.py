"""Heston, curves and the paths themselves."""

import math

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.models import market_of
from gpupricer.montecarlo.dynamics import quadratic_exponential
from tests.truth import SIGMAS, assert_within_error, black_scholes, call_greeks

HESTON = gp.Heston(spot=100, rate=0.03, dividend=0.01, v0=0.04, kappa=1.5, theta=0.09, xi=1.0, rho=-0.7)
CALL = gp.Vanilla(type="call", strike=105, maturity=2)


@pytest.mark.parametrize("xi", [0.0, 1e-9])
@pytest.mark.parametrize("kappa", [0.0, 3.0])
def test_heston_with_no_vol_of_vol_is_black_scholes(xi, kappa):
    model = HESTON.replace(xi=xi, kappa=kappa)
    variance = 0.09 - 0.05 * (-math.expm1(-2 * kappa) / (2 * kappa) if kappa else 1)
    truth = black_scholes("call", 100, 105, 2, math.sqrt(variance), 0.03, 0.01)
    assert gp.price(CALL, model).price == pytest.approx(truth, abs=1e-7)
    assert_within_error(gp.price(CALL, model, gp.MonteCarlo(steps=2, control_variate=False)), truth)


def test_heston_greeks_at_no_vol_of_vol():
    result = gp.price(CALL, HESTON.replace(xi=0, theta=0.04), greeks=True)
    assert result.greeks == pytest.approx(call_greeks(100, 105, 2, 0.2, 0.03, 0.01), rel=1e-6)


@pytest.mark.parametrize("changes", [{}, {"rho": 0.6}, {"rho": -1.0}, {"v0": 0.0}, {"theta": 0.0}], ids=str)
@pytest.mark.parametrize(
    "product", [CALL.replace(type="put"), gp.Digital(type="call", strike=95, maturity=0.5)], ids=["put", "digital"]
)
def test_the_scheme_against_the_fourier_formula(product, changes):
    model = HESTON.replace(**changes)
    assert_within_error(gp.price(product, model, gp.MonteCarlo(paths=2**17)), gp.price(product, model).price)


def test_heston_greeks_by_simulation():
    simulated, exact = (
        gp.price(CALL, HESTON, gp.MonteCarlo(paths=2**16), greeks=True),
        gp.price(CALL, HESTON, greeks=True),
    )
    for name, truth in exact.greeks.items():
        assert abs(simulated.greeks[name] - truth) < SIGMAS * simulated.greeks_stderr[name] + 0.003 * abs(truth), name


def test_the_spot_is_a_martingale_on_one_long_step():
    spots = gp.simulate(HESTON, [5.0], 2**20, steps=1, antithetic=False)
    assert abs(spots.mean() - 100 * math.exp(0.1)) < SIGMAS * spots.std() / 2**10
    with pytest.raises(gp.InputError, match="steps"):
        gp.simulate(HESTON.replace(rho=0.9, kappa=0.1), [2.5], 100, steps=1)


@pytest.mark.parametrize(
    "product",
    [
        gp.Asian(type="call", strike=100, maturity=1, fixings=12),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=85, barrier_type="down_out"),
    ],
    ids=["asian", "barrier"],
)
def test_no_lognormal_control_moves_a_heston_price(product):
    on, off = (gp.price(product, HESTON, gp.MonteCarlo(paths=2**17, control_variate=flag)) for flag in (True, False))
    assert_within_error(off, on.price)
    assert on.warnings == []


def test_simulated_paths_have_the_markets_law():
    vols = [gp.Curve([0.5, 2], [0.4, 0.25]), 0.2]
    market = gp.BlackScholes(
        spot=[100, 50], vol=vols, rate=gp.Curve([1, 2], [0.01, 0.03]), dividend=[0, 0.02], correlation=-0.6
    )
    spots = gp.simulate(market, [0, 0.25, 1.5], 200_001, antithetic=False, seed=4)
    assert spots.shape == (3, 2, 200_001)
    np.testing.assert_array_equal(spots[0, :, 0], [100, 50])
    forwards = np.array([100, 50]) * np.exp(0.035 - np.array([0, 0.03]))
    assert (abs(spots[2].mean(axis=1) - forwards) < SIGMAS * spots[2].std(axis=1) / np.sqrt(200_001)).all()
    assert np.log(spots[2]).var(axis=1) == pytest.approx([0.11, 0.06], rel=SIGMAS * np.sqrt(2 / 200_001))
    assert np.corrcoef(np.log(spots[1]))[0, 1] == pytest.approx(-0.6, abs=SIGMAS * 0.64 / np.sqrt(200_001))


def test_simulate_gives_the_paths_that_are_priced():
    market = gp.BlackScholes(spot=100, vol=0.2, rate=0.0)
    spots = gp.simulate(market, [0.5, 1.0], 5000, seed=9)
    result = gp.price(
        gp.Asian(type="call", strike=100, maturity=1, fixings=2),
        market,
        gp.MonteCarlo(paths=5000, seed=9, control_variate=False),
    )
    assert np.maximum(spots.mean(axis=0) - 100, 0).mean() == pytest.approx(result.price, rel=1e-12)
    np.testing.assert_allclose(spots[0, 0, ::2] * spots[0, 0, 1::2], 1e4 * math.exp(-0.02))


def test_two_asset_curves_by_formula_and_by_simulation():
    vols = [gp.Curve([0.5, 1], [0.5, 0.36]), gp.Curve([0.5, 1], [0.1, 0.3])]
    market, option = (
        gp.BlackScholes(spot=[100, 100], vol=vols, rate=0.02, correlation=0.9),
        gp.BestOf(type="put", strike=100, maturity=1),
    )
    assert_within_error(gp.price(option, market, "mc"), gp.price(option, market, "analytic").price)


def test_the_fourier_formula_where_its_terms_cancel():
    model, put = HESTON.replace(kappa=0.5, theta=0.04, rho=1), CALL.replace(type="put", maturity=1)
    assert_within_error(gp.price(put, model, gp.MonteCarlo(paths=2**17, steps=128)), gp.price(put, model).price)


@pytest.mark.parametrize(("xi", "is_left_out"), [(0.59, True), (0.8, False)])
def test_hestons_exponential_law_is_left_out_only_where_no_step_reaches_it(xi, is_left_out, monkeypatch):
    market = gp.Heston(spot=100, rate=0.02, v0=0.001, kappa=2, theta=0.06, xi=xi, rho=-0.6)
    assert quadratic_exponential.stays_quadratic(market_of(market).variances[0]) == is_left_out

    def price(leaves_out):
        monkeypatch.setattr(quadratic_exponential, "stays_quadratic", lambda model: leaves_out)
        return gp.price(
            gp.Vanilla(type="put", strike=90, maturity=1), market, gp.MonteCarlo(paths=4096, steps=50)
        ).price

    assert (price(True) == pytest.approx(price(False), rel=1e-10)) == is_left_out
