"""Quanto and the funding spread, against markets that have neither and against one another's methods."""

import math

import numpy as np
import pytest

import gpupricer as gp
from bench.smile_surface import surface

QUANTO = {"funding_spread": 0.015, "asset_rate": 0.01, "fx_vol": 0.2, "fx_correlation": 0.6}
MARKET = {"spot": 100, "rate": 0.05, "dividend": 0.02}
VARIANCE = {"v0": 0.09, "kappa": 1.5, "theta": 0.05, "xi": 0.45, "rho": -0.6}
SMILE = surface(np.array([0.5, 1.0]), np.array([60, 75, 90, 100, 115, 130, 160.0]), 0.25, -0.6, 0.6)
CALL = gp.Vanilla(type="call", strike=100, maturity=1)
AMERICAN = CALL.replace(exercise="american")
BARRIER = gp.Barrier(type="call", strike=100, maturity=1, barrier=85, barrier_type="down_out", rebate=2)
BY_METHOD = [
    (CALL, "analytic"),
    (gp.Digital(type="put", strike=95, maturity=1), "analytic"),
    (BARRIER, "analytic"),
    (gp.Asian(type="call", strike=100, maturity=1, average="geometric", fixings=4), "analytic"),
    (CALL.replace(exercise="bermudan", exercise_times=2), "analytic"),
    (AMERICAN, "pde"),
    (gp.Asian(type="call", strike=100, maturity=1), "pde"),
    (AMERICAN, gp.Tree(steps=100)),
    (CALL.replace(exercise="bermudan", exercise_times=4), gp.Quantization(points=40)),
    (BARRIER, gp.MonteCarlo(paths=2**12)),
]


def plain(vol=0.25, rate=0.05, funding_spread=0.0, asset_rate=None, fx_vol=0.0, fx_correlation=0.0):
    """The market with the same discount and forward."""
    growth = (rate if asset_rate is None else asset_rate) - 0.02 - fx_vol * fx_correlation * vol
    return gp.BlackScholes(spot=100, vol=vol, rate=rate + funding_spread, dividend=rate + funding_spread - growth)


@pytest.mark.parametrize(("product", "method"), BY_METHOD)
def test_every_method_has_the_discount_and_the_forward(product, method):
    found = gp.price(product, gp.BlackScholes(**MARKET, vol=0.25, **QUANTO), method)
    assert found.price == pytest.approx(gp.price(product, plain(**QUANTO), method).price, rel=1e-4)


@pytest.mark.parametrize("product", [CALL, AMERICAN])
@pytest.mark.parametrize("given", [["funding_spread"], ["asset_rate"], list(QUANTO)])
def test_figures_are_those_of_the_plain_market_as_it_moves(product, given):
    fields = {"vol": 0.25, "rate": 0.05} | {name: QUANTO[name] for name in given}
    found = gp.price(product, gp.BlackScholes(**MARKET | fields), greeks=True, sensitivities=True)
    greeks = gp.price(product, gp.BlackScholes(**MARKET | fields), greeks=True).greeks
    for name, value in fields.items():
        up, down = (gp.price(product, plain(**fields | {name: value + by})).price for by in (1e-3, -1e-3))
        assert found.sensitivities[name] == pytest.approx((up - down) / 2e-3, rel=5e-3), name
    assert [greeks["vega"], greeks["rho"]] == pytest.approx([found.sensitivities[n] for n in ("vol", "rate")], rel=2e-3)


def test_the_drift_follows_a_curve_of_vols():
    model = gp.BlackScholes(**MARKET, vol=gp.Curve([0.25, 0.5], [0.1, 0.3]), **QUANTO)
    integral = 0.25 * 0.1 + math.sqrt(0.25 * (0.5 * 0.3**2 - 0.25 * 0.1**2)) + 0.5 * 0.3
    found = gp.price(CALL.replace(type="forward", strike=0), model).price
    assert found == pytest.approx(100 * math.exp(0.01 - 0.02 - 0.12 * integral - 0.065), rel=1e-12)


def test_a_future_has_only_the_quanto_drift():
    found = gp.price(CALL.replace(type="forward", strike=0), gp.Black76(spot=100, vol=0.25, rate=0.05, **QUANTO))
    assert found.price == pytest.approx(100 * math.exp(-0.12 * 0.25 - 0.065), rel=1e-12)


def test_a_certain_payment_bears_the_spread():
    hit = gp.Touch(maturity=2, barrier=110, barrier_type="down_in", paid="at_maturity")
    found = gp.price(hit, gp.BlackScholes(**MARKET, vol=0.2, **QUANTO), greeks=True, sensitivities=True)
    assert found.price == pytest.approx(value := math.exp(-0.13))
    assert found.greeks["theta"] == pytest.approx(0.065 * value)
    assert [found.sensitivities[name] for name in QUANTO] == pytest.approx([-2 * value, 0, 0, 0])


@pytest.mark.parametrize(
    "product", [CALL, pytest.param(AMERICAN, marks=pytest.mark.slow), pytest.param(BARRIER, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "model",
    [
        gp.Heston(**MARKET, **VARIANCE, **QUANTO),
        pytest.param(gp.LocalVol(**MARKET, vol=SMILE, **QUANTO), marks=pytest.mark.slow),
    ],
    ids=["heston", "local_vol"],
)
def test_paths_and_grids_agree_on_a_random_drift(product, model):
    """A call has the spot as its control wherever the drift is known."""
    wanted = {"greeks": product is not CALL}
    truth, found = (gp.price(product, model, method, **wanted) for method in ("pde", gp.MonteCarlo(paths=2**17)))
    assert abs(found.price - truth.price) < 4 * found.stderr + found.bias + truth.details.error
    for name, value in (truth.greeks or {}).items():
        assert abs(found.greeks[name] - value) < 4 * found.greeks_stderr[name] + 0.01 * abs(value), name


def test_no_formula_takes_a_random_drift():
    with pytest.raises(gp.InputError, match=r"fx_vol.*pde, mc"):
        gp.price(CALL, gp.Heston(**MARKET, **VARIANCE, **QUANTO), "analytic")


@pytest.mark.parametrize("given", [["funding_spread", "asset_rate"], list(QUANTO)])
def test_an_implied_vol_gives_its_quote_back(given):
    model = gp.BlackScholes(**MARKET, vol=0.31, **{name: QUANTO[name] for name in given})
    assert gp.implied_vol(CALL, model.replace(vol=0.1), gp.price(CALL, model).price) == pytest.approx(0.31, abs=1e-7)


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"fx_vol": 0.1}, "fx_correlation is missing"),
        ({"fx_correlation": 0.1}, "fx_vol is missing"),
        ({"fx_vol": 12, "fx_correlation": 0.1}, "fx_vol = 12"),
        ({"fx_vol": 0.1, "fx_correlation": 50}, "fx_correlation = 50"),
        ({"asset_rate": [0.01, 0.02]}, "asset_rate has 2 entries"),
        ({"funding_spread": 50}, "funding_spread = 50"),
    ],
)
def test_a_bad_field_is_named(fields, fault):
    with pytest.raises(gp.InputError, match=fault):
        gp.BlackScholes(**MARKET, vol=0.2, **fields)


def test_a_market_file_may_make_one_asset_a_quanto_and_a_shock_moves_rate_alone():
    common = {"spot": 100, "vol": 0.25, "rate": 0.05, "funding_spread": "150bp", "correlation": 0.4}
    abroad = {"underlying": "A", "asset_rate": "1%", "fx_vol": "20%", "fx_correlation": 0.6}
    trade = {"underlying": "A|B", "product": "worst_of", "type": "call", "strike": 90, "maturity": 1}
    report = gp.risk([trade], market=[common | abroad, common | {"underlying": "B"}], shocks={"rate": [0.01]})

    def value(rate):
        yields = [rate + 0.015 - 0.01 + 0.12 * 0.25, 0.015]
        model = gp.BlackScholes(spot=[100, 100], vol=0.25, rate=rate + 0.015, dividend=yields, correlation=0.4)
        return gp.price(gp.WorstOf(type="call", strike=90, maturity=1), model).price

    assert report.value == pytest.approx(value(0.05))
    assert report.scenarios[0]["change"] == pytest.approx(value(0.06) - value(0.05))


def test_a_calibration_fits_on_the_assets_own_rate_and_passes_the_rest_on():
    own = gp.calibrate(SMILE, **MARKET | {"rate": 0.01}).model
    assert gp.calibrate(SMILE, **MARKET, **QUANTO).model == own.replace(rate=0.05, **QUANTO)
