"""A trade some days from now, if its spots stay where they are, and its market's quotes on their own dates."""

import datetime
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.dates.reading import DAYS_IN_YEAR
from gpupricer.errors import InputError
from gpupricer.field_types import SAME_TIME
from gpupricer.methods.base import Trade
from gpupricer.products import Payment, Share
from gpupricer.products.ended import Ended
from gpupricer.products.settlement import BusinessLag
from gpupricer.seasoning.past import Past
from gpupricer.seasoning.replay import replayed
from gpupricer.spec import given_fields
from gpupricer.surface import Surface


class _Standstill(Past):
    continues = True

    def spots_at(self, time: float) -> HostArray:
        return self.spots

    def every_close(self, until: float) -> HostArray:
        return np.zeros(1)


def aged(trade: Trade, days: float) -> Trade:
    """What it pays meanwhile stays in its value, as cash that earns nothing."""
    product, settlement, years = trade.product, trade.settlement, days / DAYS_IN_YEAR
    past = _Standstill(datetime.date.min, years, 0.0, trade.market.spots, {}, None)
    left, fixed = (product, []) if isinstance(product, Share | Ended) else replayed(product, past)
    owed = [*settlement.unpaid, *(Payment(each.amount, settlement.paid_at(each.time)) for each in fixed)]
    unpaid = tuple(Payment(each.amount, max(each.time - years, 0.0)) for each in owed if each.amount)
    lag, later = settlement.lag, datetime.timedelta(round(days))
    lag = lag._replace(today=lag.today + later) if isinstance(lag, BusinessLag) else lag
    model = type(trade.model)(**{name: _aged(name, value, years) for name, value in given_fields(trade.model).items()})
    return trade._replace(product=left, model=model, settlement=settlement._replace(lag=lag, unpaid=unpaid))


def _aged(name: str, value: Any, years: float) -> Any:
    if isinstance(value, tuple):
        return [_aged(name, part, years) for part in value]
    if not isinstance(value, Curve | Surface):
        return value
    first = int(np.searchsorted(value.times, years + SAME_TIME))
    times = [time - years for time in value.times[first:]]
    if isinstance(value, Curve):
        return Curve(times, value.values[first:]) if times else None if name == "cash_dividends" else value.values[-1]
    if not times:
        raise InputError(f"the shock to time passes the last expiry of {name}: give fewer days")
    return Surface(times, value.strikes, value.vols[first:])
