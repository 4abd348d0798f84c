"""Times of day, calendar dates in schedules, tenors, and numbers that may be in the wrong unit."""

import datetime
import math
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import gpupricer as gp
from tests.book.books import HEADER, PLAIN, TRADE, one, priced
from tests.truth import black_scholes

TODAY = {"valuation_date": "2026-12-18"}
ASIAN = {"product": "asian", "average": "geometric"}
NEW_YORK = ZoneInfo("America/New_York")


def call(years):
    return pytest.approx(black_scholes("call", 100, 100, years, 0.2, 0.03), rel=1e-11)


@pytest.mark.parametrize(
    ("today", "expiry", "hours"),
    [
        ("2026-06-19 09:30", "2026-06-19 16:00", 6.5),
        ("6/18/2026 4 PM", "19 Jun 2026 12:30:00 am", 8.5),
        ("2026-06-19 00:00", "2026-06-19 16:00", 16),
        ("2026-06-19T09:30:00-04:00", "2026-06-19T20:00Z", 6.5),
        (np.datetime64("2026-06-19T09:30", "ns"), datetime.datetime(2026, 6, 19, 16), 6.5),
        (datetime.datetime(2026, 3, 7, 16, tzinfo=NEW_YORK), datetime.datetime(2026, 3, 8, 16, tzinfo=NEW_YORK), 23),
        ("2026-06-01 09:30", "2026-07-01", 720),
        ("2026-06-01 09:30", datetime.datetime(2026, 7, 1), 720),
    ],
)
def test_times_of_day_count_when_both_ends_have_one(today, expiry, hours):
    result = one("maturity", valuation_date=today, expiry=expiry)
    assert (result.price, result.warnings) == (call(hours / 24 / 365), [])


def test_a_time_that_cannot_count_is_mentioned():
    for expiry in ("2026-06-19", "2026-06-19 00:00:00"):
        result = one("maturity", valuation_date="2026-06-19 09:30", expiry=expiry)
        assert (result.price, "whole days" in result.warnings[0]) == (0, True)
    assert "time zone" in one("maturity", valuation_date="2026-06-19 09:30", expiry="2026-06-19 16:00Z").warnings[0]
    assert "is before" in one("maturity", valuation_date="2026-06-19 16:30", expiry="2026-06-19 16:00").error
    assert "time of day" in one("maturity", valuation_date="2026-06-19 09:30", expiry="2026-06-19 25:00").error


@pytest.mark.parametrize(
    ("dated", "timed"),
    [
        ({"maturity": "2027-12-18"}, {}),
        ({"maturity": datetime.date(2027, 12, 18)}, {}),
        ({"maturity": datetime.timedelta(days=365)}, {}),
        ({"maturity": "1Y6M", "rate": "25bp"}, {"maturity": 1.5, "rate": 0.0025}),
        ({"maturity": None, "expiry": "2 weeks"}, {"maturity": 14 / 365}),
        (ASIAN | {"fixings": "01/03/2027|18/12/2027"}, ASIAN | {"fixings": [0.2, 1]}),
        (ASIAN | {"fixings": np.array(["2027-03-01", "2027-12-18"], "M8[D]")}, ASIAN | {"fixings": [0.2, 1]}),
        (ASIAN | {"fixings": datetime.date(2027, 3, 1)}, ASIAN | {"fixings": [0.2]}),
        (ASIAN | {"fixings": "3M|6M|1Y"}, ASIAN | {"fixings": [0.25, 0.5, 1]}),
        ({"rate": "1 Mar 2027:1%|2Y:300bp"}, {"rate": "0.2:0.01|2:0.03"}),
        ({"vol": {"times": ["2027-03-01", "2Y"], "values": ["10%", 0.3]}}, {"vol": "0.2:0.1|2:0.3"}),
        ({"cash_dividends": "2026-09-01:2|2026-12-18:2|2027-03-01 09:30:1.5"}, {"cash_dividends": "0.2:1.5"}),
        ({"cash_dividends": "2026-12-18:2"}, {}),
    ],
)
def test_dates_and_tenors_are_times(dated, timed):
    result = one(**dated, **TODAY)
    assert (result.price, result.error) == (pytest.approx(one(**timed).price, rel=1e-9), None)


def test_a_fixing_on_the_day_of_expiry_is_at_expiry():
    times = {"valuation_date": "2026-06-18 16:00", "expiry": "2026-06-20 10:00"}
    assert one("maturity", **ASIAN, **times, fixings="2026-06-20").price == call(42 / 24 / 365)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maturity": "2027-12-18"}, "valuation_date is missing"),
        ({"cash_dividends": "2027-03-01:1"}, "valuation_date is missing"),
        (TODAY | ASIAN | {"fixings": "2026-12-01|2027-12-18"}, "past_fixings"),
        (TODAY | ASIAN | {"fixings": "01/03/2027|02/04/2027"}, "--date-order"),
        ({"strike": "25bp"}, "strike"),
        ({"paths": "1M"}, "paths"),
        ({"vol": 5.5}, "5.5%"),
        ({"vol": "1e9%"}, "vol"),
    ],
)
def test_refusals(changes, message):
    assert message in one(**changes).error


def test_a_lone_tenor_is_one_date_and_says_so():
    result = one(**ASIAN, fixings="1Y")
    assert (result.price, "give a count" in result.warnings[0]) == (pytest.approx(PLAIN), True)


@pytest.mark.parametrize("copies", [1, 200])
@pytest.mark.parametrize(
    ("name", "bare", "with_unit"),
    [("rate", 1.75, "175%"), ("dividend", 1.5, "15000bp"), ("vol", 4.5, "450%"), ("maturity", 90, "90Y")],
)
def test_a_suspicious_number_is_priced_with_a_warning(name, bare, with_unit, copies):
    book = [TRADE | {"dividend": 0} | change for change in ({name: bare}, {name: with_unit}, {})]
    doubted, confirmed, usual = gp.price_book(book * copies)[-3:]
    assert doubted.price == confirmed.price > 0
    assert [len(result.warnings) for result in (doubted, confirmed, usual)] == [1, 0, 0]
    assert doubted.warnings[0].startswith(f"{name} = {bare} ")
    assert gp.price_book([TRADE] * copies, **{name: bare})[-1].warnings == doubted.warnings


def test_curves_are_doubted_too():
    assert "rate = 1.5" in one(rate=gp.Curve([1, 2], [0.01, 1.5])).warnings[0]
    assert "cash_dividends starts 46556 years" in one(cash_dividends="46556:1.5").warnings[0]


@pytest.mark.parametrize("copies", [1, 200])
def test_a_percentage_written_out_may_pass_the_limit(copies):
    *_, written, bare = priced(f"{HEADER}\n" + "call,100,0.01,100,550%,0.03\n" * copies + "call,100,1,100,5.5,0.03")
    assert (written.price, written.warnings) == (pytest.approx(black_scholes("call", 100, 100, 0.01, 5.5, 0.03)), [])
    assert "likely a percentage" in bare.error
    assert one(vol="1:550%").price == pytest.approx(black_scholes("call", 100, 100, 1, 5.5, 0.03))
    assert one(type="forward", rate="250%").price == pytest.approx(100 - 100 * math.exp(-2.5))


def test_a_sweep_of_one_asset_leaves_the_dated_curves_of_the_others():
    basket = TRADE | TODAY | {"product": "basket", "type": "forward", "spot": [100, 100], "correlation": 0}
    [result] = gp.sweep([basket | {"dividend": ["2027-12-18:0.01", "2027-12-18:0.04"]}], {"dividend[0]": [0]})
    assert result.price == pytest.approx(50 + 50 * math.exp(-0.04) - 100 * math.exp(-0.03), abs=4 * result.stderr)
