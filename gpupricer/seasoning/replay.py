"""Takes a product through its past dates, to what is left of it today and the amounts that those dates fixed."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError, shown
from gpupricer.field_types import SAME_TIME, Form, schedule_times, since
from gpupricer.products import (
    Asian,
    Autocallable,
    Barrier,
    Contract,
    Note,
    Payment,
    Product,
    Touch,
    event_dates,
    settle,
)
from gpupricer.products.autocallable import as_note
from gpupricer.products.barrier import knock_of
from gpupricer.products.ended import Ended
from gpupricer.products.note import BY_DATE, dates_of, on_dates
from gpupricer.products.note_payoff import observed
from gpupricer.seasoning.past import Past
from gpupricer.spec import form_of, given_fields

SomeProduct = TypeVar("SomeProduct", bound=Contract)
# A state that a row gives may have been copied from the closes with fewer digits.
_AGREEMENT = 1e-6


class Replayed(NamedTuple):
    # In years from today.
    left: Contract
    # Each with the time at which it is fixed, in years from when the trade began.
    fixed: list[Payment]


@singledispatch
def replayed(product: Contract, past: Past) -> Replayed:
    """The product's times are from when it began. Its holder is taken not to have exercised."""
    return _finished(product, past)


def _finished(product: Contract, past: Past, **state: Any) -> Replayed:
    """With the state that its past dates gave it. If it has expired, that day's closes settle it."""
    if product.maturity > past.elapsed - SAME_TIME:
        return Replayed(_moved_on(product, past.elapsed, state), [])
    payment = settle(_moved_on(product, product.maturity, state), past.spots_at(product.maturity))
    assert isinstance(payment, Payment)
    return Replayed(Ended(), [Payment(payment.amount, product.maturity)])


def _moved_on(product: SomeProduct, years: float, changes: Mapping[str, Any]) -> SomeProduct:
    fields = given_fields(product)
    for name, value in fields.items():
        if form_of(type(product), name) is Form.SCHEDULE and isinstance(value, int | tuple):
            times = since(schedule_times(value, product.maturity), years)
            fields[name] = tuple(times[times >= 0].tolist())
    fields["maturity"] = max(float(since(product.maturity, years)), 0.0)
    if fields.get("exercise_times") == ():
        fields["exercise_times"] = 1
    return type(product)(**{name: value for name, value in (fields | dict(changes)).items() if value is not None})


def _agreed(product: Contract, **found: Any) -> dict[str, Any]:
    """The state that the closes give. Any that the product gives too must be the same."""
    for name in sorted(found.keys() & product.model_fields_set):
        given = getattr(product, name)
        if np.shape(given) != np.shape(found[name]) or not np.allclose(given, found[name], _AGREEMENT, 0):
            raise InputError(
                f"{name} = {shown(given)}, but the closes give {shown(found[name])}: remove it, or mend the closes"
            )
    return found


def _continuous_times(product: Contract, past: Past, what: str, mend: str) -> HostArray:
    """The past closes that stand in for a continuous watch."""
    if past.start is None or not past.gone(np.array([past.start])).size:
        if past.start is None and past.is_known:
            past.warnings.append(f"the closes play no part in {what}: give strike_date, the day on which that began")
        return np.empty(0)
    if not past.is_known:
        raise past.unknown("strike_date", past.start, mend)
    past.warnings.append(f"{what} is continuous, but up to today it is taken from the closes alone")
    return past.every_close(min(past.elapsed, product.maturity))


@replayed.register(Asian)
def _asian(option: Asian, past: Past) -> Replayed:
    if option.fixings == "continuous":
        is_given = option.elapsed and not past.continues
        return _finished(option, past, **({} if is_given else _average_so_far(option, past)))
    dates = event_dates(option)
    times = past.gone(
        dates[dates < option.maturity - SAME_TIME] if past.gone(np.array([option.maturity])).size else dates
    )
    if not times.size or (not past.is_known and len(option.past_fixings) == len(times)):
        return _finished(option, past)
    if not past.is_known:
        raise past.unknown("fixings", times[0], f"put the spots of its {len(times):,} past dates in past_fixings")
    fixings = [float(past.spots_at(time)[0]) for time in times]
    if past.continues:
        return _finished(option, past, past_fixings=[*option.past_fixings, *fixings])
    return _finished(option, past, **_agreed(option, past_fixings=fixings))


def _average_so_far(option: Asian, past: Past) -> dict[str, float]:
    times = _continuous_times(option, past, "the average", "give past_average and elapsed")
    if not times.size:
        if past.gone(np.array([option.maturity])).size:
            raise past.unknown("expiry", option.maturity, "give strike_date, the day on which the average began")
        return {}
    times = np.append(times, min(past.elapsed, option.maturity))
    spots = np.array([past.spots_at(time)[0] for time in times])
    if option.elapsed:
        times, spots = (
            np.append([times[0] - option.elapsed, times[0]], times),
            np.append([option.past_average] * 2, spots),
        )
    years = float(times[-1] - times[0])
    if option.average == "geometric":
        return {"past_average": float(np.exp(np.trapezoid(np.log(spots), times) / years)), "elapsed": years}
    return {"past_average": float(np.trapezoid(spots, times) / years), "elapsed": years}


@replayed.register(Barrier | Touch)
def _barrier(product: Barrier | Touch, past: Past) -> Replayed:
    knock, mend = knock_of(product), "remove it if the barrier was not hit"
    times = _continuous_times(product, past, "the monitoring", mend) if knock.is_continuous else event_dates(product)
    for time in past.gone(times).tolist():
        if not past.is_known:
            raise past.unknown("monitoring", time, f"{mend} that day")
        if not knock.lower < (spots := past.spots_at(time))[0] < knock.upper:
            left = settle(_moved_on(product, time, {}), spots)
            if isinstance(left, Payment):
                return Replayed(Ended(), [Payment(left.amount, time + left.time)])
            return _finished(left.replace(maturity=product.maturity), past)
    return _finished(product, past)


@replayed.register(Note | Autocallable)
def _note(terms: Note | Autocallable, past: Past) -> Replayed:
    note = as_note(terms) if isinstance(terms, Autocallable) else terms
    gone = {name: past.gone(dates_of(note, name)) for name in ("coupon_times", "call_times", "knock_in_times")}
    # Which parts of its state those dates may have changed.
    changed = ["missed_coupons"] * bool(note.memory and gone["coupon_times"].size)
    changed += ["knocked_in"] * bool(gone["knock_in_times"].size)
    if not (times := past.gone(event_dates(note))).size:
        return Replayed(_note_today(note, past, gone, {}), [])
    if not past.is_known:
        if not (note.model_fields_set.issuperset(changed) and note.model_fields_set & {"missed_coupons", "knocked_in"}):
            name = next(name for name in reversed(gone) if gone[name].size and getattr(terms, name, None))
            fields = " and ".join(changed) or "knocked_in"
            raise past.unknown(name, gone[name][0], f"if the note is still alive, give its state in {fields}")
        return Replayed(_note_today(note, past, gone, {}), _coupons_without_closes(note, past, gone["coupon_times"]))
    new = note.model_copy(update={name: Note.model_fields[name].default for name in changed})
    seen = list(observed(note if past.continues else new, times, past.spots_at))
    fixed = [each.payment for each in seen if each.payment.amount]
    if not seen[-1].is_alive:
        return Replayed(Ended(), fixed)
    state = {name: getattr(seen[-1], name) for name in changed}
    return Replayed(_note_today(note, past, gone, state if past.continues else _agreed(note, **state)), fixed)


def _note_today(note: Note, past: Past, gone: Mapping[str, HostArray], state: dict[str, Any]) -> Note:
    changes, missed = dict(state), state.get("missed_coupons", note.missed_coupons)
    for name, schedule in BY_DATE.items():
        if isinstance(entries := getattr(note, name), tuple):
            kept = len(dates_of(note, schedule)) - len(gone[schedule]) + (missed if name == "coupon" else 0)
            changes[name] = (entries[:1] * missed + entries)[-kept:] if kept else None
    return _moved_on(note, past.elapsed, changes)


def _coupons_without_closes(note: Note, past: Past, times: HostArray) -> list[Payment]:
    """The last one matters while it is unpaid. It is known only if it had no level, or is in memory."""
    if not times.size or note.missed_coupons:
        return []
    coupon, level = (on_dates(note, name)[len(times) - 1] for name in ("coupon", "coupon_level"))
    if not level:
        return [Payment(float(coupon), float(times[-1]))]
    past.unconfirmed.append(Payment(float(coupon), float(times[-1])))
    return []


@replayed.register(Product)
def _own(product: Product, past: Past) -> Replayed:
    times = past.gone(event_dates(product))
    if past.start is None:
        if times.size:
            raise past.unknown("dates()", times[0], "give strike_date, whose closes its start is given")
        return _finished(product, past)
    if past.elapsed and not past.is_known:
        raise past.unknown("strike_date", past.start, "remove it, and give the product's state in its fields")
    from gpupricer.montecarlo.user_code.replay import under_way

    if product.maturity < past.elapsed + SAME_TIME:
        times = event_dates(product)
    left, fixed = under_way(product, past.elapsed, times, past.spots_at)
    return Replayed(left or Ended(), fixed)
