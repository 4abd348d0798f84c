"""Options on a function of the day's spots, which may therefore be exercised early."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.field_types import Form, check_schedule_ends, dates_to_maturity, to_schedule
from gpupricer.products.base import (
    Contract,
    Option,
    Payment,
    Strike,
    event_dates,
    intrinsic,
    is_early,
    payment_dates,
    settle,
)


@dataclass(frozen=True)
class Payout:
    """What exercise pays, from spots shaped (assets, ...). Every method values this one definition."""

    type: str
    strike: float
    # A function of (xp, spots, *weights).
    combine: Callable[..., Array]
    weights: tuple[float, ...] = ()

    def underlying(self, xp: Namespace, spots: Array) -> Array:
        return self.combine(xp, spots, *self.weights)

    def __call__(self, xp: Namespace, spots: Array) -> Array:
        return intrinsic(xp, self.type, self.underlying(xp, spots), self.strike)


def _to_exercise_times(value: Any) -> int | tuple[float, ...] | None:
    schedule = None if value is None else to_schedule(value)
    if schedule == ():
        raise ValueError("is empty")
    return schedule


class Exercisable(Option):
    """An option whose subclass registers its `payout_of`, which is all that a tree or quantization needs."""

    strike: Strike
    exercise: Literal["european", "bermudan", "american"] = Field(
        default="european", description="european, bermudan or american"
    )
    exercise_times: Annotated[int | Sequence[float] | None, PlainValidator(_to_exercise_times), Form.SCHEDULE] = Field(
        default=None, description="a Bermudan's dates, as a count or a list of times; maturity is always one"
    )

    @model_validator(mode="after")
    def _check_exercise(self) -> Self:
        if self.exercise_times is None:
            if self.exercise == "bermudan":
                raise ValueError("exercise_times is missing for a Bermudan: give a count or a list of times")
        elif self.exercise != "bermudan":
            raise ValueError(
                f"exercise_times is given but exercise is {self.exercise}: "
                "set exercise to bermudan, or remove exercise_times"
            )
        else:
            check_schedule_ends("exercise_times", self.exercise_times, self.maturity)
        if self.type == "forward" and self.exercise != "european":
            raise ValueError(
                f"exercise = {self.exercise!r} does not apply to a forward, which is no right: "
                "remove exercise, or set type to call or put"
            )
        return self


@singledispatch
def payout_of(option: Exercisable, assets: int) -> Payout:
    raise NotImplementedError


@event_dates.register(Exercisable)
def exercise_dates(option: Exercisable) -> HostArray:
    """The listed dates, which may include 0, and maturity. An American lists only maturity."""
    return dates_to_maturity(option.exercise_times or 1, option.maturity)


@is_early.register(Exercisable)
def _is_early(option: Exercisable) -> bool:
    return option.exercise != "european"


@payment_dates.register(Exercisable)
def _payment_dates(option: Exercisable) -> HostArray | None:
    return None if option.exercise == "american" else exercise_dates(option)


@settle.register(Exercisable)
def _settle(option: Exercisable, spots: HostArray) -> Contract | Payment:
    if option.maturity:
        return option
    return Payment(float(payout_of(option, len(spots))(np, spots)), 0.0, follows_spot=True)
