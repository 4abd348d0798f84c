"""Autocallables, touches, double barriers, seasoned Asians and several Heston assets, against independent values."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import gpupricer as gp
from tests.truth import SIGMAS, assert_within_error, black_scholes

ONE = gp.BlackScholes(spot=100, vol=0.25, rate=0.04, dividend=0.01)
HESTON = gp.Heston(spot=100, rate=0.04, v0=0.05, kappa=2, theta=0.06, xi=0.4, rho=-0.6)
QUICK = gp.MonteCarlo(paths=2**17)
GUARDED = Path(__file__).parents[2] / "examples" / "guarded_average.py"


def textbook_note(note, spots, vols, correlation, rng, paths=200_000):
    """On monthly steps, with quarterly calls and monthly tests of the protection, at a rate of 3%."""
    root = np.linalg.cholesky(np.where(np.eye(len(spots)), 1, correlation))
    levels, paid = np.tile(spots / note.initial, (paths, 1)), np.zeros(paths)
    alive, knocked, owed = np.ones(paths, bool), np.full(paths, note.knocked_in), np.full(paths, note.missed_coupons)
    for month in range(1, 13):
        levels = levels * np.exp((0.03 - vols**2 / 2) / 12 + vols * (rng.normal(size=levels.shape) @ root.T) / 12**0.5)
        worst, discount = levels.min(axis=1), math.exp(-0.03 * month / 12)
        knocked |= worst <= note.protection
        if month % 3 == 0:
            pays, called = worst >= note.coupon_level, worst >= note.call_level[month // 3 - 1]
            paid += alive * discount * (pays * note.coupon * (1 + owed) + called)
            owed, alive = np.where(pays, 0, owed + 1) * note.memory, alive & ~called
    paid += alive * discount * np.where(knocked, np.minimum(worst, 1), 1)
    return paid.mean(), paid.std() / paths**0.5


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_random_autocallables(seed):
    rng = np.random.default_rng(seed)
    spots, vols, correlation = rng.uniform(85, 110, 1 + seed % 3), rng.uniform(0.15, 0.45, 1 + seed % 3), rng.random()
    note = gp.Autocallable(
        maturity=1,
        initial=100,
        call_times=4,
        call_level=rng.uniform(0.9, 1.1, 4),
        coupon=0.03,
        coupon_level=rng.uniform(0.7, 1),
        memory=seed % 2 == 0,
        missed_coupons=2 * (seed % 4 == 0),
        protection=rng.uniform(0.6, 0.8),
        knock_in_times=12,
        knocked_in=seed == 5,
    )
    result = gp.price(note, gp.BlackScholes(spot=spots, vol=vols, rate=0.03, correlation=correlation), QUICK)
    truth, stderr = textbook_note(note, spots, vols, correlation, rng)
    assert abs(result.price - truth) < SIGMAS * math.hypot(result.stderr, stderr)


@pytest.mark.slow
def test_a_note_with_one_date_has_the_greeks_of_its_digitals_and_put():
    note = gp.Autocallable(maturity=1, initial=100, call_times=1, coupon=0.1, protection=0.7)
    low = {"type": "put", "strike": 70, "maturity": 1}
    legs = [
        (0.1, gp.Digital(type="call", strike=100, maturity=1)),
        (-0.3, gp.Digital(**low)),
        (-0.01, gp.Vanilla(**low)),
    ]
    result = gp.price(note, ONE, greeks=True)
    for name in ("delta", "gamma", "vega"):
        truth = sum(units * gp.price(leg, ONE, greeks=True).greeks[name] for units, leg in legs)
        assert abs(result.greeks[name] - truth) < SIGMAS * result.greeks_stderr[name], name


def test_a_no_touch_follows_from_the_reflection_principle():
    drift, level = 0.03 - 0.25**2 / 2, math.log(0.8)
    missed = ndtr((drift - level) / 0.25) - math.exp(2 * drift * level / 0.25**2) * ndtr((drift + level) / 0.25)
    for kind, chance in (("down_out", missed), ("down_in", 1 - missed)):
        result = gp.price(gp.Touch(maturity=1, barrier=80, barrier_type=kind), ONE)
        assert result.price == pytest.approx(math.exp(-0.04) * chance, abs=1e-10)


@pytest.mark.parametrize(("barrier", "vol", "truth"), [([50, 150], 0.25, 6.1644), ([80, 120], 0.25, 2.6387)])
def test_haugs_double_knock_out_calls(barrier, vol, truth):
    option = gp.Barrier(type="call", strike=100, maturity=0.25, barrier=barrier, barrier_type="double_out")
    assert gp.price(option, gp.BlackScholes(spot=100, vol=vol, rate=0.1)).price == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_three_methods_agree_on_random_double_barriers_and_touches(seed):
    rng = np.random.default_rng(seed)
    terms = {"maturity": rng.uniform(0.1, 2), "barrier": [rng.uniform(60, 92), rng.uniform(108, 160)]}
    terms["barrier_type"] = ("double_out", "double_in")[seed % 2]
    if seed % 3:
        product = gp.Barrier(type=("call", "put")[seed // 6], strike=rng.uniform(90, 110), rebate=seed % 4, **terms)
    else:
        product = gp.Touch(paid="at_hit" if seed % 2 else "at_maturity", **terms)
    model = ONE.replace(vol=rng.uniform(0.1, 0.35), rate=rng.uniform(-0.01, 0.08))
    exact = gp.price(product, model, "analytic").price
    assert gp.price(product, model, "pde").price == pytest.approx(exact, abs=1e-3 if seed % 3 else 1e-5)
    assert_within_error(gp.price(product, model, QUICK), exact)


@pytest.mark.slow
@pytest.mark.parametrize("monitoring", ["continuous", 12])
def test_a_double_touch_under_heston(monitoring):
    touch = gp.Touch(maturity=1, barrier=[75, 130], barrier_type="double_in", paid="at_hit", monitoring=monitoring)
    assert_within_error(gp.price(touch, HESTON, QUICK), gp.price(touch, HESTON, "pde").price)


def test_a_touch_that_is_hit_today_is_settled():
    touch = gp.Touch(maturity=1, barrier=[100, 120], barrier_type="double_in")
    assert gp.price(touch, ONE).price == pytest.approx(math.exp(-0.04))
    assert gp.price(touch.replace(paid="at_hit"), ONE).price == 1
    assert gp.price(touch.replace(barrier_type="double_out"), ONE).price == 0


def test_a_seasoned_asian_is_a_share_of_a_fresh_one():
    seasoned = gp.Asian(type="call", strike=100, maturity=0.75, elapsed=0.25, past_average=106)
    fresh = gp.Asian(type="call", strike=(100 - 0.25 * 106) / 0.75, maturity=0.75)
    truth = 0.75 * gp.price(fresh, ONE).price
    assert gp.price(seasoned, ONE).price == pytest.approx(truth, abs=1e-5)
    assert_within_error(gp.price(seasoned, ONE, gp.MonteCarlo(paths=2**14)), truth)


@pytest.mark.slow
def test_each_heston_asset_keeps_its_own_law():
    both = HESTON.replace(spot=[100, 90], v0=[0.05, 0.1], xi=[0.4, 0.7], rho=[-0.6, 0.2], correlation=0.7)
    result = gp.price(gp.Basket(type="put", strike=80, maturity=1, weights=[0, 1]), both, QUICK)
    alone = HESTON.replace(spot=90, v0=0.1, xi=0.7, rho=0.2)
    assert_within_error(result, gp.price(gp.Vanilla(type="put", strike=80, maturity=1), alone).price)


@pytest.mark.slow
def test_heston_assets_with_calm_variances_have_margrabes_price_and_correlation_risk():
    model = HESTON.replace(spot=[100, 95], v0=0.04, theta=0.04, xi=1e-4, correlation=0.4)
    result = gp.price(gp.Basket(type="call", strike=0, maturity=1, weights=[1, -1]), model, QUICK, sensitivities=True)
    lower, truth, higher = (
        black_scholes("call", 100, 95, 1, 0.2 * (2 - 2 * rho) ** 0.5, 0) for rho in (0.39, 0.4, 0.41)
    )
    assert_within_error(result, truth)
    miss = result.sensitivities["correlation"] - (higher - lower) / 0.02
    assert abs(miss) < SIGMAS * result.sensitivities_stderr["correlation"]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"product": "touch", "barrier": 80, "barrier_type": "double_in"}, "two levels"),
        ({"product": "touch", "barrier": "120|80", "barrier_type": "double_in"}, "lower level and then"),
        ({"product": "touch", "barrier": 80, "barrier_type": "down_out", "paid": "at_hit"}, "no-touch"),
        ({"product": "asian", "type": "call", "strike": 100, "elapsed": 0.5}, "past_average"),
        ({"product": "autocallable", "initial": 100, "call_times": 4, "coupon": 0.02, "protection": 60}, "protection"),
    ],
)
def test_terms_that_do_not_fit_are_refused(fields, said):
    assert said in gp.price_book([{"maturity": 1, "spot": 100, "vol": 0.2, "rate": 0} | fields])[0].error


def test_a_barrier_with_a_thousands_separator_is_one_level():
    touch = {"product": "touch", "barrier_type": "up_in", "maturity": 1, "spot": 1000, "vol": 0.2, "rate": 0}
    [written], [plain] = (gp.price_book([touch | {"barrier": level}], decimal="point") for level in ("1,200", 1200))
    assert written.price == plain.price > 0


def test_a_users_field_may_have_a_built_in_ones_name():
    class Bond(gp.Product):
        coupon: str

        def payoff(self, xp, state, spots):
            return 0 * spots[0, :] + len(self.coupon)

    row = {"product": Bond, "coupon": "fixed", "maturity": 1, "spot": 1, "vol": 0.2, "rate": 0, "paths": 64}
    assert gp.price_book([row])[0].price == pytest.approx(5)


def test_a_loaded_product_with_two_schedules(cli):
    flags = "price --product GuardedAverage --strike 100 --floor 0 --maturity 1 --spot 100 --vol 0.25 --rate 0.04"
    flags += " --dividend 0.01 --averaging-times 1 --watch-times 0.25|0.5 --paths 65536 --format json"
    [result] = json.loads(cli(flags, "--load", GUARDED)[1])
    assert abs(result["price"] - black_scholes("call", 100, 100, 1, 0.25, 0.04, 0.01)) < SIGMAS * result["stderr"]
    assert cli(flags)[0] == 2


def test_a_file_that_does_not_load_is_named_with_its_line(cli, tmp_path):
    (path := tmp_path / "broken.py").write_text("\n1 / 0\n")
    status, _, said = cli("price --load", path)
    assert status == 2
    assert "line 2 (ZeroDivisionError" in said
