"""Schedules, dates and either side's exercise, in a user's own product."""

import math

import numpy as np
import pytest

import gpupricer as gp
from examples.cliquet import Cliquet
from examples.tarf import TARF
from gpupricer.fusion import JobBatch
from gpupricer.montecarlo.plan import plans_for
from gpupricer.pricing import to_trade
from tests.montecarlo.test_notes import CALLABLE, SINGLE, by_induction
from tests.truth import assert_within_error, black_scholes

FEW = gp.MonteCarlo(paths=2**16)


def test_a_cliquet_that_cannot_lose_is_a_sum_of_call_spreads():
    caps = (0.04, 0.08, 0.02, 0.06)
    cliquet = Cliquet(maturity="18M", resets="every 3M from 3M to 1Y", local_floor=0.0, local_caps=caps)

    def call(strike):
        return black_scholes("call", 1, strike, 0.25, 0.25, 0.04, 0.015) * math.exp(0.01)

    truth = sum(call(1) - call(1 + cap) for cap in caps) * math.exp(-0.06)
    result = gp.price(cliquet, SINGLE, FEW)
    assert result.fused
    assert_within_error(result, truth)
    with pytest.raises(gp.InputError, match="resets has 4 dates, and a list for it has 3 entries"):
        gp.price(cliquet.replace(local_caps=caps[:3]), SINGLE)


def test_a_tarf_has_the_value_of_a_plain_simulation():
    chance, gained, value = np.random.default_rng(3), 0, 0
    spots = 96 * np.exp((chance.standard_normal((12, 200_000)) * 0.25 / 12**0.5 + (0.025 - 0.25**2 / 2) / 12).cumsum(0))
    for month, move in enumerate(spots - 90, 1):
        amount = np.where(gained >= 30, 0, np.where(move > 0, np.minimum(move, 30 - gained), 2 * move))
        gained, value = gained + np.maximum(move, 0), value + amount * math.exp(-0.04 * (month + 1) / 12)
    result = gp.price(TARF(maturity=1, fixings=12, strike=90, target=30, payment_lag="1M"), SINGLE, FEW)
    assert abs(result.price - value.mean()) < 4 * math.hypot(result.stderr, value.std() / math.sqrt(len(value)))


def test_changing_a_tuple_or_a_schedule_compiles_nothing():
    cliquet = Cliquet(maturity=1, resets=[0.5, 1], local_floor=0.0, local_caps=(0.04, 0.08))
    others = [cliquet.replace(local_caps=(0.05, 0.06)), cliquet.replace(resets=[0.3, 0.9])]
    plans = plans_for([to_trade(each, SINGLE, FEW) for each in (cliquet, *others)])
    assert len({JobBatch.of([plan.job]).layout for plan in plans}) == 1
    assert len({gp.price(each, SINGLE, FEW).price for each in (cliquet, *others)}) == 3


class ForwardStart(gp.Product):
    starts: gp.Time

    def dates(self):
        return [self.starts]

    def start(self, xp, spots):
        return 0.0

    def step(self, xp, strike, spots, time):
        return xp.where(time < self.maturity, spots[0, :], strike)

    def payoff(self, xp, strike, spots):
        return xp.maximum(spots[0, :] - strike, 0.0)


def test_a_field_may_be_a_date():
    option = ForwardStart(starts="2027-07-04", expiry="2028-01-04", calendar="NYSE")
    truth = math.exp(-0.015 * 183 / 365) * black_scholes("call", 96, 96, 182 / 365, 0.25, 0.04, 0.015)
    assert_within_error(gp.price(option, SINGLE, FEW, valuation_date="2027-01-04"), truth)


class Callable(gp.Product, exercised_by="issuer"):
    coupon_times: gp.Schedule
    call_times: gp.Schedule | None = None

    def cash_flow(self, xp, state, spots, time):
        return xp.where(self.coupon_times.due & (spots[0, :] >= 70), 0.025, 0.0)

    def exercise_value(self, xp, state, spots, time):
        return xp.where(self.call_times.due, 1.0, 0.0)

    def payoff(self, xp, state, spots):
        return xp.where(spots[0, :] > 70, 1.0, spots[0, :] / 100)


@pytest.mark.slow
def test_an_issuer_may_exercise():
    result = gp.price(Callable(maturity=2, coupon_times=8, call_times=CALLABLE["call_times"]), SINGLE, FEW)
    # A cubic in the spot is a poor basis for this, and still takes most of the call's value.
    truth, never_called = by_induction(), by_induction(dates=())
    assert truth - 4 * result.stderr < result.price < truth + 0.2 * (never_called - truth)
    assert result.warnings[0].startswith("an upper bound, since the issuer's rule")


def test_a_right_that_is_never_on_offer_is_warned_of():
    result = gp.price(Callable(maturity=2, coupon_times=8), SINGLE, FEW)
    assert_within_error(result, by_induction(dates=()), 1e-6)
    assert result.warnings[0].startswith("it was never exercised, since exercise_value was never positive")


def test_a_products_own_field_or_method_keeps_its_meaning():
    class Own(gp.Product):
        calendar: int

        def roll(self):
            return self.calendar

        def payoff(self, xp, state, spots):
            return self.roll() + 0 * spots[0, :]

    result = gp.price(Own(maturity=1, calendar=3, payment_lag="1Y"), SINGLE, gp.MonteCarlo(paths=64))
    assert result.price == pytest.approx(3 * math.exp(-0.08))
