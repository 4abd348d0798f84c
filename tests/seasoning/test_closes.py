"""One row, on every day of its life."""

import datetime
import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import gpupricer as gp
from examples.tarf import TARF

RATE = 0.04
DAYS = [day.date() for day in pd.bdate_range("2026-01-05", "2026-07-20")]
# The first asset dips through the coupon level and the protection, and recovers.
PATH = np.interp(np.arange(len(DAYS)), [0, 15, 40, 50, 70, 100, 140], [50, 44, 33, 29, 47, 51, 56]).round(2)
CLOSES = pd.DataFrame({"ALDER": PATH, "BIRCH": 200.0}, index=pd.to_datetime(DAYS))
MARKET = {"underlying": "ALDER", "vol": 0.3, "rate": RATE}
DATES = {"strike_date": "2026-01-05", "expiry": "2026-07-06", "calendar": "weekends", "payment_lag": "3B"}
NOTE = DATES | {"product": "note", "coupon_times": "every 1M", "coupon": "1%|1%|2%|2%|3%|3%", "coupon_level": 0.8}
NOTE |= {"memory": True, "protection": 0.6, "knock_in_times": "every 1B", "call_times": "every 1M from 2026-03-05"}


def close_on(day):
    return float(CLOSES.ALDER[str(day)])


def on_days(terms, days, **options):
    rows = [MARKET | terms | {"valuation_date": day, "spot": close_on(day)} for day in days]
    results = gp.price_book(rows, **{"closes": CLOSES} | options)
    assert [result.error for result in results] == [None] * len(rows)
    return results


def on(day, terms, **options):
    return gp.price_book([MARKET | terms | {"valuation_date": day, "spot": close_on(day)}], **options)[0]


def in_years(day, *dates):
    return [(datetime.date.fromisoformat(date) - datetime.date.fromisoformat(day)).days / 365 for date in dates]


@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        # Two coupons are missed, and paid with the next. It is called in June, on a Friday.
        ({}, {"2026-02-10": 0.01, "2026-04-09": 0.03, "2026-05-08": 0.02, "2026-06-10": 1.03}),
        # Never called, it has been knocked in and ends below its put's strike.
        (
            {"call_level": 1.5, "put_strike": 1.25},
            {"2026-02-10": 0.01, "2026-04-09": 0.03, "2026-05-08": 0.02, "2026-06-10": 0.03, "2026-07-09": 0.906},
        ),
    ],
)
def test_a_notes_value_jumps_only_by_what_it_pays(terms, paid):
    """Each day's price is the next day's, at the same spot, plus what is paid between them and a little time value.

    Only on a day that observes is that not so at every spot, but these closes are then far from its levels.
    """
    paid = {datetime.date.fromisoformat(day): amount for day, amount in paid.items()}
    terms = NOTE | terms | {"paths": 2**12, "vol": 0.05}
    mornings = on_days(terms, DAYS[1:])
    eves = [MARKET | terms | {"valuation_date": eve, "spot": close_on(day)} for eve, day in pairwise(DAYS)]
    eves[0]["initial"] = 50
    for day, before, after in zip(DAYS[1:], gp.price_book(eves, closes=CLOSES), mornings, strict=True):
        noise = 5 * math.hypot(before.stderr or 0, after.stderr or 0)
        assert before.price - after.price == pytest.approx(paid.get(day, 0), abs=noise + 0.002), day
    assert mornings[-1].price == 0


def test_a_note_under_way_is_its_future_dates_with_its_state():
    day = "2026-03-20"
    coupons = in_years(day, "2026-04-06", "2026-05-05", "2026-06-05", "2026-07-06")
    terms = {name: value for name, value in NOTE.items() if name != "payment_lag"}
    by_hand = gp.Note(
        initial=50,
        maturity=coupons[-1],
        coupon_times=coupons,
        call_times=coupons,
        protection=0.6,
        coupon=[0.01, 0.02, 0.02, 0.03, 0.03],
        coupon_level=0.8,
        memory=True,
        missed_coupons=1,
        knocked_in=True,
        knock_in_times=in_years(day, *(str(each) for each in DAYS if day <= str(each) <= "2026-07-06")),
    )
    truth = gp.price(by_hand, gp.BlackScholes(spot=close_on(day), vol=0.3, rate=RATE), gp.MonteCarlo(paths=2**12))
    from_closes = on(day, terms, closes=CLOSES, paths=2**12)
    from_state = on(day, terms, initial=50, missed_coupons=1, knocked_in=True, paths=2**12)
    assert from_closes.price == from_state.price == pytest.approx(truth.price, rel=1e-9)


def test_an_autocallable_takes_its_state_from_closes_too():
    terms = DATES | {"product": "autocallable", "call_times": "every 2M", "coupon": 0.02, "protection": 0.6}
    result = on("2026-07-07", terms | {"memory": True}, closes=CLOSES, greeks=True, cash_flows=True)
    assert result.price == pytest.approx(1.06 * math.exp(-RATE * 2 / 365))
    assert result.greeks == pytest.approx(
        {"delta": 0, "gamma": 0, "vega": 0} | {"rho": -result.price * 2 / 365} | {"theta": RATE * result.price}
    )
    assert [(str(row["date"]), row["end_probability"]) for row in result.cash_flows] == [("2026-07-09", 1)]


def test_an_asian_takes_its_past_fixings():
    terms = DATES | {"product": "asian", "type": "call", "strike": 40, "fixings": "every 1M", "paths": 2**12}
    fixed = [
        close_on(day) for day in ("2026-02-05", "2026-03-05", "2026-04-06", "2026-05-05", "2026-06-05", "2026-07-06")
    ]
    during, unpaid, paid = on_days(terms, ["2026-03-20", "2026-07-08", "2026-07-09"])
    assert during.price == on("2026-03-20", terms, past_fixings=fixed[:2]).price
    assert (unpaid.price, paid.price) == (pytest.approx((np.mean(fixed) - 40) * math.exp(-RATE / 365)), 0)


def test_a_continuous_average_takes_every_close():
    terms = DATES | {"product": "asian", "type": "put", "strike": 45, "payment_lag": None}
    [result] = on_days(terms, ["2026-01-12"])
    so_far = np.trapezoid(PATH[:6], [0, 1, 2, 3, 4, 7]) / 7
    truth = on("2026-01-12", terms | {"strike_date": None}, past_average=so_far, elapsed="7D")
    assert result.price == pytest.approx(truth.price, rel=1e-9)
    assert result.warnings == ["the average is continuous, but up to today it is taken from the closes alone"]


@pytest.mark.parametrize("monitoring", ["every 1B", "continuous"])
def test_a_barrier_stays_hit(monitoring):
    option = DATES | {"product": "barrier", "type": "call", "strike": 45, "barrier": 30, "monitoring": monitoring}
    hit = DAYS[np.argmax(PATH <= 30)]
    days = [DAYS[DAYS.index(hit) + after] for after in (-1, 1, 3)]
    before, unpaid, paid = on_days(option | {"barrier_type": "down_out", "rebate": 2, "paths": 2**12}, days)
    assert before.method == "mc"
    assert (unpaid.price, paid.price) == (pytest.approx(2 * math.exp(-RATE * (days[2] - days[1]).days / 365)), 0)
    vanilla = {"type": "call", "strike": 45} | DATES | {"strike_date": None}
    for day in ("2026-05-20", "2026-07-07"):
        knocked_in = on(day, option | {"barrier_type": "down_in"}, closes=CLOSES)
        assert knocked_in.price == pytest.approx(on(day, vanilla, closes=CLOSES).price)
        assert knocked_in.price > 5


def test_a_bermudan_that_is_still_held_has_only_its_future_dates():
    terms = {"type": "put", "strike": 50, "expiry": "2026-07-06", "exercise": "bermudan"}
    whole, left = ({"exercise_times": f"every 1M from {first}"} for first in ("2026-02-06", "2026-05-06"))
    assert on("2026-04-20", terms | whole).price == pytest.approx(on("2026-04-20", terms | left).price, rel=1e-9)


def test_a_product_of_ones_own_is_replayed():
    terms = DATES | {"product": TARF, "fixings": "every 1M", "strike": 42.0, "target": 20.0, "paths": 2**12}
    unpaid, ended = on_days(terms, ["2026-06-08", "2026-07-07"])
    gains = [close_on(day) - 42 for day in ("2026-04-06", "2026-05-05", "2026-06-05")]
    last = {"fixings": ["2026-07-06"], "strike_date": None, "target": 20 - sum(gains)}
    truth = on("2026-06-08", terms | last).price + gains[-1] * math.exp(-RATE * 2 / 365)
    assert unpaid.price == pytest.approx(truth, rel=1e-9)
    assert ended.price == pytest.approx((20 - sum(gains)) * math.exp(-RATE * 2 / 365))


def test_risk_takes_closes_and_shocks_what_is_owed():
    row = MARKET | NOTE | {"valuation_date": "2026-06-08", "spot": 20, "quantity": 1000}
    report = gp.risk([row], closes=CLOSES, shocks={"spot": [-0.1], "rate": [0.01]})
    assert report.value == pytest.approx(1030 * math.exp(-RATE * 2 / 365))
    assert report.scenarios[0].value == pytest.approx(1030 * math.exp(-(RATE + 0.01) * 2 / 365))
    live = row | {"valuation_date": "2026-05-06", "spot": 48, "paths": 2**14}
    [alone], report = gp.price_book([live], closes=CLOSES), gp.risk([live], closes=CLOSES, greeks=False)
    assert report.value == pytest.approx(1000 * alone.price, abs=5 * math.hypot(report.stderr, 1000 * alone.stderr))
    assert report.stderr < 1


def test_python_takes_the_columns_in_order(tmp_path):
    note = gp.Note(**DATES, coupon_times="every 6M", coupon=0.05, participation=1, performance="best")
    market = gp.BlackScholes(spot=[1, 1], vol=0.2, rate=0, correlation=0, valuation_date="2026-07-07")
    CLOSES.rename_axis("Date").to_csv(tmp_path / "closes.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    for closes in (CLOSES, tmp_path / "closes.csv", {"date": DAYS, **CLOSES.to_dict("list")}):
        assert gp.price(note, market, closes=closes).price == pytest.approx(0.05 + close_on("2026-07-06") / 50)


@pytest.mark.parametrize(
    ("terms", "closes", "message"),
    [
        ({}, CLOSES.drop(pd.Timestamp("2026-02-11")), "that of 'ALDER' on 2026-02-11 is missing"),
        ({}, CLOSES.replace(44.0, -1), "that of 'ALDER' on 2026-01-26 is -1.0, which is not a positive number"),
        ({}, pd.concat([CLOSES, CLOSES[:1] * 2]), "on 2026-01-05 is given twice"),
        ({}, CLOSES[["BIRCH"]], "give initial, or the closes have no column for 'ALDER'"),
        ({}, None, "strike_date = 2026-01-05 is before valuation_date = 2026-03-20: give initial, or pass --closes"),
        ({"initial": 50}, None, "give its state in missed_coupons and knocked_in, or pass --closes"),
        ({"initial": 50, "knocked_in": True}, None, "give its state in missed_coupons and knocked_in"),
        ({"knocked_in": False}, CLOSES, "knocked_in = False, but the closes give True"),
        ({"strike_date": "2026-03-23", "call_times": None}, CLOSES, "is after valuation_date"),
        ({"strike_date": "2026-03-10"}, CLOSES, "call_times has a date before strike_date"),
        ({"coupon": "2%|2%|3%|3%"}, CLOSES, "coupon has 4 entries for the 6 dates of coupon_times"),
    ],
)
def test_a_past_that_is_not_known_fails_the_row(terms, closes, message):
    assert message in on("2026-03-20", NOTE | terms, closes=closes).error


def test_a_coupon_that_only_closes_could_tell_of_is_warned_of():
    state = {"initial": 50, "missed_coupons": 0, "knocked_in": False, "paths": 2**12}
    [warning] = on("2026-02-06", NOTE | state).warnings
    assert warning.startswith("a coupon of about 0.01 that was fixed on 2026-02-05 may still be unpaid")
    assert on("2026-02-10", NOTE | state).warnings == []
