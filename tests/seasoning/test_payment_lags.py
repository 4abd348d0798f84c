import math

import pytest

import gpupricer as gp
from tests.truth import assert_within_error, black_scholes

MARKET = gp.BlackScholes(spot=100, vol=0.25, rate=0.06, dividend=0.02)
CURVED = MARKET.replace(rate=gp.Curve([0.5, 1, 2], [0.02, 0.05, 0.08]), funding_spread=0.01)
PUT = gp.Vanilla(type="put", strike=105, maturity=1)


@pytest.mark.parametrize("method", ["analytic", "pde", "tree", "mc"])
def test_a_european_is_discounted_from_the_day_it_is_paid(method):
    def truth(rate=0.06, passed=0.0):
        return black_scholes("put", 100, 105, 1 - passed, 0.25, rate, 0.02) * math.exp(-rate * 0.25)

    result = gp.price(PUT.replace(payment_lag="3M"), MARKET, method, greeks=True)
    errors = result.greeks_stderr or {"rho": 0, "theta": 0}
    assert result.price == pytest.approx(truth(), abs=4 * (result.stderr or 1e-4))
    assert result.greeks["rho"] == pytest.approx((truth(0.0601) - truth(0.0599)) / 2e-4, abs=4 * errors["rho"] + 0.02)
    theta = (truth(passed=1e-4) - truth(passed=-1e-4)) / 2e-4
    assert result.greeks["theta"] == pytest.approx(theta, abs=4 * errors["theta"] + 0.005)


def test_a_pillar_after_maturity_has_the_risk_of_the_lag():
    late = PUT.replace(payment_lag=0.5)
    result = gp.price(late, CURVED, sensitivities=True)
    # Half of the way to the pillar at two years, rate x time has gained half of 0.16 - 0.05.
    assert result.price == pytest.approx(gp.price(PUT, CURVED).price * math.exp(-0.055 - 0.005), rel=1e-12)
    assert result.sensitivities["rate"][2] == pytest.approx(-result.price, rel=1e-6)
    assert result.sensitivities["funding_spread"] == pytest.approx(-1.5 * result.price, rel=1e-6)


def test_early_payments_need_paths_unless_the_lag_discounts_them_alike():
    touch = gp.Touch(maturity=1, barrier=120, barrier_type="up_in", paid="at_hit", monitoring=[0.5, 1])
    early, late = (gp.price(touch.replace(monitoring=[time], maturity=time), CURVED).price for time in (0.5, 1))
    assert gp.price(touch.replace(payment_lag=0.5), MARKET).method == "pde"
    with pytest.raises(gp.InputError, match="takes a payment_lag only where"):
        gp.price(touch.replace(payment_lag=0.5), CURVED, "pde")
    second = gp.price(touch, CURVED).price - early
    assert 0 < second < late
    truth = early * math.exp(-0.04 - 0.005) + second * math.exp(-0.055 - 0.005)
    assert_within_error(gp.price(touch.replace(payment_lag=0.5), CURVED), truth, 1e-5)


def test_an_amount_that_is_fixed_today_is_paid_later():
    market, terms = MARKET.replace(valuation_date="2026-12-23"), {"calendar": "NYSE", "payment_lag": "2B"}
    paid = 5 * math.exp(-0.06 * 5 / 365)
    result = gp.price(PUT.replace(expiry="2026-12-23", **terms), market, greeks=True, cash_flows=True)
    assert (result.price, result.greeks["rho"]) == pytest.approx((paid, -paid * 5 / 365))
    assert [(str(row["date"]), row["amount"]) for row in result.cash_flows] == [("2026-12-28", pytest.approx(5))]
    deep = PUT.replace(strike=300, exercise="bermudan", exercise_times=[0, 0.5], **terms)
    assert gp.price(deep, market, gp.MonteCarlo(paths=2**12)).price == pytest.approx(40 * paid)


def test_a_quote_implies_the_vol_of_a_trade_with_a_lag():
    late = PUT.replace(payment_lag="6M")
    assert gp.implied_vol(late, MARKET, gp.price(late, MARKET).price) == pytest.approx(0.25, abs=1e-7)


def test_a_kept_column_of_a_conventions_name_changes_no_price():
    row = {"type": "put", "strike": 105, "maturity": 1, "spot": 100, "vol": 0.25, "rate": 0.06, "payment_lag": "3M"}
    [kept], [used] = gp.price_book([row], keep=["payment_lag"]), gp.price_book([row])
    assert kept.price == pytest.approx(used.price * math.exp(0.015))
    assert kept.warnings == ["payment_lag is only kept: leave it out of --keep (keep=) if it is a term of the trade"]
