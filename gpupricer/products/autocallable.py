"""A note on the worst of its assets, which pays coupons and ends early if they do well."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.products.base import Contract, Payment, check_assets, event_dates, settle
from gpupricer.spec import (
    Count,
    Flag,
    Form,
    Number,
    check_schedule_ends,
    dates_to_maturity,
    is_list,
    schedule_times,
    to_numbers,
    to_schedule,
)

# A level or a coupon past these is more likely a percentage, or a price, than a share.
_HIGHEST_LEVEL, _HIGHEST_COUPON = 10.0, 1.0


def _to_initial(value: Any) -> float | tuple[float, ...]:
    if min(prices := to_numbers(value), default=0) <= 0:
        raise ValueError("is not positive")
    return prices if is_list(value) else prices[0]


def _to_levels(value: Any) -> float | tuple[float, ...]:
    levels = to_numbers(value)
    if not levels or min(levels) < 0 or max(levels) > _HIGHEST_LEVEL:
        raise ValueError(f"is outside 0 to {_HIGHEST_LEVEL:g}")
    return levels if is_list(value) else levels[0]


def _or_none(convert: Any) -> PlainValidator:
    return PlainValidator(lambda value: None if value is None else convert(value))


class Autocallable(Contract):
    """A note on a notional of 1. Its performance is the least of its assets' spots over their `initial` prices.

    On each call date it pays `coupon` if that is at `coupon_level`, then repays 1 and ends if it is at `call_level`.
    If never called it repays 1, or the performance if that is less and the note has been knocked in.
    """

    _name = "autocallable"

    initial: Annotated[float | Sequence[float], PlainValidator(_to_initial), Form.NUMBERS] = Field(
        description="the price that an autocallable was struck at, for all assets or one each"
    )
    call_times: Annotated[int | Sequence[float], PlainValidator(to_schedule), Form.SCHEDULE] = Field(
        description="when an autocallable may pay and be called: a count of dates or a list of times"
    )
    call_level: Annotated[float | Sequence[float], PlainValidator(_to_levels), Form.NUMBERS] = Field(
        default=1.0, description="the share of initial (1 is 100%) at which it is called, or one for each date"
    )
    coupon: Number = Field(
        ge=0, le=_HIGHEST_COUPON, description="what each call date may pay, as a share of the notional (0.02 is 2%)"
    )
    coupon_level: Annotated[float | Sequence[float] | None, _or_none(_to_levels), Form.NUMBERS] = Field(
        default=None, description="the share of initial at which a coupon is paid, or one for each date"
    )
    memory: Flag = Field(default=False, description="true to pay missed coupons with the next one, or false")
    protection: Number = Field(
        ge=0, le=_HIGHEST_LEVEL, description="the share of initial (0.6 is 60%) at or below which it is knocked in"
    )
    knock_in_times: Annotated[int | Sequence[float] | None, _or_none(to_schedule), Form.SCHEDULE] = Field(
        default=None, description="when protection is tested besides maturity: a count of dates or a list of times"
    )
    missed_coupons: Count = Field(default=0, ge=0, le=10_000, description="the coupons in memory so far, a count")
    knocked_in: Flag = Field(default=False, description="true if it has been knocked in already, or false")

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        for name in ("call_times", "knock_in_times"):
            check_schedule_ends(name, getattr(self, name), self.maturity)
        dates = len(call_dates(self))
        for name in ("call_level", "coupon_level"):
            if isinstance(levels := getattr(self, name), tuple) and len(levels) != dates:
                raise ValueError(
                    f"{name} has {len(levels)} entries for {dates} call dates, of which maturity is one: "
                    "give one for each date, or a single number"
                )
        if self.missed_coupons and not self.memory:
            raise ValueError("missed_coupons would never be paid: set memory to true, or remove it")
        return self


def call_dates(note: Autocallable) -> HostArray:
    return dates_to_maturity(note.call_times, note.maturity)


def knock_in_dates(note: Autocallable) -> HostArray:
    return np.append(schedule_times(note.knock_in_times or (), note.maturity), note.maturity)


def levels_of(note: Autocallable) -> tuple[HostArray, HostArray]:
    """For the call and for the coupon, on each call date."""
    shape, of_coupon = call_dates(note).shape, note.call_level if note.coupon_level is None else note.coupon_level
    return np.broadcast_to(note.call_level, shape), np.broadcast_to(of_coupon, shape)


@event_dates.register(Autocallable)
def _dates(note: Autocallable) -> HostArray:
    return np.union1d(call_dates(note), knock_in_dates(note))


@check_assets.register(Autocallable)
def _check_initial(note: Autocallable, assets: int) -> None:
    if isinstance(note.initial, tuple) and len(note.initial) not in (1, assets):
        raise InputError(
            f"initial has {len(note.initial)} entries but spot has {assets}: "
            "give one for each asset, or a single one for all"
        )


@settle.register(Autocallable)
def _settle(note: Autocallable, spots: HostArray) -> Contract | Payment:
    worst, (to_call, to_pay) = float((spots / np.array(note.initial)).min()), levels_of(note)
    is_called = worst >= to_call[0]
    if call_dates(note)[0] or (note.maturity and not is_called):
        return note
    coupons = note.coupon * (1 + note.missed_coupons) * bool(worst >= to_pay[0])
    is_at_risk = not is_called and (note.knocked_in or worst <= note.protection)
    return Payment(coupons + (min(worst, 1.0) if is_at_risk else 1.0), 0.0)
