"""What a note pays on each kind of date. Simulated paths, past closes and today's spots all go through these rules."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.field_types import SAME_TIME
from gpupricer.products.base import Contract, Payment, settle
from gpupricer.products.note import Note, dates_of, in_memory, on_dates

# A close that is exactly at a level stays there, whatever the division by `initial` rounds.
_DIGITS = 12


class Account(NamedTuple):
    # 1 until the note is called, and then 0.
    alive: Array
    # The missed coupons that the next one to be paid would bring with it.
    owed: Array
    paid: Array

    def after_coupon(
        self, xp: Namespace, is_earned: Array, coupon: Array, has_memory: bool, discount: Array = 1.0
    ) -> "Account":
        due = self.owed + coupon
        owed = xp.where(is_earned, 0.0, due) if has_memory else self.owed
        return Account(self.alive, owed, self.paid + discount * self.alive * xp.where(is_earned, due, 0.0))

    def after_call(self, xp: Namespace, is_called: Array, amount: Array) -> "Account":
        called = xp.where(is_called, self.alive, 0.0)
        return Account(self.alive - called, self.owed, self.paid + amount * called)


@dataclass(frozen=True)
class Redemption:
    """What a note that is still alive repays at maturity."""

    put_strike: float
    gearing: float
    # None where the note has none. The last is the price at which its issuer may call it at maturity.
    participation: float | None
    cap: float | None
    most: float | None

    @classmethod
    def of(cls, note: Note) -> "Redemption":
        prices = on_dates(note, "call_price")[dates_of(note, "call_times") >= note.maturity - SAME_TIME]
        most = float(prices[0]) if note.called_by == "issuer" and prices.size else None
        gearing = 1 / note.put_strike if note.gearing is None else note.gearing
        return cls(note.put_strike, gearing, note.participation or None, note.cap, most)

    def __call__(self, xp: Namespace, performance: Array, is_knocked_in: Array | None) -> Array:
        """`is_knocked_in` is None where that is already certain."""
        loss = self.gearing * xp.maximum(self.put_strike - performance, 0.0)
        repaid = 1 - (loss if is_knocked_in is None else xp.where(is_knocked_in, loss, 0.0))
        if self.participation is not None:
            capped = performance if self.cap is None else xp.minimum(performance, self.cap)
            repaid = repaid + self.participation * xp.maximum(capped - 1, 0.0)
        return repaid if self.most is None else xp.minimum(repaid, self.most)


def weights_of(note: Note, assets: int) -> HostArray:
    return np.array(note.weights or [1 / assets] * assets)


def _performance_at(note: Note, spots: HostArray) -> float:
    ratios = spots / np.array(note.initial)
    if note.performance == "basket":
        return round(float(ratios @ weights_of(note, len(spots))), _DIGITS)
    return round(float(ratios.min() if note.performance == "worst" else ratios.max()), _DIGITS)


class Observed(NamedTuple):
    """A note just after one of its dates."""

    payment: Payment
    is_alive: bool
    missed_coupons: int
    knocked_in: bool


def observed(note: Note, times: HostArray, spots_at: Callable[[float], HostArray]) -> Iterator[Observed]:
    """Follows a note through the first of its dates, on known spots, until it ends. Its issuer makes no early call."""
    account = Account(1.0, in_memory(note), 0.0)
    missed, knocked_in = note.missed_coupons, note.knocked_in

    def terms(schedule: str, *names: str) -> Callable[[float], list[list[float]]]:
        dates = dates_of(note, schedule)
        columns = np.column_stack([dates, *(on_dates(note, name) for name in names)])[:, 1:]
        return lambda time: columns[slice(*dates.searchsorted([time - SAME_TIME, time + SAME_TIME]))].tolist()

    coupons, tests = terms("coupon_times", "coupon_level", "coupon"), terms("knock_in_times")
    calls = terms("call_times", "call_level", "call_price") if note.called_by == "level" else lambda time: []
    for time in times.tolist():
        performance = _performance_at(note, spots_at(time))
        knocked_in |= bool(tests(time) and performance <= note.protection)
        for level, coupon in coupons(time):
            account = account.after_coupon(np, performance >= level, coupon, note.memory)
            missed = missed + 1 if note.memory and performance < level else 0
        for level, price in calls(time):
            account = account.after_call(np, performance >= level, price)
        if time >= note.maturity - SAME_TIME:
            account = account.after_call(np, True, Redemption.of(note)(np, performance, knocked_in))
        yield Observed(Payment(float(account.paid), time), bool(account.alive), missed, knocked_in)
        if not account.alive:
            return
        account = account._replace(paid=0.0)


@settle.register(Note)
def settle_note(note: Note, spots: HostArray) -> Contract | Payment:
    if note.maturity and 0 not in dates_of(note, "call_times"):
        return note
    [today] = observed(note, np.zeros(1), lambda time: spots)
    return note if today.is_alive else today.payment
