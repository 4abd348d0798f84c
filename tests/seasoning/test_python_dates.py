"""Python takes what a book's cells do."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import gpupricer as gp

TODAY, EXPIRY = datetime.date(2026, 12, 18), datetime.date(2027, 12, 18)
FLAT = {"spot": 100, "vol": 0.2, "rate": 0.05}
CALL = {"type": "call", "strike": 100}
PRICE = gp.price(gp.Vanilla(**CALL, maturity=1), gp.BlackScholes(**FLAT)).price


@pytest.mark.parametrize(
    "value", ["1Y", "12M", "2027-12-18", "18 Dec 2027", EXPIRY, np.datetime64(EXPIRY), pd.Timestamp(EXPIRY)]
)
@pytest.mark.parametrize("name", ["maturity", "expiry"])
def test_an_expiry_is_a_date_or_a_tenor(name, value):
    option = gp.Vanilla(**CALL, **{name: value})
    assert gp.price(option, gp.BlackScholes(**FLAT), valuation_date="2026-12-18").price == PRICE
    assert gp.price(option, gp.BlackScholes(**FLAT, valuation_date=TODAY)).price == PRICE


@pytest.mark.parametrize(
    "market",
    [
        {"rate": gp.Curve(["6M", "2027-12-18"], [0.03, 0.05]), "cash_dividends": "2026-11-01:3|2027-03-01:1.5"},
        {"rate": "6M:0.03|1Y:0.05", "cash_dividends": {"times": [datetime.date(2027, 3, 1)], "values": [1.5]}},
        {
            "rate": {"times": ["6M", EXPIRY], "values": [0.03, 0.05]},
            "cash_dividends": [gp.Curve(["2027-03-01"], [1.5])],
        },
    ],
)
def test_a_curve_takes_dates_and_tenors(market):
    option = gp.Vanilla(**CALL, expiry=EXPIRY, exercise="bermudan", exercise_times=pd.to_datetime(["2027-06-18"]))
    plain = {"rate": gp.Curve([0.5, 1], [0.03, 0.05]), "cash_dividends": gp.Curve([73 / 365], [1.5])}
    truth = gp.price(option.replace(maturity=1, exercise_times=[182 / 365]), gp.BlackScholes(**FLAT | plain))
    assert gp.price(option, gp.BlackScholes(**FLAT | market), valuation_date=TODAY).price == truth.price


def test_every_function_takes_them():
    surface = gp.Surface(["2027-06-18", EXPIRY], [80, 100, 120], np.full((2, 3), 0.2))
    smile, flat = gp.LocalVol(**FLAT | {"vol": surface}, valuation_date=TODAY), gp.BlackScholes(**FLAT)
    option = gp.Vanilla(**CALL, expiry=EXPIRY)
    assert repr(surface).startswith("Surface(2 times from 2027-06-18 to 2027-12-18")
    assert gp.price(option, smile).price == pytest.approx(PRICE, abs=1e-3)
    assert gp.fit_surface(smile).surface.times == (182 / 365, 1)
    assert gp.implied_vol(option, flat, PRICE, valuation_date=TODAY) == pytest.approx(0.2)
    assert gp.compare(option, flat, [gp.MonteCarlo(paths=64)], valuation_date=TODAY)[0].price == PRICE
    swept = gp.sweep((option, flat.replace(valuation_date=TODAY)), {"valuation_date": [TODAY, EXPIRY]})
    assert [result.price for result in swept] == [PRICE, 0]
    paths = gp.simulate(flat, ["6M", EXPIRY], 8, valuation_date=TODAY)
    np.testing.assert_array_equal(paths, gp.simulate(flat, [0.5, 1], 8))


def test_terms_are_held_as_they_were_written():
    note = gp.Note(initial=[1, 2], expiry="2027-12-18", coupon_times="every 3M from 2027-03-18", calendar="TARGET")
    assert (note.expiry, note.initial, repr(note.coupon_times)) == (EXPIRY, (1, 2), "'every 3M from 2027-03-18'")
    assert pickle.loads(pickle.dumps(note)) == note == note.replace() != note.replace(calendar="NYSE")
    assert hash(note) == hash(note.replace())
    assert note.replace(maturity=2).maturity == 2


@pytest.mark.parametrize(
    ("terms", "market", "today", "message"),
    [
        ({"expiry": EXPIRY}, {}, None, "valuation_date is missing: give the date from which expiry is counted"),
        ({"maturity": 1}, {"rate": "2027-12-18:0.05"}, None, "the dates in rate are counted"),
        ({"expiry": EXPIRY}, {"valuation_date": TODAY}, "2026-12-19", "is not the model's"),
        ({"expiry": EXPIRY, "maturity": 1}, {}, TODAY, "expiry and maturity are both given"),
        ({"expiry": "2027-02-30"}, {}, TODAY, "expiry = '2027-02-30' has no day 30"),
        ({"expiry": EXPIRY, "strike": -1}, {}, TODAY, "strike = -1"),
        ({"expiry": EXPIRY, "exercise": "bermudan"}, {}, TODAY, "exercise_times is missing"),
        ({"expiry": "2026-12-17"}, {}, TODAY, "expiry = 2026-12-17 is before valuation_date"),
        ({"expiry": EXPIRY, "strike_date": TODAY}, {}, TODAY, "strike_date would have no effect on a vanilla"),
        ({"maturity": 1, "calender": "NYSE"}, {}, TODAY, "did you mean calendar"),
    ],
)
def test_a_fault_is_named(terms, market, today, message):
    with pytest.raises(gp.InputError, match=message):
        gp.price(gp.Vanilla(**CALL | terms), gp.BlackScholes(**FLAT | market), valuation_date=today)
