"""Derivatives by simulation, against formulas, grids and quadrature, within their own error bars."""

import random
from dataclasses import dataclass

import numpy as np
import pytest

import gpupricer as gp
from examples.autocallable import MARKET as THREE
from examples.autocallable import NOTE
from gpupricer.montecarlo.derivatives import pathwise, plan, route
from gpupricer.result import numbers_in
from tests.truth import SIGMAS, exchange_greeks

ALL = {"greeks": True, "sensitivities": True, "cross_gammas": True}
ONE = gp.BlackScholes(spot=100, vol=0.25, rate=0.04, dividend=0.01)
CURVES = ONE.replace(vol=gp.Curve([0.02, 0.5, 2], [0.3, 0.27, 0.25]), rate=gp.Curve([0.003, 1], [0.02, 0.03]))
CASH = ONE.replace(cash_dividends=gp.Curve([0.4, 0.9, 5], [3, 2, 1]))
TWO = gp.BlackScholes(spot=[100, 95], vol=[0.3, 0.2], rate=0.03, dividend=0.02, correlation=[[1, 0.4], [0.4, 1]])
HESTON = gp.Heston(spot=100, rate=0.03, v0=0.05, kappa=1.5, theta=0.06, xi=0.4, rho=-0.6)
TERMS = {"type": "call", "strike": 100, "maturity": 1}
CALL, DIGITAL = gp.Vanilla(**TERMS), gp.Digital(**TERMS)
DISCRETE = gp.Barrier(**TERMS, barrier=125, barrier_type="up_out", monitoring=12, rebate=1)
DOWN = gp.Barrier(type="put", strike=110, maturity=0.4, barrier=90, barrier_type="down_out", rebate=1)
FEW = gp.MonteCarlo(paths=2**17)


def assert_within_error_bars(found, truth, share=1e-3, widest=0.25):
    """`share` of a table's largest entry allows for the truth's own error. No error bar may be uselessly wide."""
    for table in filter(vars(truth).get, ALL):
        parts = [getattr(found, table), getattr(found, f"{table}_stderr"), getattr(truth, table)]
        for name in parts[2] if table != "cross_gammas" else [slice(None)]:
            values, errors, expected = (np.array(numbers_in(part[name])) for part in parts)
            slack = share * abs(expected).max() + 1e-6 * truth.price
            assert (abs(values - expected) <= SIGMAS * errors + slack).all(), (table, name, values, errors, expected)
            assert errors.max() <= widest * abs(expected).max() + 0.002 * truth.price, (table, name, errors, expected)


@pytest.mark.parametrize(
    ("product", "market", "settings"),
    [
        pytest.param(CALL, CURVES, {}, id="curves"),
        pytest.param(CALL, gp.Black76(spot=100, vol=0.3, rate=0.04), {"sampler": "sobol"}, id="future by sobol"),
        pytest.param(DIGITAL, CASH, {"dtype": "float32"}, id="cash dividends in float32"),
        pytest.param(DISCRETE, ONE, {}, id="discrete barrier"),
        pytest.param(DISCRETE.replace(monitoring="continuous"), ONE, {}, id="continuous barrier"),
        pytest.param(DOWN, CASH, {}, id="a dividend that crosses a barrier"),
        pytest.param(gp.Asian(**TERMS, average="geometric", fixings=[0, 0.5, 1]), ONE, {}, id="a fixing today"),
        pytest.param(gp.WorstOf(**TERMS), TWO, {"steps": 3}, id="two assets"),
        pytest.param(CALL.replace(type="put", strike=115), HESTON, {}, id="heston"),
        pytest.param(CALL, HESTON.replace(xi=1.0), {}, id="heston against feller", marks=pytest.mark.slow),
    ],
)
def test_every_table_against_a_formula_or_a_grid(product, market, settings):
    method = FEW.replace(**settings)
    found = gp.price(product, market, method, **ALL)
    assert_within_error_bars(
        found, gp.price(product, market, **ALL), share=0.01 if market.__class__ is gp.Heston else 1e-3
    )
    assert (found.price, found.stderr) == ((plain := gp.price(product, market, method)).price, plain.stderr)
    assert found.fused
    assert found.warnings == plain.warnings


@pytest.mark.parametrize("correlation", [0.99, 0.999, 0.9999])
def test_a_spread_that_bends_far_more_sharply_than_its_assets_move(correlation):
    market = gp.BlackScholes(spot=[100, 100], vol=0.3, rate=0.03, correlation=correlation)
    found = gp.price(gp.Basket(type="call", strike=0, maturity=0.5, weights=[1, -1]), market, FEW, greeks=True)
    truth = exchange_greeks([100, 100], [0.3, 0.3], correlation, 0.5)
    assert_within_error_bars(found, gp.Result(price=found.price, greeks=truth), share=1e-4, widest=1)
    assert found.greeks_stderr["gamma"][0] < 0.03 * truth["gamma"][0]


def test_more_steps_than_a_tape_holds():
    trade = gp.Asian(**TERMS, average="geometric", fixings=3000), ONE
    found = gp.price(*trade, gp.MonteCarlo(paths=2**13), sensitivities=True)
    assert_within_error_bars(found, gp.price(*trade, sensitivities=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_early_exercise_on_random_trades_near_the_boundary(seed):
    rng = random.Random(seed)
    maturity, vol = rng.uniform(0.1, 2), rng.uniform(0.15, 0.4)
    market = (CASH if seed % 3 == 0 else ONE).replace(vol=vol, rate=rng.uniform(0.02, 0.08))
    terms = {"strike": 100 * (1 + rng.uniform(0.2, 1) * vol * maturity**0.5), "maturity": maturity}
    put = gp.Vanilla(type="put", exercise="bermudan", exercise_times=rng.choice([4, 12, 50]), **terms)
    found = gp.price(put, market, gp.MonteCarlo(paths=2**18, sampler="sobol" if seed % 2 else "pseudo"), **ALL)
    assert_within_error_bars(found, gp.price(put, market, **ALL), share=0.01, widest=0.5)


class Counted(gp.Product):
    """Pays 1 if the spot is above 100 on both of two dates, by way of a count that ties."""

    def dates(self):
        return 2

    def start(self, xp, spots):
        return 0.0

    def step(self, xp, count, spots, time):
        return count + (spots[0] > 100)

    def payoff(self, xp, count, spots):
        return count >= 2


class Untraceable(Counted):
    def payoff(self, xp, count, spots):
        return np.heaviside(np.asarray(count) - 1.5, 0.0)


@pytest.mark.parametrize("product", [Counted, Untraceable])
def test_a_users_jump_needs_nothing_from_its_author(product):
    both = gp.Barrier(**TERMS | {"strike": 1e6}, barrier=100, barrier_type="down_in", monitoring=2, rebate=1)
    found = gp.price(product(maturity=1), ONE, FEW, **ALL)
    assert_within_error_bars(found, gp.price(both, ONE, **ALL), widest=1.0)
    assert any("from bumps" in text for text in found.warnings) == (product is Untraceable) == (not found.fused)


class ForwardStart(gp.Product):
    def start(self, xp, spots):
        return spots[0]

    def payoff(self, xp, first, spots):
        return xp.maximum(spots[0] - first, 0.0)


def test_a_product_that_reads_todays_spot_has_its_gamma():
    found = gp.price(ForwardStart(maturity=1), ONE, FEW, greeks=True)
    assert found.greeks["gamma"] == pytest.approx(0, abs=1e-8)
    assert found.greeks["delta"] == pytest.approx(found.price / 100, rel=0.02)


def test_the_autocallable_against_bumps():
    found = gp.price(NOTE, THREE, FEW, sensitivities=True)
    for field, bump in (("rate", 0.01), ("correlation", 0.1), ("dividend", 0.01)):
        down, up = (gp.price(NOTE, THREE.replace(**{field: getattr(THREE, field) + side})) for side in (-bump, bump))
        noise = np.hypot(found.sensitivities_stderr[field], up.stderr / (2 * bump))
        assert found.sensitivities[field] == pytest.approx((up.price - down.price) / (2 * bump), abs=SIGMAS * noise)


def test_a_large_matrix_has_the_entries_that_nudging_each_gives(monkeypatch):
    loadings = np.linspace(0.3, 0.8, 13)
    matrix = np.where(np.eye(13), 1.0, np.outer(loadings, loadings))
    market = gp.BlackScholes(spot=[100] * 13, vol=0.2, rate=0.03, correlation=matrix)
    trade = gp.Basket(**TERMS), market, gp.MonteCarlo(paths=2**13, control_variate=False)
    whole = gp.price(*trade, sensitivities=True).sensitivities["correlation"]
    monkeypatch.setattr(plan, "_MOST_NUDGED_PAIRS", 100)
    np.testing.assert_allclose(whole, gp.price(*trade, sensitivities=True).sensitivities["correlation"], atol=1e-6)
    assert np.triu(whole, 1).sum() > 1


@dataclass(frozen=True)
class CrampedGradient(pathwise.Gradient):
    tape_slots: int = 100


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_checkpoints_and_threads_change_nothing(sampler, monkeypatch):
    trade = DISCRETE.replace(monitoring=40), ONE, gp.MonteCarlo(paths=2**17, sampler=sampler)
    one, three = (gp.price(*trade, sensitivities=True, backend=gp.get_backend("numpy", threads=n)) for n in (1, 3))
    assert (one.sensitivities, one.sensitivities_stderr) == (three.sensitivities, three.sensitivities_stderr)
    monkeypatch.setattr(pathwise, "Gradient", CrampedGradient)
    assert gp.price(*trade, sensitivities=True).sensitivities == pytest.approx(one.sensitivities, rel=1e-9)


def test_float32s_rounding_is_in_the_error_bar_and_named():
    barrier = gp.Barrier(type="call", strike=1.1, maturity=0.25, barrier=1.2, barrier_type="up_out")
    market = gp.BlackScholes(spot=1.19999, vol=0.08, rate=0.03)
    found, truth = (gp.price(barrier, market, how, greeks=True) for how in (FEW.replace(dtype="float32"), "analytic"))
    assert abs(found.greeks["gamma"] - truth.greeks["gamma"]) < SIGMAS * found.greeks_stderr["gamma"]
    assert any(text.startswith("gamma") and "float32" in text for text in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["digital", "discrete barrier", "spread at correlation 0.99"])
def test_error_bars_cover(name):
    from bench.accuracy import WITH_GREEKS, greek_coverage

    # Four standard errors of a share over 200 seeds.
    assert min(greek_coverage(WITH_GREEKS[name], 200, 2**14)) > 0.95 - 4 * (0.95 * 0.05 / 200) ** 0.5


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_going_on_from_the_pilot_is_the_same_as_starting_again(sampler, monkeypatch):
    digital, market = gp.Digital(type="call", strike=100, maturity=1), gp.BlackScholes(spot=100, vol=0.2, rate=0.02)
    method, in_full, resumed = gp.MonteCarlo(paths=2**16, sampler=sampler), route._in_full, []
    usual = gp.price(digital, market, method, greeks=True)

    def from_the_start(executor, widths, progress):
        resumed.extend(width.pilot for width in widths.values())
        return in_full(executor, {each: width._replace(pilot=None) for each, width in widths.items()}, progress)

    monkeypatch.setattr(route, "_in_full", from_the_start)
    again = gp.price(digital, market, method, greeks=True)
    assert any(resumed)
    assert usual.greeks == pytest.approx(again.greeks, rel=1e-8)
    assert usual.greeks_stderr == pytest.approx(again.greeks_stderr, rel=1e-6)
