"""Longstaff-Schwartz, its dual, and Bermudans with few dates."""

import math

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.montecarlo.exercise import regression
from tests.truth import SIGMAS, assert_within_error

UNIT = gp.BlackScholes(spot=1, vol=0.2, rate=0.02)
THREE_DATES = gp.Vanilla(type="put", strike=1, maturity=5, exercise="bermudan", exercise_times=[1, 3, 5])
PUT = gp.Vanilla(type="put", strike=40, maturity=1, exercise="bermudan", exercise_times=50)
MARKET = gp.BlackScholes(spot=36, vol=0.2, rate=0.06)


def test_thresholds_closed_form_and_simulation_on_them():
    exact = gp.price(THREE_DATES, UNIT)
    assert (exact.method, exact.price) == ("analytic", pytest.approx(0.13214018256, abs=1e-10))
    assert exact.details.boundary == pytest.approx((0.7431827, 0.8023864), abs=1e-7)
    simulated = gp.price(THREE_DATES, UNIT, gp.MonteCarlo(thresholds=exact.details.boundary))
    assert_within_error(simulated, exact.price)
    assert simulated.details.boundary == pytest.approx(exact.details.boundary, abs=1e-6)
    assert gp.switch_option(THREE_DATES, UNIT).price == pytest.approx(0.1321402 - 0.1250583, abs=1e-7)


@pytest.mark.parametrize(("rate", "dividend"), [(0.02, 0.06), (0.02, 0.0), (-0.02, 0.0), (-0.01, 0.03)])
def test_the_few_date_call_against_the_tree(rate, dividend):
    call, market = THREE_DATES.replace(type="call", strike=0.9), UNIT.replace(rate=rate, dividend=dividend)
    assert gp.price(call, market, "analytic").price == pytest.approx(gp.price(call, market, "tree").price, abs=2e-6)


def test_the_plain_regression_has_its_known_limit():
    def cubic(xp, spots):
        return [1.0, spots[0, :], spots[0, :] ** 2, spots[0, :] ** 3]

    method = gp.MonteCarlo(paths=4096, training_paths=2**21, basis=cubic, regress_on="value", in_the_money_only=False)
    rule, spots = gp.price(THREE_DATES, UNIT, method).details, np.linspace(0.7, 1.4, 8)
    limit = math.exp(-0.04) * np.polyval([-0.2617, 1.3080, -2.2236, 1.3042], spots)
    np.testing.assert_allclose(np.polyval(rule.coefficients[0, ::-1], spots), rule.continuation(0, spots))
    # The limit is for the true year-3 value. Here that is itself a fitted cubic, which moves the fit a little.
    np.testing.assert_allclose(rule.continuation(0, spots), limit, atol=0.006)
    assert (rule.residual_variance > 0).all()


@pytest.mark.parametrize(
    "settings", [{}, {"degree": 4}, {"regress_on": "cash_flow"}, {"in_the_money_only": False}], ids=str
)
def test_the_fifty_date_put(settings):
    result = gp.price(PUT, MARKET, gp.MonteCarlo(paths=2**18, **settings))
    assert -0.002 - SIGMAS * result.stderr < result.price - 4.47781111 < SIGMAS * result.stderr
    assert result.details.boundary[-1] > result.details.boundary[10] > 32
    # Only the default rule's loss has a known size.
    assert ["lower bound" in warning for warning in result.warnings] == [True] * len(settings)
    assert result.bias == 0 if settings else 0 < result.bias < 0.002


def _random_bermudan(seed):
    """Vols go down to 0 and rates below it. Every third has cash dividends, and every third jumps."""
    rng = np.random.default_rng(seed)
    vol, maturity = rng.choice([0.0, 0.002, 0.1, 0.3, 1.2], p=[0.1, 0.1, 0.3, 0.3, 0.2]), rng.uniform(0.1, 5)
    terms = {"type": ("put", "call")[seed % 2], "strike": rng.uniform(80, 125), "maturity": maturity}
    market = {"spot": 100, "vol": vol, "rate": rng.uniform(-0.04, 0.1), "dividend": rng.uniform(-0.04, 0.1)}
    cash = {"cash_dividends": {"times": [0.3 * maturity, 0.7 * maturity], "values": rng.uniform(0.5, 6, 2).tolist()}}
    jumps = {"model": "merton", "jump_intensity": rng.uniform(0.1, 2), "jump_mean": -0.1, "jump_vol": 0.15}
    return terms | market | ({}, cash, jumps)[seed % 3] | {"exercise": "bermudan", "exercise_times": 10}


@pytest.mark.parametrize("step", [pytest.param(3, id="lognormal"), pytest.param(1, id="all", marks=pytest.mark.slow)])
def test_a_rule_followed_by_its_ranges_is_as_good_as_its_regression(step):
    """Naming the default degree gives the same fit, and paths that value it on every date.

    The ranges miss a fit's slivers, which changes what a few of those same paths do.
    """
    seeds = range(0, 120, step)
    book = [_random_bermudan(seed) | {"method": "mc", "paths": 8192, "control_variate": False} for seed in seeds]
    named = [trade | {"degree": 3 if seed % 3 else 2} for seed, trade in zip(seeds, book, strict=True)]
    pairs = zip(gp.price_book(book), gp.price_book(named), strict=True)
    gains = np.array([(ranged.price - valued.price) / (valued.stderr + 1e-9) for ranged, valued in pairs])
    assert abs(gains).max() < 1
    assert gains.mean() > -SIGMAS * gains.std() / math.sqrt(len(gains))


def test_a_put_at_negative_rates_is_exercised_between_two_boundaries():
    put, market = (
        PUT.replace(maturity=4, exercise_times=16),
        MARKET.replace(spot=22, vol=0.1, rate=-0.03, dividend=-0.06),
    )
    result, truth = gp.price(put, market, gp.MonteCarlo(paths=2**16)), gp.price(put, market, "pde").price
    assert -result.bias - SIGMAS * result.stderr < result.price - truth < SIGMAS * result.stderr
    european = gp.price(put.replace(exercise="european", exercise_times=None), market).price
    assert truth - european > 100 * result.stderr


def test_a_loose_target_is_met_by_more_paths_and_no_dual_bound(monkeypatch):
    guess = gp.price(PUT, MARKET, gp.MonteCarlo(paths=2**14, training_paths=2**12)).bias
    monkeypatch.setattr("gpupricer.montecarlo.batch.duality_gap", pytest.fail)
    result = gp.price(PUT, MARKET, gp.MonteCarlo(target_error=guess / 0.8, training_paths=2**12))
    assert result.warnings == []
    assert 0.7 * guess / 0.8 < result.bias < math.hypot(result.stderr, result.bias) <= guess / 0.8


def test_a_guessed_loss_is_measured_where_the_paths_allowed_cannot_make_up_for_it():
    option = gp.BestOf(type="call", strike=100, maturity=3, exercise="bermudan", exercise_times=9)
    market = gp.BlackScholes(spot=[100, 100], vol=0.2, rate=0.05, dividend=0.1, correlation=0)
    method = gp.MonteCarlo(paths=2**15, training_paths=2**16)
    target = gp.price(option, market, method).bias / 0.9
    result = gp.price(option, market, method.replace(target_error=target))
    assert result.warnings == []
    assert math.hypot(result.stderr, result.bias) <= target


def test_a_negative_strike_has_no_boundary_to_show():
    option = gp.Basket(type="put", weights=[-1], strike=-36, maturity=1, exercise="bermudan", exercise_times=4)
    assert gp.price(option, MARKET.replace(dividend=0.1), gp.MonteCarlo(paths=4096)).details.boundary == [None] * 3


def test_a_rule_fitted_to_few_paths_is_still_a_lower_bound():
    trade = dict(PUT.replace(exercise_times=10)) | {
        "spot": 36,
        "vol": 0.2,
        "rate": 0.06,
        "training_paths": 32,
        "paths": 2048,
    }
    prices = [result.price for result in gp.price_book([trade | {"seed": seed} for seed in range(100)])]
    assert np.mean(prices) + SIGMAS * np.std(prices) / 10 < gp.price(PUT.replace(exercise_times=10), MARKET).price


@pytest.mark.parametrize(("assets", "truth"), [(2, 13.90182), (3, 18.6902)])
def test_the_bounds_bracket_the_max_call(assets, truth):
    option = gp.BestOf(type="call", strike=100, maturity=3, exercise="bermudan", exercise_times=9)
    market = gp.BlackScholes(spot=[100] * assets, vol=0.2, rate=0.05, dividend=0.1, correlation=0)
    result = gp.price(option, market, gp.MonteCarlo(upper_bound=True, outer_paths=256))
    assert result.price - SIGMAS * result.stderr < truth < result.upper_bound + SIGMAS * result.upper_stderr
    assert 0 < result.upper_bound / result.price - 1 < 0.003


def test_the_upper_bound_holds_for_a_bad_rule():
    result = gp.price(THREE_DATES, UNIT, gp.MonteCarlo(thresholds=[0.95, 0.5], upper_bound=True, outer_paths=4096))
    assert result.price + 20 * result.stderr < 0.1321402 < result.upper_bound + SIGMAS * result.upper_stderr
    assert result.upper_bound < 0.14


def test_a_ladder_is_regressed_as_one_batch_with_the_bits_of_each_alone(monkeypatch):
    batches, solve = [], regression.batched_lstsq
    monkeypatch.setattr(
        regression, "batched_lstsq", lambda xp, gram, *rest: batches.append(len(gram)) or solve(xp, gram, *rest)
    )
    book = [
        dict(PUT.replace(strike=strike, exercise_times=4)) | dict(MARKET) | {"paths": 5000} for strike in (36, 38, 40)
    ]
    together = gp.price_book(book)
    assert batches == [3, 3, 3]
    assert [result.price for result in together] == [gp.price_book([trade])[0].price for trade in book]


def test_exercise_today():
    deep = MARKET.replace(spot=20)
    for option in (PUT.replace(exercise="american", exercise_times=None), PUT.replace(exercise_times=[0, 0.5])):
        result = gp.price(option, deep, gp.MonteCarlo(paths=2000, steps=4, upper_bound=True), greeks=True)
        assert (result.price, result.upper_bound, result.greeks["delta"]) == pytest.approx((20, 20, -1))
    assert gp.price(PUT.replace(exercise_times=[0.5]), deep, gp.MonteCarlo(paths=2000)).price < 19


@pytest.mark.parametrize("option", [gp.WorstOf, gp.BestOf, gp.Basket])
@pytest.mark.parametrize("type", ["call", "put"])
def test_unlike_assets_against_the_tree(option, type):
    market = gp.BlackScholes(spot=[105, 92], vol=[0.15, 0.4], rate=0.06, dividend=[0.09, 0.03], correlation=0.35)
    product = option(type=type, strike=98, maturity=2, exercise="bermudan", exercise_times=8)
    result, tree = (
        gp.price(product, market, gp.MonteCarlo(paths=2**19, training_paths=2**17)),
        gp.price(product, market, "tree"),
    )
    assert -0.003 * tree.price - SIGMAS * result.stderr < result.price - tree.price < SIGMAS * result.stderr


@pytest.mark.parametrize("seed", range(3))
def test_a_boundary_is_given_only_where_training_paths_reach_it(seed):
    put = gp.Vanilla(type="put", strike=100, maturity=0.5, exercise="bermudan", exercise_times=50)
    market = gp.BlackScholes(spot=100, vol=0.3, rate=0.04)
    boundary = gp.price(put, market, gp.MonteCarlo(paths=1024, training_paths=2**19, seed=seed)).details.boundary
    assert boundary[:6] == [None] * 6
    # The true boundary rises from 74.5, and the gain from exercise is under a cent within 1 of it.
    assert min(boundary[9:]) > 74.5
