"""An autocallable along a path. It is followed in logs, so that a date that only tests for a knock-in costs no exp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table, when
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import MAX_CONTROLS, Claim, Move, Point, column_table
from gpupricer.montecarlo.payoffs.europeans import Europeans, as_controls
from gpupricer.products import Autocallable
from gpupricer.products.autocallable import call_dates, knock_in_dates, levels_of

# The log of a level of 0. It is below that of a spot which a dividend took to 0, so that such a spot is at the level.
_LOG_OF_0 = -1e7


def _log(levels: Array) -> Array:
    return np.log(levels, out=np.full(np.shape(levels), _LOG_OF_0), where=np.greater(levels, 0))


class _Life(NamedTuple):
    # 1 until the note is called, and then 0.
    alive: Array
    # The coupons that the next one to be paid would bring with it.
    owed: Array
    paid: Array


class _Note(NamedTuple):
    life: _Life
    # The lowest log performance on a date that tests for a knock-in.
    lowest: Array


@dataclass(frozen=True)
class AutocallableClaim(Claim):
    coupon: float
    has_memory: bool
    missed: float
    # None once it has been knocked in.
    log_protection: float | None
    looks_today: bool
    # Of the forwards over the initial prices.
    log_forward: Table
    is_call_date: Table
    is_knock_in_date: Table
    log_call_level: Table
    log_coupon_level: Table
    # On each asset's performance, struck at the protection and at 1. A loss is much like a mix of them.
    puts: tuple[Europeans, ...]

    @classmethod
    def of(cls, note: Autocallable, timeline: Timeline, scheme: str | None) -> "AutocallableClaim":
        forward, nodes = timeline.forward / np.array(note.initial), timeline.nodes(call_dates(note))
        levels = np.zeros((2, len(timeline.times)))
        levels[:, nodes] = _log(np.array(levels_of(note)))
        is_call_date, is_knock_in_date = (timeline.marks(dates(note)) > 0 for dates in (call_dates, knock_in_dates))
        variance, strikes = timeline.variance.sum(axis=0), (note.protection, 1.0) if timeline.lognormal else ()
        return cls(
            coupon=note.coupon,
            has_memory=note.memory,
            missed=note.coupon * note.missed_coupons,
            log_protection=None if note.knocked_in else float(_log(note.protection)),
            looks_today=bool(is_call_date[0] or is_knock_in_date[0]),
            log_forward=column_table(np.log(forward)),
            is_call_date=Table(is_call_date),
            is_knock_in_date=Table(is_knock_in_date),
            log_call_level=Table(levels[0]),
            log_coupon_level=Table(levels[1]),
            puts=tuple(Europeans.of("put", forward[-1], strike, variance, timeline.discount[-1]) for strike in strikes),
        )

    def _worst(self, xp: Namespace, point: Point) -> Array:
        return xp.min(self.log_forward[point.node] + point.log_return, axis=0)

    def _observe(self, xp: Namespace, note: _Note, point: Point) -> _Note:
        worst = self._worst(xp, point)

        def on_call_date(life: _Life) -> _Life:
            due, pays = life.owed + self.coupon, worst >= self.log_coupon_level[point.node]
            called = xp.where(worst >= self.log_call_level[point.node], life.alive, 0.0)
            paid = life.paid + point.discount * (life.alive * xp.where(pays, due, 0.0) + called)
            return _Life(life.alive - called, xp.where(pays, 0.0, due) if self.has_memory else life.owed, paid)

        lowest = when(self.is_knock_in_date[point.node], lambda so_far: xp.minimum(so_far, worst), note.lowest)
        return _Note(when(self.is_call_date[point.node], on_call_date, note.life), lowest)

    def start(self, xp: Namespace, today: Point) -> _Note:
        zero = today.log_return[0, ...]
        note = _Note(_Life(zero + 1, zero + self.missed, zero), zero + math.inf)
        return self._observe(xp, note, today) if self.looks_today else note

    def step(self, xp: Namespace, state: _Note, move: Move) -> _Note:
        return self._observe(xp, state, move.end)

    def value(self, xp: Namespace, state: _Note, end: Point) -> Array:
        repaid = xp.exp(xp.minimum(self._worst(xp, end), 0.0))
        if self.log_protection is not None:
            repaid = xp.where(state.lowest <= self.log_protection, repaid, 1.0)
        return state.life.paid + state.life.alive * end.discount * repaid

    def controls(self, xp: Namespace, state: _Note, end: Point) -> Sequence[Array]:
        gains = [put.at_maturity(xp, end.growth) - put.price for put in self.puts]
        return [control for each in gains for control in as_controls(xp, each, MAX_CONTROLS // 2)]
