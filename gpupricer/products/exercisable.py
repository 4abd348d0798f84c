"""Options on a function of the day's spots, which may therefore be exercised early."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.market import Claim, Law, Point, Scale
from gpupricer.products.base import Contract, Option, Payment, Smoothness, Strike, intrinsic
from gpupricer.spec import Form, check_schedule_ends, dates_to_maturity, to_schedule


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


@dataclass(frozen=True)
class SpotClaim(Claim):
    payout: Payout

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return end.discount * self.payout(xp, end.spots)


def _to_exercise_times(value: Any) -> int | tuple[float, ...] | None:
    schedule = None if value is None else to_schedule(value)
    if schedule == ():
        raise ValueError("is empty")
    return schedule


class Exercisable(Option):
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
        if self.type == "forward" and self._is_early:
            raise ValueError(
                f"exercise = {self.exercise!r} does not apply to a forward, which is no right: "
                "remove exercise, or set type to call or put"
            )
        return self

    @property
    def _is_early(self) -> bool:
        return self.exercise != "european"

    @property
    def _exercise_dates(self) -> HostArray:
        """The listed dates, which may include 0, and maturity. An American lists none."""
        return dates_to_maturity(self.exercise_times or 1, self.maturity)

    def _payout(self, assets: int) -> Payout:
        raise NotImplementedError

    def _settle(self, spots: HostArray) -> Contract | Payment:
        return self if self.maturity else Payment(float(self._payout(len(spots))(np, spots)), 0.0)

    def _smoothness(self, spots: HostArray) -> Smoothness:
        # Gamma jumps at the exercise boundary, which may be near.
        return Smoothness(self.maturity / 16 if self._is_early else self.maturity)

    def _dates(self) -> HostArray:
        return self._exercise_dates

    def _steps(self, scale: Callable[[], Scale]) -> int:
        if self.exercise != "american":
            return 1
        # Waiting for the next date costs up to a step's carry. This keeps that near 0.05% of the price.
        carry, deviation = scale()
        return max(math.ceil(min(1000 * carry / max(deviation, 1e-3), 1000)), 50)

    def _bias(self, law: Law, scheme: str | None) -> str | None:
        if self.exercise != "american":
            return None
        dates = np.count_nonzero(law.spans)
        return (
            f"the American is exercised today or on {dates} dates, which lowers its price by O(1 / steps), "
            "and an upper bound holds for those dates only: raise steps to shrink that"
        )

    def _exercise_nodes(self, law: Law) -> NDArray[np.intp]:
        if self.exercise == "american":
            return np.arange(len(law.times))
        nodes = law.nodes(self._exercise_dates)
        if self.exercise == "european":
            return nodes
        # Both sides of a dividend that falls on a date.
        return np.array(sorted({*nodes, *nodes[law.cash[nodes].any(axis=1)] - 1}))
