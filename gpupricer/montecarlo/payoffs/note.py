"""A note along a path. It is followed in logs, so that a date that only tests for a knock-in costs no exp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion import Table, when
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import MAX_CONTROLS, Claim, Move, Point, column_table
from gpupricer.montecarlo.payoffs.europeans import Europeans, as_controls
from gpupricer.numerics import TINY
from gpupricer.products import Note
from gpupricer.products.note import BY_DATE, dates_of, in_memory, on_dates
from gpupricer.products.note_payoff import Account, Redemption, weights_of

# The log of a level of 0. It is below that of a spot which a dividend took to 0, so that such a spot is at the level.
_LOG_OF_0 = -1e7


def log_level(levels: Array) -> Array:
    return np.log(levels, out=np.full(np.shape(levels), _LOG_OF_0), where=np.greater(levels, 0))


def at_nodes(note: Note, name: str, timeline: Timeline) -> HostArray:
    """A field's value on each date of its schedule, and 0 at the other nodes."""
    values = np.zeros(len(timeline.times))
    values[timeline.nodes(dates_of(note, BY_DATE[name]))] = on_dates(note, name)
    return values


class _Dates(NamedTuple):
    """The coupon dates or the call dates."""

    is_one: Table
    log_level: Table
    amount: Table

    @classmethod
    def of(cls, note: Note, level: str, amount: str, timeline: Timeline) -> "_Dates | None":
        marks = timeline.marks(dates_of(note, BY_DATE[level])) > 0
        levels, amounts = (at_nodes(note, name, timeline) for name in (level, amount))
        return cls(Table(marks), Table(log_level(levels)), Table(amounts)) if marks.any() else None


class NoteState(NamedTuple):
    account: Account
    # The lowest log performance on a date that tests for a knock-in.
    lowest: Array


@dataclass(frozen=True)
class NoteClaim(Claim):
    performance: str
    # A basket's, shaped (assets, 1).
    weights: Array | None
    # Of the forwards over the initial prices.
    log_forward: Table
    coupons: _Dates | None
    has_memory: bool
    in_memory: float
    # Those of a note that is called by its level.
    calls: _Dates | None
    is_knock_in_date: Table
    # None once it has been knocked in.
    log_protection: float | None
    redemption: Redemption
    looks_today: bool
    # On each asset's performance. A loss is much like a mix of two puts, and a gain like a call.
    europeans: tuple[Europeans, ...]
    is_bond_and_europeans: bool

    @classmethod
    def of(cls, note: Note, timeline: Timeline, scheme: str | None = None) -> "NoteClaim":
        forward, variance = timeline.forward / np.array(note.initial), timeline.variance.sum(axis=0)
        options = [("put", note.protection), ("put", note.put_strike)] if note.protection or note.knocked_in else []
        options += [("call", strike) for strike in (1.0, note.cap) if note.participation and strike]
        is_static = not (len(dates_of(note, "call_times")) or np.any(note.coupon_level))
        is_static &= note.knocked_in or not 0 < note.protection < note.put_strike
        return cls(
            performance=note.performance,
            weights=weights_of(note, timeline.assets)[:, None] if note.performance == "basket" else None,
            log_forward=column_table(np.log(forward)),
            coupons=_Dates.of(note, "coupon_level", "coupon", timeline),
            has_memory=note.memory,
            in_memory=in_memory(note),
            calls=_Dates.of(note, "call_level", "call_price", timeline) if note.called_by == "level" else None,
            is_knock_in_date=Table(timeline.marks(dates_of(note, "knock_in_times")) > 0),
            log_protection=None if note.knocked_in else float(log_level(note.protection)),
            redemption=Redemption.of(note),
            looks_today=any(0 in dates_of(note, name) for name in (*BY_DATE.values(), "knock_in_times")),
            europeans=tuple(
                Europeans.of(type, forward[-1], strike, variance, timeline.discount[-1])
                for type, strike in (options if timeline.lognormal else ())
            ),
            is_bond_and_europeans=is_static and (not options or (timeline.lognormal and timeline.assets == 1)),
        )

    @property
    def is_replicated(self) -> bool:
        return self.is_bond_and_europeans

    def log_ratios(self, point: Point) -> Array:
        """Of the spots over their initial prices."""
        return self.log_forward[point.node] + point.log_return

    def log_performance(self, xp: Namespace, point: Point) -> Array:
        if self.weights is not None:
            return xp.log(xp.sum(self.weights * xp.exp(self.log_ratios(point)), axis=0) + TINY)
        return (xp.min if self.performance == "worst" else xp.max)(self.log_ratios(point), axis=0)

    def _observe(self, xp: Namespace, state: NoteState, point: Point) -> NoteState:
        (account, lowest), coupons, calls, node = state, self.coupons, self.calls, point.node

        def is_at(dates: _Dates) -> Array:
            return self.log_performance(xp, point) >= dates.log_level[node]

        if coupons:
            terms = coupons.amount[node], self.has_memory, point.discount
            account = when(coupons.is_one[node], lambda own: own.after_coupon(xp, is_at(coupons), *terms), account)
        if calls:
            price = point.discount * calls.amount[node]
            account = when(calls.is_one[node], lambda own: own.after_call(xp, is_at(calls), price), account)
        lowest = when(self.is_knock_in_date[node], lambda own: xp.minimum(own, self.log_performance(xp, point)), lowest)
        return NoteState(account, lowest)

    def start(self, xp: Namespace, today: Point) -> NoteState:
        zero = today.log_return[0, ...]
        state = NoteState(Account(zero + 1, zero + self.in_memory, zero), zero + math.inf)
        return self._observe(xp, state, today) if self.looks_today else state

    def step(self, xp: Namespace, state: NoteState, move: Move) -> NoteState:
        return self._observe(xp, state, move.end)

    def received(self, state: NoteState) -> Array:
        return state.account.paid

    def is_knocked_in(self, state: NoteState) -> Array | None:
        return None if self.log_protection is None else state.lowest <= self.log_protection

    def value(self, xp: Namespace, state: NoteState, end: Point) -> Array:
        repaid = self.redemption(xp, xp.exp(self.log_performance(xp, end)), self.is_knocked_in(state))
        return state.account.paid + state.account.alive * end.discount * repaid

    def controls(self, xp: Namespace, state: NoteState, end: Point) -> Sequence[Array]:
        return self.as_controls(xp, [each.at_maturity(xp, end.growth) - each.price for each in self.europeans])

    def as_controls(self, xp: Namespace, gains: Sequence[Array]) -> list[Array]:
        return [control for each in gains for control in as_controls(xp, each, MAX_CONTROLS // len(gains))]
