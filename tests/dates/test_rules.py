import random

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.dates.reading import day_at
from gpupricer.dates.rules import read_rule
from gpupricer.pricing import to_trade

MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.03, valuation_date="2027-01-04")


def times_of(rule, **terms):
    return to_trade(gp.Asian(type="call", strike=100, fixings=rule, **terms), MARKET).product.fixings


def days_of(rule, **terms):
    return " ".join(str(day_at(MARKET.valuation_date, time))[5:] for time in times_of(rule, **terms))


def test_each_date_is_counted_from_the_first_and_cut_to_its_months_end():
    assert days_of("every 1M from 2027-01-31", expiry="2027-05-30") == "01-31 02-28 03-31 04-30"
    assert days_of("Every month  from 31 Jan 2027 to 2027-03-31", expiry="2027-05-30") == "01-31 02-28 03-31"
    assert days_of("every 2M", strike_date="2027-01-04", expiry="2027-07-04") == "03-04 05-04 07-04"
    assert days_of("every 2B from 2027-01-14", expiry="2027-01-21", calendar="NYSE") == "01-14 01-19 01-21"


def test_a_date_that_rolls_onto_the_expiry_is_kept():
    terms = {"expiry": "2027-07-30", "calendar": "NYSE", "roll": "modified_following"}
    assert days_of("every 3M from 2027-01-31", **terms) == "01-29 04-30 07-30"


def test_a_rule_may_be_in_tenors():
    np.testing.assert_allclose(times_of("every 3M from 6M", maturity=1.3), [0.5, 0.75, 1, 1.25])
    np.testing.assert_allclose(times_of("every 1M to 3M", maturity="1Y"), [1 / 12, 2 / 12, 3 / 12])


@pytest.mark.parametrize(
    ("rule", "terms", "message"),
    [
        ("every 3X", {"maturity": 1}, "fixings = 'every 3X' is not a rule: write it as"),
        ("every 0M", {"maturity": 1}, "has a period of 0"),
        ("every 3M from 2027-02-30", {"maturity": 1}, "has an end that has no day 30"),
        ("every 3M from 3/4/2027", {"maturity": 1}, "could have the day or the month first"),
        ("every 1D", {"maturity": 1000}, "makes over 100,000 dates"),
        ("every 1B to 9000-01-01", {"maturity": 1, "calendar": "weekends"}, "makes over 100,000 dates"),
        ("every 3M from 2Y", {"maturity": 1}, "has no date"),
        ("every 3M to 2Y", {"maturity": 1}, "fixings holds 2, which is after maturity"),
        ("every 3M", {"expiry": "2028-01-04"}, "does not say where it starts"),
    ],
)
def test_a_bad_rule_is_refused_by_name(rule, terms, message):
    with pytest.raises(gp.InputError, match=message):
        times_of(rule, **terms)


def test_any_text_gives_a_schedule_or_an_error_that_names_the_field():
    chance, accepted = random.Random(7), 0
    periods = ["1B", "3M", "2 weeks", "1Y", "0D", "99999Y", "month", "1.5M", "-1M", "7D", "1e3D", "٣M"]
    ends = ["2027-03-19", "2028-02-29", "6M", "1Y6M", "1,5Y", "0001-01-01", "9999-12-31", "999999Y", "19 Mar 27", "0D"]
    for _ in range(1500):
        text = f"every {chance.choice(periods)}"
        text += "".join(f" {word} {chance.choice(ends)}" for word in ("from", "to") if chance.random() < 0.6)
        for _ in range(chance.choice([0, 0, 1, 3])):
            at = chance.randrange(len(text) + 1)
            text = text[:at] + chance.choice(["", " ", "|", "9", "\0", "-", ":", ".", "to "]) + text[at + 1 :]
        terms = chance.choice([{"maturity": 2}, {"expiry": "2029-01-04", "calendar": "weekends"}])
        try:
            times, fault = times_of(text, **terms), None
        except gp.InputError as error:
            times, fault = (), str(error)
        if fault:
            assert "fixings" in fault or "past the year" in fault, (text, fault)
        elif text.lower().startswith("every"):
            accepted += 1
            assert times[0] >= 0
            assert (np.diff(times) > 0).all()
            assert times_of(repr(read_rule(text))[1:-1], **terms) == pytest.approx(times)
    assert accepted > 100
