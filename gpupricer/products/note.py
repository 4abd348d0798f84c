"""A structured note, as its term sheet has it."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.field_types import (
    MAX_ASSETS,
    SAME_TIME,
    Count,
    Flag,
    Form,
    OptionalSchedule,
    check_schedule_ends,
    is_list,
    schedule_times,
    to_number,
    to_numbers,
)
from gpupricer.products.base import Contract, check_assets, event_dates, is_early, payment_dates, side_of

# A level past this is more likely a percentage, or a price, than a share.
HIGHEST_LEVEL = 10.0
# Thirds that are written as 0.33 miss 1 by less than this.
_WEIGHTS_MISS = 0.02
# The fields that may have an entry for each date of a schedule.
BY_DATE = {"coupon": "coupon_times", "coupon_level": "coupon_times", "call_level": "call_times"}
BY_DATE |= {"call_price": "call_times"}


def _to_initial(value: Any) -> float | tuple[float, ...]:
    if min(prices := to_numbers(value), default=0) <= 0:
        raise ValueError("is not positive")
    return prices if is_list(value) else prices[0]


def within(lowest: float, highest: float, by_date: bool = False, or_none: bool = False) -> PlainValidator:
    def convert(value: Any) -> float | tuple[float, ...] | None:
        if or_none and value is None:
            return None
        numbers = to_numbers(value) if by_date else (to_number(value),)
        if not numbers or min(numbers) < lowest or max(numbers) > highest:
            raise ValueError(f"is outside {lowest:g} to {highest:g}")
        return numbers if is_list(value) else numbers[0]

    return PlainValidator(convert)


def _to_weights(value: Any) -> tuple[float, ...] | None:
    weights = None if value is None else to_numbers(value, MAX_ASSETS)
    if weights is not None and (min(weights, default=0) < 0 or abs(math.fsum(weights) - 1) > _WEIGHTS_MISS):
        raise ValueError("are not shares that add up to 1")
    return weights


Initial = Annotated[
    float | Sequence[float],
    PlainValidator(_to_initial),
    Form.NUMBERS,
    Field(description="the price that a note was struck at, for all assets or one each"),
]
Levels = Annotated[float | Sequence[float], within(0, HIGHEST_LEVEL, by_date=True), Form.NUMBERS]
Memory = Annotated[Flag, Field(description="true to pay missed coupons with the next one, or false")]
KnockInTimes = Annotated[OptionalSchedule, Field(description="when protection is tested besides maturity: a schedule")]
MissedCoupons = Annotated[Count, Field(ge=0, le=10_000, description="the coupons in memory so far, a count")]
KnockedIn = Annotated[Flag, Field(description="true if it has been knocked in already, or false")]


class Note(Contract):
    """A note on a notional of 1. Its performance w is the worst, the best or a basket of its spots over `initial`.

    On a coupon date it pays `coupon` if w is at `coupon_level`. On a call date it may then repay `call_price`, and end.
    At maturity it repays 1, plus `participation` in a rise of w up to `cap`. If it has been knocked in, it repays
    `gearing` x max(`put_strike` - w, 0) less.
    """

    _name = "note"

    initial: Initial
    performance: Literal["worst", "best", "basket"] = Field(
        default="worst", description="worst, best or basket: what a note takes of its spots over initial"
    )
    weights: Annotated[Sequence[float] | None, PlainValidator(_to_weights), Form.NUMBERS] = Field(
        default=None, description="one weight per asset (by default equal, summing to 1)"
    )
    coupon_times: OptionalSchedule = Field(default=None, description="when a note may pay a coupon: a schedule")
    coupon: Annotated[float | Sequence[float], within(0, 1, by_date=True), Form.NUMBERS] = Field(
        default=0.0, description="what a date may pay, as a share of the notional (0.02 is 2%), or one for each date"
    )
    coupon_level: Levels = Field(
        default=0.0, description="the share of initial (0.7 is 70%) at which a coupon is paid, or one for each date"
    )
    memory: Memory = False
    call_times: OptionalSchedule = Field(default=None, description="when a note may be called: a schedule")
    call_price: Annotated[float | Sequence[float], within(0.5, HIGHEST_LEVEL, by_date=True), Form.NUMBERS] = Field(
        default=1.0, description="the share of the notional (1 is 100%) that a call repays, or one for each date"
    )
    called_by: Literal["level", "issuer"] = Field(
        default="level", description="level, if a note is called at call_level, or issuer, if when that suits them"
    )
    call_level: Levels = Field(
        default=1.0, description="the share of initial (1 is 100%) at which it is called, or one for each date"
    )
    protection: Annotated[float, within(0, 2), Form.NUMBER] = Field(
        default=0.0, description="the share of initial (0.6 is 60%) at or below which it is knocked in"
    )
    knock_in_times: KnockInTimes = None
    put_strike: Annotated[float, within(0.01, 2), Form.NUMBER] = Field(
        default=1.0, description="the share of initial (1 is 100%) below which a note that is knocked in loses"
    )
    gearing: Annotated[float | None, within(0, 20, or_none=True), Form.NUMBER] = Field(
        default=None, description="the loss for each unit below put_strike (by default 1 / put_strike)"
    )
    participation: Annotated[float, within(0, HIGHEST_LEVEL), Form.NUMBER] = Field(
        default=0.0, description="the share (1.5 is 150%) of a rise above initial that a note pays at maturity"
    )
    cap: Annotated[float | None, within(1, HIGHEST_LEVEL, or_none=True), Form.NUMBER] = Field(
        default=None, description="the share of initial (1.4 is 140%) above which a rise is not paid"
    )
    missed_coupons: MissedCoupons = 0
    knocked_in: KnockedIn = False

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        for name in ("coupon_times", "call_times", "knock_in_times"):
            check_schedule_ends(name, getattr(self, name), self.maturity)
        for names, has_effect, mend in _CONDITIONS:
            for name in () if has_effect(self) else names:
                if getattr(self, name) != Note.model_fields[name].default:
                    raise ValueError(f"{name} would have no effect: {mend}, or remove it")
        for name, schedule in BY_DATE.items():
            if isinstance(entries := getattr(self, name), tuple):
                dates = len(dates_of(self, schedule))
                if len(entries) not in (dates, dates + self.missed_coupons if name == "coupon" else dates):
                    raise ValueError(
                        f"{name} has {len(entries)} entries for the {dates} dates of {schedule}: "
                        "give one for each date, past ones included, or a single number"
                    )
        return self


# Some fields, what they need in order to have any effect, and how to give that.
_CONDITIONS: list[tuple[Sequence[str], Callable[[Note], Any], str]] = [
    (("coupon", "coupon_level", "memory"), lambda note: note.coupon_times is not None, "give coupon_times"),
    (("call_price", "called_by", "call_level"), lambda note: note.call_times is not None, "give call_times"),
    (("call_level",), lambda note: note.called_by == "level", "set called_by to level"),
    (("missed_coupons",), lambda note: note.memory, "set memory to true"),
    (("weights",), lambda note: note.performance == "basket", "set performance to basket"),
    (("cap",), lambda note: note.participation, "give participation"),
    (("knock_in_times", "put_strike", "gearing"), lambda note: note.protection or note.knocked_in, "give protection"),
]


def dates_of(note: Note, schedule: str) -> HostArray:
    """The times of one of its schedules. Maturity is among those that test for a knock-in."""
    times = schedule_times(getattr(note, schedule) or (), note.maturity)
    return np.append(times, note.maturity) if schedule == "knock_in_times" else times


def on_dates(note: Note, name: str) -> HostArray:
    """A field's value on each date of its schedule."""
    value, dates = getattr(note, name), len(dates_of(note, BY_DATE[name]))
    return np.array(value[len(value) - dates :]) if isinstance(value, tuple) else np.full(dates, value)


def in_memory(note: Note) -> float:
    """What the missed coupons add up to. A list of coupons may start with them, and else they are like its first."""
    coupons = np.atleast_1d(note.coupon)
    listed = coupons[: len(coupons) - len(dates_of(note, "coupon_times"))] if isinstance(note.coupon, tuple) else ()
    return float(np.sum(listed) if len(listed) else note.missed_coupons * coupons[0])


@event_dates.register(Note)
def _dates(note: Note) -> HostArray:
    return np.union1d(_payment_dates(note), dates_of(note, "knock_in_times"))


@payment_dates.register(Note)
def _payment_dates(note: Note) -> HostArray:
    return np.union1d(dates_of(note, "coupon_times"), dates_of(note, "call_times"))


@is_early.register(Note)
def _is_callable(note: Note) -> bool:
    return note.called_by == "issuer" and bool((dates_of(note, "call_times") < note.maturity - SAME_TIME).any())


@side_of.register(Note)
def _side(note: Note) -> int:
    return -1


@check_assets.register(Note)
def _check_initial(note: Note, assets: int) -> None:
    if isinstance(note.initial, tuple) and len(note.initial) not in (1, assets):
        raise InputError(
            f"initial has {len(note.initial)} entries but spot has {assets}: "
            "give one for each asset, or a single one for all"
        )
    if note.weights is not None and len(note.weights) != assets:
        raise InputError(f"weights has {len(note.weights)} entries: give {assets}, one for each spot")
