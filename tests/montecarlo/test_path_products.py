"""Barriers and Asians, beyond the reference values."""

import math

import numpy as np
import pytest
from scipy import integrate

import gpupricer as gp
from tests.truth import assert_within_error, black_scholes

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.1)
ASIAN = gp.Asian(type="call", strike=100, maturity=1)
CURVES = gp.BlackScholes(
    spot=100, vol=gp.Curve([0.3, 1], [0.4, 0.3]), rate=gp.Curve([0.5, 1], [0.01, 0.06]), dividend=0.02
)


@pytest.mark.parametrize(("scheme", "order"), [("riemann", 1), ("trapezoid", 2), ("bridge", 2)])
def test_each_schemes_order_of_convergence(scheme, order):
    steps = np.array([2, 4, 8])
    results = [
        gp.price(ASIAN, MARKET, gp.MonteCarlo(paths=2**20, sampler="sobol", scheme=scheme, steps=n)) for n in steps
    ]
    errors = np.array([abs(result.price - 7.041077) for result in results])
    assert errors[-1] > 20 * results[-1].stderr
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.25)
    assert "bias" in results[0].warnings[0]


@pytest.mark.parametrize("scheme", ["riemann", "trapezoid", "bridge"])
@pytest.mark.parametrize("terms", [{}, {"strike": None, "strike_type": "floating"}], ids=["fixed", "floating"])
def test_the_control_does_not_move_the_price_even_on_a_coarse_grid(scheme, terms):
    method = gp.MonteCarlo(paths=2**18, sampler="sobol", scheme=scheme, steps=2)
    controlled, plain = (
        gp.price(ASIAN.replace(**terms), CURVES, method.replace(control_variate=on)) for on in (True, False)
    )
    assert_within_error(plain, controlled.price, 4 * controlled.stderr)


@pytest.mark.parametrize("type", ["call", "put", "forward"])
@pytest.mark.parametrize("terms", [{}, {"strike": None, "strike_type": "floating"}], ids=["fixed", "floating"])
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_the_pde_and_the_formula_honour_curves(type, terms, average):
    option = ASIAN.replace(type=type, average=average, **terms)
    exact = gp.price(option, CURVES)
    assert exact.method == {"arithmetic": "pde", "geometric": "analytic"}[average]
    assert_within_error(gp.price(option, CURVES, gp.MonteCarlo(paths=2**16)), exact.price)


@pytest.mark.parametrize("vol", [0.0, 1e-6, 0.002])
@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_the_pde_at_very_low_vol(vol, rate):
    mean = 100 * math.expm1(rate) / rate if rate else 100
    # At the money forward the average is all but normal, with this deviation.
    spread = (
        100
        * vol
        * math.sqrt(integrate.quad(lambda t: integrate.quad(lambda s: math.exp(rate * s), t, 1)[0] ** 2, 0, 1)[0])
    )
    result = gp.price(ASIAN.replace(strike=mean), MARKET.replace(vol=vol, rate=rate), "pde")
    assert result.price == pytest.approx(math.exp(-rate) * spread / math.sqrt(2 * math.pi), rel=1e-4, abs=1e-12)


def test_the_no_touch_probability():
    market = gp.BlackScholes(spot=1, vol=0.15, rate=0.015)
    option = gp.Barrier(type="put", strike=1, maturity=2, barrier=0.7, barrier_type="down_out")
    assert gp.no_touch_probability(option, market).price == pytest.approx(0.912698, abs=1e-6)
    weekly = option.replace(monitoring=104)
    assert_within_error(gp.no_touch_probability(weekly, market, "mc"), 0.922458)
    assert gp.no_touch_probability(weekly, market).price == pytest.approx(0.922458, abs=2e-6)
    assert gp.no_touch_probability(option.replace(barrier=1), market).price == 0


@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.3, 0.0), (-0.05, -0.07), (0.0, -0.02)], ids=["real", "imaginary", "no drift"]
)
def test_a_rebate_is_paid_at_the_hit(rate, dividend):
    distance, drift = math.log(0.85), rate - dividend - 0.02

    def discounted_density(t):
        return (
            math.exp(-rate * t - (distance - drift * t) ** 2 / (0.08 * t))
            * -distance
            / (0.2 * math.sqrt(2 * math.pi * t**3))
        )

    truth = integrate.quad(discounted_density, 0, 5, epsabs=1e-13)[0]
    option = gp.Barrier(type="put", strike=0, maturity=5, barrier=85, barrier_type="down_out", rebate=1)
    market = MARKET.replace(rate=rate, dividend=dividend)
    assert gp.price(option, market).price == pytest.approx(truth, abs=1e-11)
    assert_within_error(gp.price(option, market, "mc"), truth)


def test_today_counts_only_if_it_is_monitored_and_touching_is_a_hit():
    option = gp.Barrier(type="call", strike=100, maturity=1, barrier=100, barrier_type="down_out", rebate=3)
    assert gp.price(option, MARKET).price == gp.price(option.replace(monitoring=[0, 1]), MARKET).price == 3
    at_maturity = gp.price(option.replace(monitoring=[1], rebate=0), MARKET, gp.MonteCarlo(control_variate=False))
    assert_within_error(at_maturity, black_scholes("call", 100, 100, 1, 0.2, 0.1))


def test_paths_run_to_maturity_after_the_last_monitoring_date():
    option = gp.Barrier(type="call", strike=100, maturity=1, barrier=1000, barrier_type="down_in", monitoring=[0.1])
    assert_within_error(
        gp.price(option, MARKET, gp.MonteCarlo(control_variate=False)), black_scholes("call", 100, 100, 1, 0.2, 0.1)
    )


def test_a_cash_dividend_can_knock_out_and_comes_before_that_days_fixing():
    still = gp.BlackScholes(spot=100, vol=0, rate=0, cash_dividends=gp.Curve([0.5], [10]))
    barrier = gp.Barrier(type="call", strike=50, maturity=1, barrier=95, barrier_type="down_out", rebate=1)
    few = gp.MonteCarlo(paths=64)
    assert gp.price(barrier, still, few).price == pytest.approx(1)
    assert gp.price(ASIAN.replace(strike=0, fixings=[0.25, 0.5]), still, few).price == pytest.approx(95)
    assert gp.price(ASIAN.replace(strike=0), still, few).price == pytest.approx(95)
