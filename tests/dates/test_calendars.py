import datetime
import random
from itertools import takewhile

import pytest
import QuantLib as ql

import gpupricer as gp
from gpupricer.dates.reading import day_at
from gpupricer.pricing import to_trade

NYSE, TARGET, LONDON = ql.UnitedStates(ql.UnitedStates.NYSE), ql.TARGET(), ql.UnitedKingdom(ql.UnitedKingdom.Exchange)
CALENDARS = {"NYSE": NYSE, "TARGET": TARGET, "XLON": LONDON, "GB-ENG": LONDON, "weekends": ql.WeekendsOnly()}
CALENDARS["NYSE+TARGET"] = ql.JointCalendar(NYSE, TARGET)
ROLLS = {"following": ql.Following, "modified_following": ql.ModifiedFollowing, "preceding": ql.Preceding}
TODAY = datetime.date(2020, 1, 2)
MARKET = gp.BlackScholes(spot=100, vol=0.2, rate=0.03, valuation_date=TODAY)


def fixings_and_payments(**terms):
    trade = to_trade(gp.Asian(type="call", strike=100, **terms), MARKET)
    times = trade.product.fixings
    return [day_at(TODAY, time) for time in times], [day_at(TODAY, trade.settlement.paid_at(time)) for time in times]


@pytest.mark.parametrize("name", CALENDARS)
def test_ten_years_of_business_days_are_quantlibs(name):
    end = datetime.date(2030, 12, 31)
    days, _ = fixings_and_payments(expiry=end, fixings="every 1B", calendar=name)
    truth = CALENDARS[name].businessDayList(ql.Date.from_date(TODAY) + 1, ql.Date.from_date(end))
    assert days == [day.to_date() for day in truth]


def test_rolled_dates_and_payment_dates_are_quantlibs():
    chance = random.Random(1)
    for _ in range(150):
        name, paid_on, roll = chance.choice([*CALENDARS]), chance.choice([*CALENDARS]), chance.choice([*ROLLS])
        count, unit = chance.choice([(1, "M"), (3, "M"), (6, "M"), (1, "Y"), (2, "W"), (45, "D")])
        first, lag = ql.Date.from_date(TODAY) + chance.randrange(10, 400), chance.randrange(6)
        first = ql.Date.endOfMonth(first) if chance.random() < 0.3 else first
        every = (first + ql.Period(f"{periods * count}{unit}") for periods in range(270))
        unrolled = list(takewhile((first + ql.Period("10Y")).__ge__, every))
        rolled = [CALENDARS[name].adjust(date, ROLLS[roll]) for date in unrolled]
        paid = [CALENDARS[paid_on].advance(date, lag, ql.Days) for date in rolled]
        found = fixings_and_payments(
            expiry=unrolled[-1].to_date(),
            fixings=f"every {count}{unit} from {first.ISO()}",
            calendar=name,
            roll=roll,
            payment_lag=f"{lag}B",
            payment_calendar=paid_on,
        )
        assert found == tuple([date.to_date() for date in dates] for dates in (rolled, paid))


@pytest.mark.parametrize("holidays", [["2020-03-02", datetime.date(2020, 3, 3)], "2020-03-02|2020-03-03"])
def test_a_list_of_holidays_is_closed_at_weekends_too(holidays):
    days, _ = fixings_and_payments(expiry="2020-06-01", fixings=["2020-02-29"], calendar=holidays)
    assert days == [datetime.date(2020, 3, 4)]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"calendar": "NYSEE"}, "calendar = 'NYSEE' .*did you mean NYSE"),
        ({"calendar": "NYSE", "expiry": "2105-01-15"}, "the calendar NYSE is not known for 2105"),
        ({"calendar": "IN", "expiry": "2060-01-15"}, "the calendar IN is not known for 2060"),
        ({"roll": "preceding"}, "roll would have no effect: give calendar"),
        ({"payment_lag": "3B"}, "payment_lag = '3B' needs a calendar"),
        ({"payment_lag": 3}, "payment_lag = 3 could be days or years"),
        ({"payment_lag": "3D", "payment_calendar": "NYSE"}, "payment_calendar counts business days"),
        ({"fixings": "every 1B"}, "fixings = 'every 1B' needs a calendar"),
    ],
)
def test_what_cannot_be_known_is_refused(terms, message):
    with pytest.raises(gp.InputError, match=message):
        fixings_and_payments(**{"expiry": "2021-01-15", "fixings": 2} | terms)
