"""When a trade's amounts are paid, once its dates have been turned into years."""

import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.dates.calendars import Calendar
from gpupricer.dates.reading import DAYS_IN_YEAR, day_at
from gpupricer.field_types import SAME_TIME
from gpupricer.products.base import Payment


class BusinessLag(NamedTuple):
    days: int
    calendar: Calendar
    today: datetime.date

    def after(self, time: float) -> float:
        day = day_at(self.today, time)
        return time + (self.calendar.advanced(day, self.days) - day).days / DAYS_IN_YEAR


def payment_times(times: ArrayLike, lag: float | BusinessLag) -> HostArray:
    """Of amounts that are fixed at these times."""
    return np.asarray(np.vectorize(lag.after, [float])(times) if isinstance(lag, BusinessLag) else np.add(times, lag))


class Paid(NamedTuple):
    """An amount, with the times at which it is fixed and paid."""

    amount: float
    fixed: float
    paid: float

    def was_to_come(self, time: float) -> bool:
        """Whether it was in the price then. One that was fixed on an earlier day, and is paid that day, was not."""
        return self.paid > time + SAME_TIME or self.fixed > time - SAME_TIME


class Settlement(NamedTuple):
    valuation_date: datetime.date | None = None
    lag: float | BusinessLag = 0.0
    # The amounts that were fixed before today and are still to come, each with the time of its payment.
    unpaid: tuple[Payment, ...] = ()
    warnings: tuple[str, ...] = ()
    # Those that are no longer in the price.
    paid: tuple[Paid, ...] = ()

    def paid_at(self, time: float) -> float:
        return float(payment_times(time, self.lag))
