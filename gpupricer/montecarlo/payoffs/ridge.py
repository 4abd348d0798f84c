"""An American worst-of call or best-of put, which may also be exercised between dates, where its two leaders meet.

The payoff has a ridge there, and the region of exercise around it can be as thin as a line. Dates alone miss that by
the root of a step. So each step draws whether the Brownian bridge touched the ridge, and if it did, the date's offer
is the one where the path would be expected to. That uses nothing that the holder did not know by then.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, Namespace, rows
from gpupricer.fusion import Stored, Table, matrix_product
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Move, Point, StepError, column_table
from gpupricer.montecarlo.payoffs.exercisable import american_step_error
from gpupricer.montecarlo.payoffs.rainbow import RainbowClaim, rainbow_claim
from gpupricer.numerics import TINY, monomials, normal_cdf, powers
from gpupricer.products import Exercisable
from gpupricer.products.base import intrinsic
from gpupricer.products.rainbow import has_ridge

# Two assets whose gap has less than this share of their variance move as one.
_LEAST_SPREAD = 1e-6


def ridged_claim(option: Exercisable, timeline: Timeline, scheme: str | None, *, takes_best: bool) -> Claim:
    plain = rainbow_claim(option, timeline, takes_best)
    if not (scheme and has_ridge(option, timeline.assets)):
        return plain
    following = np.minimum(np.arange(len(timeline.times)) + 1, len(timeline.times) - 1)
    # Before a cash dividend or a random drift nothing is sure, so the floor there is 0.
    is_sure = ~timeline.cash[following].any(axis=1) & (timeline.quanto is None)
    discount = np.where(is_sure, timeline.discount[following], 0.0)
    return RidgeClaim(
        **vars(plain),
        correlation=Stored.of(timeline.correlation),
        next_forward=column_table(discount[:, None] * timeline.forward[following]),
        next_strike=Table(discount * option.strike),
    )


def ridged_step_error(option: Exercisable, timeline: Timeline, scheme: str | None) -> StepError | None:
    error = american_step_error(option, timeline, scheme)
    return error._replace(order=0.5) if error and not scheme and has_ridge(option, timeline.assets) else error


class _Meeting(NamedTuple):
    """Whether the leaders met in the last step and, if they did, the log returns there."""

    happened: Array
    log_return: Array


def _lowest(xp: Namespace, values: Array) -> Array:
    """1 in the row of each path's lowest value, or of the first such, and 0 in the others."""
    least, marks = xp.min(values, axis=0), []
    left = xp.ones_like(least)
    for row in rows(values):
        marks.append(xp.where(row <= least, left, 0.0))
        left = left - marks[-1]
    return xp.stack(marks)


@dataclass(frozen=True)
class RidgeClaim(RainbowClaim):
    correlation: Stored
    # Discounted to today, for the next date.
    next_forward: Table
    next_strike: Table

    @property
    def needs_normal(self) -> bool:
        return True

    @property
    def is_exercised_between_dates(self) -> bool:
        return True

    def start(self, xp: Namespace, today: Point) -> _Meeting:
        return _Meeting(today.log_return[0, ...] > 0, today.log_return)

    def step(self, xp: Namespace, state: _Meeting, move: Move) -> _Meeting:
        side, move = -1.0 if self.takes_best else 1.0, move.between_jumps
        start, end = (side * (self.log_forward[move.end.node] + point.log_return) for point in (move.start, move.end))
        leader = _lowest(xp, start)
        pair = _lowest(xp, xp.where(leader > 0, math.inf, start)) - leader
        total_vols = xp.sqrt(move.variance)
        covariances = total_vols * matrix_product(xp, self.correlation, total_vols * pair, is_triangular=False)
        before, after, variance, own = (
            xp.sum(pair * each, axis=0) for each in (start, end, covariances, pair * move.variance)
        )
        per_variance = 1 / xp.maximum(variance, TINY)
        chance = xp.exp(-2 * before * xp.maximum(after, 0.0) * per_variance)
        happened = (normal_cdf(xp, move.normal, low_precision=True) <= chance) & (variance > _LEAST_SPREAD * own)
        # Each asset moves by its regression on the gap, as that closes.
        closing = xp.where(happened, side * before, 0.0) * per_variance
        return _Meeting(happened, move.start.log_return - closing * covariances)

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        happened, met_at = state or self.start(xp, replace(point, state=(0 * point.log_return,)))
        point = replace(point, state=(xp.where(happened, met_at, point.log_return), *point.state[1:]))
        value, variables, _ = super().offer(xp, (), point)
        # Off the ridge, the holder can wait for the next date or the meeting, and so have the leader's forward.
        leader = self.payout.underlying(xp, self.next_forward[point.node] * point.growth)
        floor = xp.where(happened, 0.0, intrinsic(xp, self.payout.type, leader, self.next_strike[point.node]))
        return ExerciseOffer(value, [*variables, xp.astype(happened, value.dtype)], floor)

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        """Exercise is where the two leaders are nearly equal, so their level matters and their nearness does not."""
        size, all_singles, first, second, leader, runner_up, _, *of_others, happened = rows(variables)
        degree = 3 if degree is None else degree
        return [
            *monomials([leader, runner_up], degree),
            *powers(leader, degree + 1)[degree:],
            *(1 / size, all_singles, first, second, first * first, first * second),
            *(others * term for others in of_others for term in (1.0, leader, others)),
            *((1 - happened) * term for term in (1.0, 1 / size, first, *powers(leader, 2))),
        ]
