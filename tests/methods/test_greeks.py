import numpy as np
import pytest

import gpupricer as gp
from tests.truth import SIGMAS, call_greeks, exchange_greeks

MARKET = gp.BlackScholes(spot=100, vol=0.25, rate=0.05, dividend=0.02)
CALL = gp.Vanilla(type="call", strike=105, maturity=1.5)


def assert_greeks(result, expected, relative):
    for name, truth in expected.items():
        noise = SIGMAS * np.asarray((result.greeks_stderr or {}).get(name, 0))
        assert np.all(
            abs(np.subtract(result.greeks[name], truth)) <= noise + relative * np.abs(truth) + 1e-7 * result.price
        ), (name, result)


@pytest.mark.parametrize("scale", [1, 4e-5])
@pytest.mark.parametrize(
    ("method", "relative"),
    [
        ("analytic", 1e-6),
        ("tree", 1e-3),
        (gp.Quantization(points=2000), 5e-3),
        ("mc", 5e-4),
        (gp.MonteCarlo(dtype="float32", sampler="sobol"), 5e-4),
    ],
    ids=["analytic", "tree", "quantization", "mc", "float32"],
)
def test_every_method_against_black_scholes(method, relative, scale):
    result = gp.price(CALL.replace(strike=105 * scale), MARKET.replace(spot=100 * scale), method, greeks=True)
    assert_greeks(result, call_greeks(100 * scale, 105 * scale, 1.5, 0.25, 0.05, 0.02), relative)
    assert (result.greeks_stderr is None) == (result.method != "mc")


@pytest.mark.parametrize(("method", "relative"), [("mc", 5e-4), (gp.Tree(steps=200), 5e-3)], ids=["mc", "tree"])
def test_several_assets_against_margrabe(method, relative):
    market = gp.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], rate=0.04, correlation=0.4)
    result = gp.price(gp.Basket(type="call", strike=0, maturity=2, weights=[1, -1]), market, method, greeks=True)
    assert_greeks(result, exchange_greeks([100, 90], [0.3, 0.2], 0.4, 2), relative)


@pytest.mark.parametrize(
    "product",
    [
        gp.Digital(type="put", strike=95, maturity=0.5),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=99.5, barrier_type="down_out", rebate=1),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=125, barrier_type="up_out"),
        gp.Asian(type="call", strike=100, maturity=1),
        gp.Asian(type="put", strike_type="floating", maturity=1),
        gp.Asian(type="call", strike=100, maturity=1, average="geometric", fixings=6, past_fixings=[97, 104]),
        gp.Vanilla(type="put", strike=110, maturity=2, exercise="bermudan", exercise_times=3),
    ],
    ids=["digital", "near the barrier", "up-and-out", "asian", "floating", "seasoned", "bermudan"],
)
def test_simulation_against_formulas_and_the_pde(product):
    simulated = gp.price(product, MARKET, gp.MonteCarlo(paths=2**18), greeks=True)
    assert_greeks(simulated, gp.price(product, MARKET, greeks=True).greeks, 3e-3)
    assert simulated.price == gp.price(product, MARKET, gp.MonteCarlo(paths=2**18)).price
    assert simulated.fused


@pytest.mark.parametrize(
    "product",
    [
        gp.Barrier(type="put", strike=100, maturity=1, barrier=80, barrier_type="down_in"),
        gp.Asian(type="call", strike=100, maturity=1),
        gp.Vanilla(type="put", strike=100, maturity=1, exercise="american"),
    ],
    ids=["barrier", "asian", "american"],
)
def test_theta_satisfies_the_pricing_equation(product):
    result = gp.price(product, MARKET, greeks=True)
    greeks = result.greeks
    expected = 0.05 * result.price - 0.03 * 100 * greeks["delta"] - 0.5 * 0.25**2 * 100**2 * greeks["gamma"]
    assert greeks["theta"] == pytest.approx(expected, rel=3e-3)


def test_vega_next_to_zero_vol_is_one_sided():
    result = gp.price(CALL.replace(strike=100, maturity=1), MARKET.replace(vol=0, dividend=0.05), greeks=True)
    assert result.greeks["vega"] == pytest.approx(100 * np.exp(-0.05) / np.sqrt(2 * np.pi), rel=1e-6)


def test_settled_trades_have_greeks():
    assert gp.price(CALL.replace(strike=90, maturity=0), MARKET, greeks=True).greeks["delta"] == pytest.approx(1)
    fixed = gp.price(gp.Asian(type="call", strike=100, maturity=2, fixings=[], past_fixings=[110]), MARKET, greeks=True)
    assert fixed.greeks == pytest.approx(
        {"delta": 0, "gamma": 0, "vega": 0, "rho": -2 * fixed.price, "theta": 0.05 * fixed.price}
    )


def test_early_exercise_with_no_vol():
    market = gp.BlackScholes(spot=100, vol=0, rate=0.05, cash_dividends=gp.Curve([0.5], [5]))
    put = gp.Vanilla(type="put", strike=100, maturity=1, exercise="american")
    greeks = gp.price(put, market, gp.MonteCarlo(paths=2000, steps=10), greeks=True).greeks
    assert (greeks["delta"], greeks["gamma"]) == pytest.approx((-1, 0), abs=1e-5)
