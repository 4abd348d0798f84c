"""Options that a barrier knocks in or out, and cash that depends on its being touched."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.field_types import (
    Form,
    Number,
    Observations,
    check_schedule_ends,
    is_list,
    observation_times,
    to_numbers,
)
from gpupricer.products.base import Contract, Option, Payment, Strike, event_dates, payment_dates, settle
from gpupricer.products.vanilla import Vanilla


def _to_levels(value: Any) -> float | tuple[float, ...]:
    levels = to_numbers(value)
    if min(levels, default=1) <= 0:
        raise ValueError("should be greater than 0")
    if is_list(value) and not (len(levels) == 2 and levels[0] < levels[1]):
        raise ValueError("is not a lower level and then a higher one")
    return levels if is_list(value) else levels[0]


_Levels = Annotated[
    float | Sequence[float],
    PlainValidator(_to_levels),
    Form.NUMBERS,
    Field(description="the barrier level, a positive number, or [lower, upper] for a double barrier"),
]
_BarrierType = Annotated[
    Literal["down_out", "down_in", "up_out", "up_in", "double_out", "double_in"],
    Field(description="down_out, down_in, up_out, up_in, double_out or double_in"),
]
_Monitoring = Annotated[Observations, Field(description="continuous, a count of dates or a list of times")]


class Barrier(Option):
    """A European option that starts or ends when the spot touches a barrier, or either of two.

    A knock-out pays its rebate at the hit; a knock-in pays it at maturity if there was no hit.
    """

    _name = "barrier"

    strike: Strike
    barrier: _Levels
    barrier_type: _BarrierType
    rebate: Number = Field(default=0.0, ge=0, description="the cash paid in place of the option, 0 or more")
    monitoring: _Monitoring = "continuous"

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        _check_barrier(self)
        return self


class Touch(Contract):
    """Pays 1 if the spot touches a barrier, for a `barrier_type` that ends in `in`, or if it never does, for `out`."""

    _name = "touch"

    barrier: _Levels
    barrier_type: _BarrierType
    monitoring: _Monitoring = "continuous"
    paid: Literal["at_maturity", "at_hit"] = Field(
        default="at_maturity", description="when a one-touch pays: at_maturity or at_hit"
    )

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        _check_barrier(self)
        if self.paid == "at_hit" and self.barrier_type.endswith("out"):
            raise ValueError("paid = 'at_hit' does not fit a no-touch, which pays only with no hit: remove it")
        return self


def _check_barrier(product: Barrier | Touch) -> None:
    check_schedule_ends("monitoring", product.monitoring, product.maturity)
    is_double = product.barrier_type.startswith("double")
    if is_double != isinstance(product.barrier, tuple):
        wanted = "two levels, as [lower, upper]" if is_double else "one level, or set it to double_out or double_in"
        raise ValueError(f"barrier does not fit barrier_type = {product.barrier_type!r}: give {wanted}")


class Knock(NamedTuple):
    """What a barrier and a touch both come to. The spot is hit once it is not strictly between the two levels."""

    # 0 and infinity stand for none.
    lower: float
    upper: float
    is_continuous: bool
    vanilla: Vanilla | None
    # Whether a hit ends the vanilla. Otherwise it starts it.
    knocks_out: bool
    # Cash at the hit, and at maturity if there was one and if there was none. At most one of them is not 0.
    at_hit: float
    if_hit: float
    if_missed: float

    @property
    def levels(self) -> list[tuple[float, float]]:
        """Each barrier's side, which is 1 if the spot starts above it and -1 if below, and its level."""
        return [(side, level) for side, level in ((1.0, self.lower), (-1.0, self.upper)) if 0 < level < math.inf]

    @property
    def is_double(self) -> bool:
        return len(self.levels) == 2


def knock_of(product: Barrier | Touch) -> Knock:
    level, (direction, effect) = product.barrier, product.barrier_type.split("_")
    lower, upper = level if isinstance(level, Sequence) else (level, math.inf) if direction == "down" else (0.0, level)
    watched, is_out = (lower, upper, product.monitoring == "continuous"), effect == "out"
    if isinstance(product, Touch):
        is_at_hit = product.paid == "at_hit"
        return Knock(*watched, None, True, float(is_at_hit), float(not (is_out or is_at_hit)), float(is_out))
    vanilla = Vanilla(type=product.type, strike=product.strike, maturity=product.maturity)
    return Knock(*watched, vanilla, is_out, product.rebate if is_out else 0.0, 0.0, 0.0 if is_out else product.rebate)


@event_dates.register(Barrier | Touch)
def _monitoring_dates(product: Barrier | Touch) -> HostArray:
    return observation_times(product.monitoring, product.maturity)


@payment_dates.register(Barrier | Touch)
def _payment_dates(product: Barrier | Touch) -> HostArray | None:
    knock = knock_of(product)
    return np.empty(0) if not knock.at_hit else None if knock.is_continuous else event_dates(product)


def _cannot_pay(knock: Knock, is_watched_last: bool) -> bool:
    """Whether it is knocked out, with no rebate, wherever it would end in the money."""
    if not (knock.vanilla and knock.knocks_out and is_watched_last) or knock.at_hit:
        return False
    type, strike = knock.vanilla.type, knock.vanilla.strike
    return (type == "call" and knock.upper <= strike) or (type == "put" and knock.lower >= strike)


@settle.register(Barrier | Touch)
def _settle(product: Barrier | Touch, spots: HostArray) -> Contract | Payment:
    dates, knock = event_dates(product), knock_of(product)
    is_hit = (knock.is_continuous or 0.0 in dates) and not knock.lower < spots[0] < knock.upper
    if not is_hit and (product.maturity if knock.is_continuous else dates.any()):
        return Payment(0.0, 0.0) if _cannot_pay(knock, knock.is_continuous or product.maturity in dates) else product
    if knock.vanilla and is_hit != knock.knocks_out:
        left = settle(knock.vanilla, spots)
        return left._replace(follows_spot=False) if isinstance(left, Payment) else left
    if is_hit and not knock.if_hit:
        return Payment(knock.at_hit, 0.0)
    return Payment(knock.if_hit if is_hit else knock.if_missed, product.maturity)
