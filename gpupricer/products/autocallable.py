"""A worst-of note with one schedule, on which it pays coupons and may be called."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from gpupricer.arrays import HostArray
from gpupricer.field_types import Form, Number, Schedule, check_schedule_ends, dates_to_maturity
from gpupricer.products.base import Contract, Payment, check_assets, settle
from gpupricer.products.note import (
    HIGHEST_LEVEL,
    Initial,
    KnockedIn,
    KnockInTimes,
    Levels,
    Memory,
    MissedCoupons,
    Note,
    within,
)
from gpupricer.products.note_payoff import settle_note


class Autocallable(Contract):
    """A note on a notional of 1. Its performance is the least of its assets' spots over their `initial` prices.

    On each call date it pays `coupon` if that is at `coupon_level`, then repays 1 and ends if it is at `call_level`.
    If never called it repays 1, or the performance if that is less and the note has been knocked in.
    """

    _name = "autocallable"

    initial: Initial
    call_times: Schedule = Field(description="when an autocallable may pay and be called: a schedule")
    call_level: Levels = Field(default=1.0, description=Note.model_fields["call_level"].description)
    coupon: Number = Field(
        ge=0, le=1, description="what each call date may pay, as a share of the notional (0.02 is 2%)"
    )
    coupon_level: Annotated[
        float | Sequence[float] | None, within(0, HIGHEST_LEVEL, by_date=True, or_none=True), Form.NUMBERS
    ] = Field(default=None, description=Note.model_fields["coupon_level"].description)
    memory: Memory = False
    protection: Number = Field(ge=0, le=HIGHEST_LEVEL, description=Note.model_fields["protection"].description)
    knock_in_times: KnockInTimes = None
    missed_coupons: MissedCoupons = 0
    knocked_in: KnockedIn = False

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        for name in ("call_times", "knock_in_times"):
            check_schedule_ends(name, getattr(self, name), self.maturity)
        dates = len(dates_to_maturity(self.call_times, self.maturity))
        for name in ("call_level", "coupon_level"):
            if isinstance(levels := getattr(self, name), tuple) and len(levels) != dates:
                raise ValueError(
                    f"{name} has {len(levels)} entries for {dates} call dates, of which maturity is one: "
                    "give one for each date, or a single number"
                )
        if self.missed_coupons and not self.memory:
            raise ValueError("missed_coupons would never be paid: set memory to true, or remove it")
        return self


def as_note(short: Autocallable) -> Note:
    """Its terms have been checked already, against limits that are wider than a note's."""
    dates = tuple(dates_to_maturity(short.call_times, short.maturity).tolist())
    terms = {name: getattr(short, name) for name in short.model_fields_set}
    terms |= {"coupon_level": short.call_level} if short.coupon_level is None else {}
    terms |= {"coupon_times": dates, "call_times": dates}
    return Note.model_construct(**terms)


@check_assets.register(Autocallable)
def _check_initial(short: Autocallable, assets: int) -> None:
    check_assets(as_note(short), assets)


@settle.register(Autocallable)
def _settle(short: Autocallable, spots: HostArray) -> Contract | Payment:
    return settle_note(as_note(short), spots)
