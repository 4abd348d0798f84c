"""Resolves a trade's dates, calendars and closes, so that no method need know of them."""

import datetime
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from gpupricer.dates.calendars import BusinessDays
from gpupricer.dates.reading import DAYS_IN_YEAR, day_of
from gpupricer.dates.rules import Rule
from gpupricer.dates.values import Dated, has_dates
from gpupricer.errors import InputError, shown
from gpupricer.field_types import SAME_TIME, Form, schedule_times
from gpupricer.methods.base import Trade
from gpupricer.models import Model
from gpupricer.products import Asian, Barrier, Contract, Digital, Exercisable, Payment, Share, Touch, check_assets
from gpupricer.products.conventions import Conventions
from gpupricer.products.settlement import BusinessLag, Paid, Settlement
from gpupricer.seasoning.past import Closes, Past, closes_for
from gpupricer.seasoning.replay import replayed
from gpupricer.seasoning.schedules import rolled, written_out
from gpupricer.seasoning.timing import in_years, required
from gpupricer.spec import form_of, given_fields, is_as_written, keywords_of, name_of

SomeModel = TypeVar("SomeModel", bound=Model)
# No trade began more years ago than this.
_OLDEST = 100


def valuation_date_of(model: Model, given: datetime.date | None) -> datetime.date | None:
    own = keywords_of(model).get("valuation_date")
    if own and given and own != given:
        raise InputError(f"valuation_date = {given} is not the model's, which is {own}: give just one")
    return given or own


def model_in_years(model: SomeModel, today: datetime.date | None = None, expiry: Any = None) -> SomeModel:
    if not is_as_written(model):
        return model
    fields = {name: Dated(value) if has_dates(value) else value for name, value in given_fields(model).items()}
    today = valuation_date_of(model, today)
    is_live = isinstance(expiry, datetime.date) and today and day_of(expiry) > day_of(today)
    fields, _ = in_years(fields | {"valuation_date": today, "expiry": expiry if is_live else None})
    return type(model)(**{name: fields[name] for name in model.model_fields_set})


def resolved(
    trade: Trade, today: datetime.date | None = None, closes: Closes | None = None, names: Sequence[str] = ()
) -> Trade:
    """`names` are its underlyings, by which it finds its closes."""
    product, today = trade.product, valuation_date_of(trade.model, today)
    is_watched = closes is not None and today and isinstance(product, Asian | Barrier | Touch)
    if not (is_as_written(product) or is_watched):
        return trade._replace(model=model_in_years(trade.model, today), settlement=Settlement(today))
    conventions = Conventions(**keywords_of(product))
    try:
        terms, start, expiry, warnings = _terms_in_years(product, conventions, today)
    except OverflowError:
        raise InputError(f"a date is past the year {datetime.MAXYEAR}: mend the expiry or the schedule") from None
    trade = trade._replace(model=model_in_years(trade.model, today, expiry))
    settlement = Settlement(today, _lag(conventions, today), warnings=tuple(warnings))
    elapsed = _elapsed(type(product), terms, start)
    if not (elapsed or is_watched or start is not None):
        return trade._replace(product=type(product)(**terms), settlement=settlement)

    assert today
    spots = trade.market.spots
    own = "pass --closes (closes=)" if closes is None else closes_for(closes, names, len(spots))
    past = Past(today, elapsed, None if start is None else start + elapsed, spots, own, conventions.calendar)
    began = _as_it_began(product, terms, past)
    check_assets(began, len(spots))
    left, fixed = replayed(began, past)
    return trade._replace(product=left, settlement=_with_unpaid(settlement, fixed, past))


def _terms_in_years(
    product: Contract, conventions: Conventions, today: datetime.date | None
) -> tuple[dict[str, Any], float | None, Any, list[str]]:
    """Its fields in years from today, which may be negative, with its strike date's time, its expiry, and warnings."""
    kind = type(product)
    fields = {name: value for name, value in given_fields(product).items() if name in kind.model_fields}
    expiry = fields["maturity"] = rolled(product.maturity, conventions)
    times = {name: value for name, value in fields.items() if form_of(kind, name) in (Form.TIME, Form.SCHEDULE)}
    for name, value in times.items():
        is_rule = isinstance(value, Rule)
        value = written_out(name, value, expiry, conventions, today) if is_rule else rolled(value, conventions)
        times[name] = Dated(value) if has_dates(value) else value
    if conventions.strike_date:
        if isinstance(product, Exercisable | Digital | Share) and not _has_rule(fields):
            raise InputError(f"strike_date would have no effect on a {name_of(product)}: remove it")
        times["the strike_date"] = Dated(day_of(rolled(conventions.strike_date, conventions)))
    found, warnings = in_years(times | {"valuation_date": today}, allows_past=True)
    start = found.get("the strike_date")
    if start and start > 0:
        raise InputError(
            f"strike_date = {conventions.strike_date} is after valuation_date = {today}: "
            "value the trade as of its strike date, or remove it and give any initial prices"
        )
    if start and (undated := [name for name, value in times.items() if _runs_from_today(kind, name, value)]):
        warnings.append(f"{undated[0]} is counted from today, and not from strike_date: give it in dates")
    return fields | {name: found[name] for name in times.keys() & fields.keys()}, start, expiry, warnings


def _has_rule(fields: Mapping[str, Any]) -> bool:
    return any(isinstance(value, Rule) and value.first is None for value in fields.values())


def _runs_from_today(kind: type[Contract], name: str, value: Any) -> bool:
    is_schedule = name in kind.model_fields and form_of(kind, name) is Form.SCHEDULE
    return (is_schedule or name == "maturity") and not isinstance(value, Dated | str | None) and value not in (1, ())


def _elapsed(kind: type[Contract], terms: Mapping[str, Any], start: float | None) -> float:
    """The years since the trade began, in whole days."""
    lists = {name: times for name, times in terms.items() if form_of(kind, name) is Form.SCHEDULE}
    lists = {name: times for name, times in lists.items() if isinstance(times, list | tuple)}
    for name, times in lists.items():
        if unread := [time for time in times if not isinstance(time, Real)]:
            raise InputError(f"{name} holds {shown(unread[0])}, which is neither a time nor a date: mend or remove it")
    firsts = {name: min(times, default=0.0) for name, times in lists.items()}
    firsts["maturity"] = terms["maturity"]
    if firsts[name := min(firsts, key=firsts.__getitem__)] < -_OLDEST:
        raise InputError(f"{name} has a date over {_OLDEST} years ago: mend its year")
    if start is not None and firsts[name] < start - 1 / DAYS_IN_YEAR / 2:
        raise InputError(f"{name} has a date before strike_date: mend one of them")
    return math.ceil(-min(0.0, start or 0.0, *firsts.values()) * DAYS_IN_YEAR - SAME_TIME) / DAYS_IN_YEAR


def _as_it_began(product: Contract, terms: dict[str, Any], past: Past) -> Contract:
    """The product in years from when it began, on which all its dates can be checked as usual."""
    kind, fields = type(product), dict(terms)
    if terms["maturity"] < 0 and not past.is_known:
        raise past.unknown("expiry", terms["maturity"] + past.elapsed, "remove the trade or mend a date")
    for name, value in terms.items() if past.elapsed else ():
        if form_of(kind, name) is Form.SCHEDULE and isinstance(value, int | list | tuple):
            times = schedule_times(value, max(terms["maturity"], 0.0)) if isinstance(value, int) else np.array(value)
            fields[name] = np.maximum(times + past.elapsed, 0.0).tolist()
        elif form_of(kind, name) is Form.TIME and not (kind is Asian and name == "elapsed") and value is not None:
            fields[name] = value + past.elapsed
    if "initial" in kind.model_fields and "initial" not in fields and past.start is not None:
        if past.elapsed and not past.is_known:
            raise past.unknown("strike_date", past.start, "give initial")
        spots = past.spots_at(past.start).tolist()
        fields["initial"] = spots if spots[1:] else spots[0]
    return kind(**fields)


def _lag(conventions: Conventions, today: datetime.date | None) -> float | BusinessLag:
    lag, calendar = conventions.payment_lag, conventions.payment_calendar or conventions.calendar
    if calendar and (isinstance(lag, BusinessDays) or conventions.payment_calendar):
        days = lag.count if isinstance(lag, BusinessDays) else 0
        return BusinessLag(days, calendar, required(today, "the business days of payment_lag are"))
    return float(lag) if isinstance(lag, float) else 0.0


def _with_unpaid(settlement: Settlement, fixed: Sequence[Payment], past: Past) -> Settlement:
    def dated(payments: Sequence[Payment]) -> list[Paid]:
        times = ((each.amount, each.time - past.elapsed) for each in payments if each.amount)
        return [Paid(amount, time, settlement.paid_at(time)) for amount, time in times]

    unconfirmed = [
        f"a coupon of about {each.amount:g} that was fixed on {past.day(each.fixed + past.elapsed)} may still be "
        f"unpaid, and is not in the price: {past.closes}"
        for each in dated(past.unconfirmed)
        if each.was_to_come(0.0)
    ]
    amounts = dated(fixed)
    return settlement._replace(
        unpaid=tuple(Payment(each.amount, max(each.paid, 0.0)) for each in amounts if each.was_to_come(0.0)),
        warnings=(*settlement.warnings, *past.warnings, *unconfirmed),
        paid=tuple(each for each in amounts if not each.was_to_come(0.0)),
    )
