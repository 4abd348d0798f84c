"""A best-of or worst-of option along a path, with the same option on each asset alone as its controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, rows, total
from gpupricer.fusion import Table, leaders
from gpupricer.methods.timeline import Timeline, after
from gpupricer.montecarlo.path import MAX_CONTROLS, Claim, ExerciseOffer, Point, column_table
from gpupricer.montecarlo.payoffs.europeans import Europeans, as_controls, lognormal_snapshot
from gpupricer.montecarlo.payoffs.exercisable import LOWEST_LOG_SPOT, SpotClaim
from gpupricer.montecarlo.payoffs.vanilla import vanilla_claim
from gpupricer.numerics import TINY, monomials
from gpupricer.products import Exercisable, Vanilla, is_early, payout_of

# A rival's chance to overtake the leader is worth something within about this many standard deviations of their gap.
_WITHIN_REACH = 3.0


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
        per_gap=Table(1 / np.maximum(_WITHIN_REACH * _gap_std_dev(timeline), TINY)) if is_early(option) else None,
    )


def _gap_std_dev(timeline: Timeline) -> HostArray:
    """From each node to maturity, that of the gap between two log spots, in mean square over the pairs."""
    assets = timeline.assets
    of_pairs = assets * timeline.variance.sum(axis=1) - timeline.variance_of_sum(np.ones(assets))
    return np.sqrt(np.maximum(after(of_pairs), 0.0) / math.comb(assets, 2))


@dataclass(frozen=True)
class RainbowClaim(SpotClaim):
    # The same option on each asset alone.
    singles: Europeans
    lognormal: bool
    takes_best: bool
    per_unit: float
    log_forward: Table
    per_gap: Table | None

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

    def _nearness(self, xp: Namespace, point: Point, gap: Array) -> Array:
        """From 1 at the leader down to 0. It has the shape of the time value of an option to exchange the two."""
        assert self.per_gap
        return (xp.maximum(1 - self.per_gap[point.node] * xp.abs(gap), 0.0) ** 2) ** 2

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        singles = self._singles(xp, point)
        # A best-of call or a worst-of put is worth more than each single option, and the other two less.
        dominates = self.takes_best == (self.payout.type == "call")
        closest = leaders(xp, singles, 2, highest=dominates)
        log_spots = self.log_forward[point.node] + point.log_return
        log_spots = log_spots if self.lognormal else xp.maximum(log_spots, LOWEST_LOG_SPOT)
        leader, runner_up = leaders(xp, log_spots, 2, self.takes_best)
        value = self.value(xp, state, point)
        size = 1 + self.per_unit * value
        variables = [size, *(self.per_unit * (1 / size) * amount for amount in (total(rows(singles)), *closest))]
        variables += [leader, runner_up, of_runner_up := self._nearness(xp, point, runner_up - leader)]
        if log_spots.shape[0] > 2:
            variables.append(xp.sum(self._nearness(xp, point, log_spots - leader), axis=0) - 1 - of_runner_up)
        floor = closest[0] if dominates and self.lognormal else 0.0
        return ExerciseOffer(value, variables, floor)

    def size(self, variables: Array) -> Array:
        return variables[0, ...]

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        size, all_singles, first, second, leader, runner_up, near, *of_others = rows(variables)
        # 1 / size stands in for the leader's square. Beside it, the two would be too alike for a fit in float32.
        usual = [1.0, leader, runner_up, leader * runner_up, runner_up * runner_up, leader * leader * leader]
        terms = [
            *(usual if degree is None else monomials([leader, runner_up], degree)),
            *(1 / size, all_singles, first, second, near, near * near, near * leader),
            *(term for others in of_others for term in (others, others * near)),
        ]
        if self.lognormal:
            return terms
        # Only the singles show a random vol, which then needs more terms.
        return [*terms, *(first * each for each in (first, second, leader, near)), all_singles * leader]
