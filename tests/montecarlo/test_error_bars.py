"""An error bar is a promise."""

import numpy as np
import pytest

import gpupricer as gp
from bench.accuracy import ASIAN, COVERED, REDUCTIONS, coverage
from tests.truth import SIGMAS, assert_within_error, black_scholes

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.05)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)


@pytest.mark.parametrize("reduction", REDUCTIONS)
@pytest.mark.parametrize("name", COVERED)
def test_the_95_percent_interval_covers_95_percent(name, reduction):
    seeds = 300
    covered = coverage(*COVERED[name], REDUCTIONS[reduction], seeds, paths=4096)
    assert abs(covered - 0.95) <= 3.3 * np.sqrt(0.95 * 0.05 / seeds)


def test_fitted_controls_add_no_bias_even_on_few_paths():
    trade, truth = COVERED["best-of call, 3 assets"]
    prices = [result.price for result in gp.price_book([trade | {"paths": 16, "seed": seed} for seed in range(1500)])]
    assert abs(np.mean(prices) - truth) < SIGMAS * np.std(prices) / np.sqrt(len(prices))


def test_what_the_control_and_sobol_gain_on_the_asian():
    plain, _, control, sobol = gp.price_book([ASIAN | settings | {"paths": 2**20} for settings in REDUCTIONS.values()])
    assert plain.variance_reduction == pytest.approx(1, abs=1e-3)
    assert control.variance_reduction == pytest.approx((plain.stderr / control.stderr) ** 2, rel=0.02)
    assert control.variance_reduction > 400
    assert (control.stderr / sobol.stderr) ** 2 > 20


def test_intervals_use_the_normal_or_students_t():
    pseudo, sobol = (gp.price(CALL, MARKET, gp.MonteCarlo(paths=4096, sampler=name)) for name in ("pseudo", "sobol"))
    assert (pseudo.confidence_interval(0.90)[1] - pseudo.price) / pseudo.stderr == pytest.approx(1.644854)
    assert (sobol.ci_high - sobol.price) / sobol.stderr == pytest.approx(2.131450)
    assert gp.price(CALL, MARKET).confidence_interval() is None
    with pytest.raises(gp.InputError, match="confidence"):
        pseudo.confidence_interval(95)


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_a_target_error_is_reached_without_much_waste(sampler):
    target = 0.002 if sampler == "pseudo" else 0.0001
    result = gp.price(CALL, MARKET, gp.MonteCarlo(target_error=target, sampler=sampler))
    assert target / 4 < result.stderr <= target
    assert result.warnings == []
    assert_within_error(result, black_scholes("call", 100, 100, 1, 0.2, 0.05))


def test_a_cap_that_comes_first_is_reported():
    result = gp.price(CALL, MARKET, gp.MonteCarlo(target_error=1e-6, paths=50_000))
    assert result.paths == 50_000
    assert "target_error" in result.warnings[0]


def test_a_target_is_not_met_by_seeing_nothing():
    result = gp.price(gp.Digital(type="call", strike=240, maturity=1), MARKET, gp.MonteCarlo(target_error=1e-3))
    assert result.price > 0


@pytest.mark.parametrize(
    "product",
    [
        CALL.replace(strike=400),
        CALL.replace(strike=210),
        gp.Digital(type="put", strike=215, maturity=1),
        gp.Barrier(type="call", strike=100, maturity=1, barrier=30, barrier_type="down_out", monitoring=4),
    ],
    ids=["none pay", "few pay", "few fail to pay", "none differ from the control"],
)
def test_too_few_paths_are_never_passed_over_in_silence(product):
    """A run this short is not tilted."""
    assert "error bar" in gp.price(product, MARKET, gp.MonteCarlo(paths=8000)).warnings[0]


def test_a_tiny_spread_on_a_huge_price_does_not_cancel():
    forward, settings = gp.Vanilla(type="forward", strike=0, maturity=1), gp.MonteCarlo(paths=2**16, antithetic=False)
    result = gp.price(forward, gp.BlackScholes(spot=1e7, vol=1e-9, rate=0), settings)
    assert result.stderr == pytest.approx(1e7 * 1e-9 / 2**8, rel=0.02)


def test_progress_rises_to_1():
    shares = []
    gp.price(
        CALL.replace(type="put", exercise="bermudan", exercise_times=5),
        MARKET,
        gp.MonteCarlo(paths=9999),
        progress=shares.append,
    )
    assert len(shares) > 5
    assert shares == sorted(shares)
    assert shares[-1] == 1
