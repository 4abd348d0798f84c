"""A barrier option along a path, weighted by its chance of survival, with the vanilla as its control."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table, when
from gpupricer.methods.law import Law, changes
from gpupricer.methods.simulation.claims.vanilla import lognormal_price, vanilla_claim
from gpupricer.methods.simulation.path import Claim, Move, Point
from gpupricer.numerics import TINY
from gpupricer.products import Barrier, event_dates
from gpupricer.products.barrier import knocks_out, side_of, without_barrier

# The log distance to the barrier at a node where it is not watched.
_OUT_OF_REACH = 1e30


def barrier_is_unbounded(option: Barrier) -> bool:
    is_capped = option.barrier_type == "up_out" and (
        option.monitoring == "continuous" or option.maturity in event_dates(option)
    )
    return option.type != "put" and not is_capped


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
    # The steps that are cash dividends, for a continuous barrier that has any.
    is_drop: Table | None

    @classmethod
    def of(cls, option: Barrier, law: Law, scheme: str | None) -> "BarrierClaim":
        vanilla, continuous = without_barrier(option), option.monitoring == "continuous"
        offset = side_of(option) * np.log(law.forward[:, 0] / option.barrier)
        return cls(
            vanilla=vanilla_claim(vanilla, law),
            vanilla_price=lognormal_price(vanilla, law) if law.lognormal else None,
            down=side_of(option) > 0,
            knocks_out=knocks_out(option),
            continuous=continuous,
            rebate=option.rebate or None,
            offset=Table(offset if continuous else np.where(law.marks(event_dates(option)), offset, _OUT_OF_REACH)),
            log_discount=Table(changes(np.log(law.discount))),
            is_drop=Table(law.cash.any(axis=1)) if continuous and law.cash.any() else None,
        )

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

        def at_end(_: Any = None) -> Array:
            return xp.where(ending > 0, state.survival, 0.0)

        if self.continuous:
            starting, beyond = xp.maximum(self._distance(move.start), 0.0), xp.maximum(ending, 0.0)
            variance = move.variance_via(-starting, -beyond) if self.down else move.variance_via(starting, beyond)
            # A Brownian bridge from x0 to x1 touches 0 with probability exp(-2 x0 x1 / variance).
            crossing = xp.exp(starting * beyond * (-2 / xp.maximum(variance, TINY)))
            survival = state.survival * (1 - crossing)
            # A drop has no bridge. It is a jump, and derivatives must see it as one.
            survival = when(self.is_drop[move.end.node], at_end, survival) if self.is_drop else survival
        else:
            survival = at_end()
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
