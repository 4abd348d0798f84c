"""Options that a barrier knocks in or out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion.program import Table
from gpupricer.market import Claim, Law, Move, Point, changes
from gpupricer.numerics.black import TINY
from gpupricer.products.base import Contract, Option, Payment, Smoothness, Strike
from gpupricer.products.vanilla import Vanilla
from gpupricer.spec import Number, Observations, check_schedule_ends, schedule_times

# The log distance to the barrier at a node where it is not watched.
_OUT_OF_REACH = 1e30


class Barrier(Option):
    """A European option that starts or ends when the spot touches a barrier.

    A knock-out pays its rebate at the hit; a knock-in pays it at maturity if there was no hit.
    """

    _name = "barrier"

    strike: Strike
    barrier: Number = Field(gt=0, description="the barrier level, a positive number")
    barrier_type: Literal["down_out", "down_in", "up_out", "up_in"] = Field(
        description="down_out, down_in, up_out or up_in"
    )
    rebate: Number = Field(default=0.0, ge=0, description="the cash paid in place of the option, 0 or more")
    monitoring: Observations = Field(
        default="continuous", description="continuous, a count of dates or a list of times"
    )

    @model_validator(mode="after")
    def _check_monitoring(self) -> Self:
        check_schedule_ends("monitoring", self.monitoring, self.maturity)
        return self

    @property
    def _side(self) -> float:
        """1 if the spot starts above the barrier, -1 if below."""
        return 1.0 if self.barrier_type.startswith("down") else -1.0

    @property
    def _knocks_out(self) -> bool:
        return self.barrier_type.endswith("out")

    @property
    def _monitoring_dates(self) -> HostArray | None:
        """None where monitoring is continuous."""
        return None if isinstance(self.monitoring, str) else schedule_times(self.monitoring, self.maturity)

    @property
    def _vanilla(self) -> Vanilla:
        return Vanilla(type=self.type, strike=self.strike, maturity=self.maturity)

    def _settle(self, spots: HostArray) -> Contract | Payment:
        dates = self._monitoring_dates
        hit = (dates is None or 0.0 in dates) and self._side * (spots[0] - self.barrier) <= 0
        if not hit and (self.maturity if dates is None else dates.any()):
            return self
        if hit == self._knocks_out:
            return Payment(self.rebate, 0.0 if hit else self.maturity)
        return self._vanilla._settle(spots)

    def _smoothness(self, spots: HostArray) -> Smoothness:
        dates, distance = self._monitoring_dates, abs(self.barrier / float(spots[0]) - 1)
        if dates is None or dates[0] == 0:
            return Smoothness(self.maturity / 4, distance)
        # Near the barrier the price bends on the scale of the move to the first date.
        return Smoothness(float(np.clip(25 * distance**2, dates[0], max(dates[0], self.maturity / 4))))

    def _dates(self) -> HostArray:
        dates = self._monitoring_dates
        return np.empty(0) if dates is None else dates

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        dates = self._monitoring_dates
        offset = self._side * np.log(law.forward[:, 0] / self.barrier)
        return BarrierClaim(
            vanilla=self._vanilla._claim(law, scheme),
            vanilla_price=self._vanilla._lognormal_price(law) if law.lognormal else None,
            down=self._side > 0,
            knocks_out=self._knocks_out,
            continuous=dates is None,
            rebate=self.rebate or None,
            offset=Table(offset if dates is None else np.where(law.marks(dates), offset, _OUT_OF_REACH)),
            log_discount=Table(changes(np.log(law.discount))),
        )


class _Watch(NamedTuple):
    # The chance, given the path's nodes, that the barrier has not been touched.
    survival: Array
    # The value of 1 paid at the hit.
    hit_value: Array


@dataclass(frozen=True)
class BarrierClaim(Claim):
    vanilla: Claim
    vanilla_price: float | None
    down: bool
    knocks_out: bool
    continuous: bool
    rebate: float | None
    # The forward's log distance from the barrier, positive on the safe side.
    offset: Table
    log_discount: Table

    @property
    def _pays_at_hit(self) -> bool:
        return self.knocks_out and self.rebate is not None

    @property
    def needs_normal(self) -> bool:
        return self.continuous and self._pays_at_hit

    def _distance(self, point: Point) -> Array:
        offset, log_return = self.offset[point.node], point.log_return[0, ...]
        return offset + log_return if self.down else offset - log_return

    def start(self, xp: Namespace, today: Point) -> _Watch:
        zero = today.log_return[0, ...]
        return _Watch(zero + 1, zero)

    def step(self, xp: Namespace, state: _Watch, move: Move) -> _Watch:
        ending = self._distance(move.end)
        if self.continuous:
            starting, variance = xp.maximum(self._distance(move.start), 0.0), move.variance[0, ...]
            crossing = xp.exp(starting * xp.maximum(ending, 0.0) * (-2 / xp.maximum(variance, TINY)))
            survival = state.survival * (1 - crossing)
        else:
            survival = xp.where(ending > 0, state.survival, 0.0)
        if not self._pays_at_hit:
            return _Watch(survival, state.hit_value)
        discount = self._discount_at_hit(xp, move) if self.continuous else move.end.discount
        return _Watch(survival, state.hit_value + (state.survival - survival) * discount)

    def _discount_at_hit(self, xp: Namespace, move: Move) -> Array:
        """A draw of the discount at the moment of the hit, given that the step's bridge hits.

        The odds of time before to time after the hit are inverse Gaussian. Michael, Schucany and Haas
        (1976) draw that as one of two roots; both are taken here, each with its probability.
        """
        before, beyond = xp.abs(self._distance(move.start)), xp.abs(self._distance(move.end))
        product, shock = before * beyond, 0.5 * move.variance[0, ...] * move.normal * move.normal
        root = product + shock + xp.sqrt(shock * (shock + 2 * product)) + TINY
        log_discount = self.log_discount[move.end.node]
        early = xp.exp(log_discount * (before * before / (before * before + root)))
        late = xp.exp(log_discount * (root / (root + beyond * beyond)))
        return move.start.discount * (root * early + product * late) / (root + product)

    def value(self, xp: Namespace, state: _Watch, end: Point) -> Array:
        alive = state.survival if self.knocks_out else 1 - state.survival
        option = alive * self.vanilla.value(xp, (), end)
        if self.rebate is None:
            return option
        return option + self.rebate * (state.hit_value if self.knocks_out else state.survival * end.discount)

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        if self.vanilla_price is None:
            return self.vanilla.controls(xp, (), end)
        return [self.vanilla.value(xp, (), end) - self.vanilla_price]
