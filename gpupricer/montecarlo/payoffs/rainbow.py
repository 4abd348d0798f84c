"""A best-of or worst-of option along a path, with the same option on each asset alone as its controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace, rows, total
from gpupricer.fusion import Table, leaders
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import MAX_CONTROLS, Claim, ExerciseOffer, Point, column_table
from gpupricer.montecarlo.payoffs.europeans import Europeans, as_controls, lognormal_snapshot
from gpupricer.montecarlo.payoffs.exercisable import LOWEST_LOG_SPOT, SpotClaim
from gpupricer.montecarlo.payoffs.vanilla import vanilla_claim
from gpupricer.numerics import monomials, powers
from gpupricer.products import Exercisable, Vanilla, payout_of

# The regression sees this many of the leading spots, and has cross terms in the first few of them.
_RANKED, _CROSSED = 5, 3


def rainbow_claim(option: Exercisable, timeline: Timeline, takes_best: bool) -> Claim:
    if timeline.assets == 1:
        return vanilla_claim(Vanilla(**dict(option)), timeline)
    unit = float(timeline.reference.max() if takes_best else timeline.reference.min())
    return RainbowClaim(
        payout=payout_of(option, timeline.assets),
        singles=Europeans.of(
            option.type, timeline.forward[-1], option.strike, timeline.variance.sum(axis=0), timeline.discount[-1]
        ),
        lognormal=timeline.lognormal,
        takes_best=takes_best,
        per_unit=1 / unit,
        log_forward=column_table(np.log(timeline.forward / unit)),
    )


@dataclass(frozen=True)
class RainbowClaim(SpotClaim):
    # The same option on each asset alone.
    singles: Europeans
    lognormal: bool
    takes_best: bool
    per_unit: float
    log_forward: Table

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        return as_controls(xp, self.singles.at_maturity(xp, end.growth) - self.singles.price) if self.lognormal else []

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        if not self.lognormal:
            return ()
        if point.log_return.shape[0] <= MAX_CONTROLS:
            return lognormal_snapshot(xp, point.log_return, point.total_vol_to_go)
        # Two numbers for each asset would fill a GPU's registers. The offer has this sum, good to seven digits.
        return (total(rows(self._singles(xp, point))),)

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        if len(snapshot) == 1:
            return [snapshot[0] - xp.sum(self.singles.price, axis=0)]
        return rows(self.singles.gain(xp, *snapshot)) if snapshot else []

    def _singles(self, xp: Namespace, point: Point) -> Array:
        return self.singles.approximately(xp, point.log_return, point.growth, point.total_vol_to_go).value

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        singles = self._singles(xp, point)
        # A best-of call or a worst-of put is worth more than each single option, and the other two less.
        dominates = self.takes_best == (self.payout.type == "call")
        closest = leaders(xp, singles, 2, highest=dominates)
        log_spots = self.log_forward[point.node] + point.log_return
        ranked = leaders(xp, log_spots, _RANKED, self.takes_best)
        value = self.value(xp, state, point)
        size = 1 + self.per_unit * value
        variables = [size, *(self.per_unit * (1 / size) * amount for amount in (total(rows(singles)), *closest))]
        variables += ranked if self.lognormal else [xp.maximum(log_spot, LOWEST_LOG_SPOT) for log_spot in ranked]
        floor = closest[0] if dominates and self.lognormal else 0.0
        return ExerciseOffer(value, variables, floor)

    def size(self, variables: Array) -> Array:
        return variables[0, ...]

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        size, all_singles, first, second, *ranked = rows(variables)
        degree = 3 if degree is None else degree
        return [
            *monomials(ranked[:_CROSSED], degree),
            *powers(ranked[0], degree + 1)[degree:],
            *(term for spot in ranked[_CROSSED:] for term in (spot, spot * ranked[0])),
            *(1 / size, all_singles, first, second, first * first, first * second),
        ]
