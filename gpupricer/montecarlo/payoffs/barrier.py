"""A barrier option or a touch along a path, weighted by its chance of survival, with any vanilla as its control."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, Namespace, total
from gpupricer.fusion import Table, frozen, when
from gpupricer.methods.timeline import Timeline, changes
from gpupricer.models import Market
from gpupricer.montecarlo.path import Claim, Move, Point, StepError
from gpupricer.montecarlo.payoffs.vanilla import lognormal_price, vanilla_claim
from gpupricer.numerics import TINY
from gpupricer.products import Barrier, Touch, event_dates
from gpupricer.products.barrier import knock_of

# The log distance to the barrier at a node where it is not watched.
_OUT_OF_REACH = 1e30
# Two barriers are at least four standard deviations of a step apart. A bridge then crosses between them twice with a
# chance of e^-32. Past the most steps a path is all but sure to be hit within a few.
_STEPS_PER_VARIANCE, _MOST_STEPS = 16, 2000
# A continuous barrier takes this many steps for each jump that is expected, and at least the second figure.
_STEPS_PER_JUMP, _FEWEST_WITH_JUMPS = 8, 32


def barrier_is_unbounded(product: Barrier | Touch) -> bool:
    knock = knock_of(product)
    is_watched_last = knock.is_continuous or product.maturity in event_dates(product)
    is_capped = knock.knocks_out and knock.upper < math.inf and is_watched_last
    return bool(knock.vanilla and knock.vanilla.type != "put" and not is_capped)


def bridge_steps(product: Barrier | Touch, market: Market[Any]) -> int:
    if not (market.jumps and product.monitoring == "continuous"):
        return 1
    expected = market.jumps.intensity[0] * product.maturity
    return int(np.clip(np.ceil(_STEPS_PER_JUMP * expected), _FEWEST_WITH_JUMPS, _MOST_STEPS))


def bridge_step_error(product: Barrier | Touch, timeline: Timeline, scheme: str | None) -> StepError | None:
    """Moving a jump to a node leaves an error of second order, and joining two jumps leaves one of first order."""
    return StepError(order=1.25, relative_error=0.7) if timeline.jumps and product.monitoring == "continuous" else None


def corridor_steps(product: Barrier | Touch, market: Market[Any]) -> int:
    knock, maturity = knock_of(product), product.maturity
    if not (knock.is_double and knock.is_continuous):
        return 1
    times = np.array([0.0, *market.pillars(maturity), maturity])
    variance = maturity * (np.diff(market.variance(times)[:, 0]) / np.diff(times)).max()
    needed = _STEPS_PER_VARIANCE * float(variance) / math.log(knock.upper / knock.lower) ** 2
    return math.ceil(min(max(needed, 1), _MOST_STEPS))


class _Watch(NamedTuple):
    # The chance, given the path's nodes, that no barrier has been touched.
    survival: Array
    # The value of 1 paid at the hit.
    hit_value: Array


class _Level(NamedTuple):
    is_below: bool
    # The forward's log distance from it, positive on the safe side.
    offset: Table

    def distance(self, point: Point) -> Array:
        offset, log_return = self.offset[point.node], point.log_return[0, ...]
        return offset + log_return if self.is_below else offset - log_return

    def crossing(self, xp: Namespace, move: Move) -> Array:
        """A Brownian bridge from x0 to x1 touches 0 with probability exp(-2 x0 x1 / variance)."""
        starting, ending = (xp.maximum(self.distance(point), 0.0) for point in (move.start, move.end))
        variance = move.variance_via(-starting, -ending) if self.is_below else move.variance_via(starting, ending)
        return xp.exp(starting * ending * (-2 / xp.maximum(variance, TINY)))


@dataclass(frozen=True)
class BarrierClaim(Claim):
    vanilla: Claim | None
    vanilla_price: float | None
    knocks_out: bool
    continuous: bool
    at_hit: float | None
    # Paid at maturity, if there was a hit and if there was none.
    cash: tuple[float, float] | None
    levels: tuple[_Level, ...]
    log_discount: Table
    # The steps that are cash dividends, for a continuous barrier that has any.
    is_drop: Table | None

    @classmethod
    def of(cls, product: Barrier | Touch, timeline: Timeline, scheme: str | None) -> "BarrierClaim":
        knock = knock_of(product)
        is_watched = knock.is_continuous | (timeline.marks(event_dates(product)) > 0)
        offsets = [(side > 0, side * np.log(timeline.forward[:, 0] / level)) for side, level in knock.levels]
        return cls(
            vanilla=vanilla_claim(knock.vanilla, timeline) if knock.vanilla else None,
            vanilla_price=lognormal_price(knock.vanilla, timeline) if knock.vanilla and timeline.lognormal else None,
            knocks_out=knock.knocks_out,
            continuous=knock.is_continuous,
            at_hit=knock.at_hit or None,
            cash=(knock.if_hit, knock.if_missed) if knock.if_hit or knock.if_missed else None,
            levels=tuple(_Level(below, Table(np.where(is_watched, each, _OUT_OF_REACH))) for below, each in offsets),
            log_discount=Table(changes(np.log(timeline.discount))),
            is_drop=Table(timeline.cash.any(axis=1)) if knock.is_continuous and timeline.cash.any() else None,
        )

    @property
    def needs_normal(self) -> bool:
        return self.continuous and self.at_hit is not None

    def start(self, xp: Namespace, today: Point) -> _Watch:
        zero = today.log_return[0, ...]
        return _Watch(zero + 1, zero)

    def step(self, xp: Namespace, state: _Watch, move: Move) -> _Watch:
        def at_end(_: Any = None) -> Array:
            survival = state.survival
            for level in self.levels:
                survival = xp.where(level.distance(move.end) > 0, survival, 0.0)
            return survival

        if not self.continuous:
            survival, discount = at_end(), move.end.discount
        else:
            move = move.between_jumps
            crossings = [level.crossing(xp, move) for level in self.levels]
            survival = state.survival * self._missed(xp, move, crossings)
            # A drop has no bridge. It is a discontinuity, and derivatives must see it as one.
            survival = when(self.is_drop[move.end.node], at_end, survival) if self.is_drop else survival
            discount = None if self.at_hit is None else self._discount_at_first_hit(xp, move, crossings)
        if self.at_hit is None:
            return _Watch(survival, state.hit_value)
        return _Watch(survival, state.hit_value + (state.survival - survival) * discount)

    def _missed(self, xp: Namespace, move: Move, crossings: Sequence[Array]) -> Array:
        """With two barriers, the paths that touch both have been taken away twice."""
        if len(crossings) == 1:
            return 1 - crossings[0]
        ends = [[xp.maximum(level.distance(point), 0.0) for level in self.levels] for point in (move.start, move.end)]
        width, rise = total(ends[0]), ends[1][0] - ends[0][0]
        both = xp.exp(width * xp.maximum(width - xp.abs(rise), 0.0) * (-2 / xp.maximum(move.variance[0, ...], TINY)))
        return xp.where(frozen(xp, ends[1][0] * ends[1][1] > 0), xp.maximum(1 - total(crossings) + both, 0.0), 0.0)

    def _discount_at_first_hit(self, xp: Namespace, move: Move, crossings: Sequence[Array]) -> Array:
        discounts = [self._discount_at_hit(xp, move, level) for level in self.levels]
        if len(discounts) == 1:
            return discounts[0]
        return discounts[0] + (discounts[1] - discounts[0]) * (crossings[1] / xp.maximum(total(crossings), TINY))

    def _discount_at_hit(self, xp: Namespace, move: Move, level: _Level) -> Array:
        """A draw of the discount at the moment of the hit, given that the step's bridge hits.

        The odds of time before to time after the hit are inverse Gaussian. Michael, Schucany and Haas
        (1976) draw that as one of two roots; both are taken here, each with its probability.
        """
        before, beyond = xp.maximum(level.distance(move.start), 0.0), xp.abs(level.distance(move.end))
        product, shock = before * beyond, 0.5 * move.variance[0, ...] * move.normal * move.normal
        root = product + shock + xp.sqrt(shock * (shock + 2 * product)) + TINY
        log_discount = self.log_discount[move.end.node]
        early = xp.exp(log_discount * (before * before / (before * before + root)))
        late = xp.exp(log_discount * (root / (root + beyond * beyond)))
        return move.start.discount * (root * early + product * late) / (root + product)

    def received(self, state: _Watch) -> Array:
        return 0.0 if self.at_hit is None else self.at_hit * state.hit_value

    def value(self, xp: Namespace, state: _Watch, end: Point) -> Array:
        survival, parts = state.survival, []
        if self.vanilla:
            parts.append((survival if self.knocks_out else 1 - survival) * self.vanilla.value(xp, (), end))
        if self.at_hit is not None:
            parts.append(self.received(state))
        if self.cash:
            parts.append((self.cash[0] * (1 - survival) + self.cash[1] * survival) * end.discount)
        return total(parts)

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        if not self.vanilla:
            return []
        if self.vanilla_price is None:
            return self.vanilla.controls(xp, (), end)
        return [self.vanilla.value(xp, (), end) - self.vanilla_price]
