"""Options on the best or the worst of several assets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.primitives import in_order
from gpupricer.fusion.program import Table
from gpupricer.market import MAX_CONTROLS, Claim, Law, Offer, Point, column_table
from gpupricer.numerics.elementwise import rows, total
from gpupricer.numerics.polynomials import monomials, powers
from gpupricer.products.europeans import Europeans, lognormal_snapshot
from gpupricer.products.exercisable import Exercisable, Payout, SpotClaim
from gpupricer.products.vanilla import Vanilla

# The regression sees this many of the leading spots, and crosses the first few of them.
_RANKED, _CROSSED = 5, 3


def _best(xp: Namespace, spots: Array) -> Array:
    return xp.max(spots, axis=0)


def _worst(xp: Namespace, spots: Array) -> Array:
    return xp.min(spots, axis=0)


class Rainbow(Exercisable):
    _takes_best: ClassVar[bool]

    def _check_assets(self, assets: int) -> None:
        """Any number will do."""

    def _payout(self, assets: int) -> Payout:
        return Payout(self.type, self.strike, _best if self._takes_best else _worst)

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        if law.assets == 1:
            return Vanilla(**dict(self))._claim(law, scheme)
        unit = float(law.reference.max() if self._takes_best else law.reference.min())
        return RainbowClaim(
            payout=self._payout(law.assets),
            singles=Europeans.of(self.type, law.forward[-1], self.strike, law.variance.sum(axis=0), law.discount[-1]),
            lognormal=law.lognormal,
            takes_best=self._takes_best,
            per_unit=1 / unit,
            log_forward=column_table(np.log(law.forward / unit)),
        )


class BestOf(Rainbow):
    """A call, put or forward on the highest spot."""

    _name = "best_of"
    _takes_best = True


class WorstOf(Rainbow):
    """A call, put or forward on the lowest spot."""

    _name = "worst_of"
    _takes_best = False


def _as_controls(xp: Namespace, gains: Array) -> list[Array]:
    return rows(gains) if gains.shape[0] <= MAX_CONTROLS else [xp.sum(gains, axis=0)]


def _leaders(xp: Namespace, values: Array, count: int, highest: bool) -> list[Array]:
    """The first few values in order, by insertion, which needs no branch."""
    ranked: list[Array] = []
    for value in rows(values):
        for rank, held in enumerate(ranked):
            ranked[rank], value = in_order(xp, held, value)[:: -1 if highest else 1]
        ranked = [*ranked, value][:count]
    return ranked


@dataclass(frozen=True)
class RainbowClaim(SpotClaim):
    # The same option on each asset alone.
    singles: Europeans
    lognormal: bool
    takes_best: bool
    per_unit: float
    log_forward: Table

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        return _as_controls(xp, self.singles.at_maturity(xp, end.growth) - self.singles.price) if self.lognormal else []

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        return lognormal_snapshot(xp, point.log_return, point.deviation_to_go) if self.lognormal else ()

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        return _as_controls(xp, self.singles.gain(xp, *snapshot)) if snapshot else []

    def offer(self, xp: Namespace, state: Any, point: Point) -> Offer:
        singles = self.singles.roughly(xp, point.log_return, point.growth, point.deviation_to_go).value
        # A best-of call or a worst-of put is worth more than each single option, and the other two less.
        dominates = self.takes_best == (self.payout.type == "call")
        closest = _leaders(xp, singles, 2, highest=dominates)
        log_spots = self.log_forward[point.node] + point.log_return
        ranked = _leaders(xp, log_spots, _RANKED, self.takes_best)
        value = self.value(xp, state, point)
        size = 1 + self.per_unit * value
        variables = [size, *(self.per_unit * (1 / size) * amount for amount in (total(rows(singles)), *closest))]
        # A cash dividend can take a spot to 0.
        variables += ranked if self.lognormal else [xp.maximum(log_spot, -10.0) for log_spot in ranked]
        floor = closest[0] if dominates and self.lognormal else 0.0
        return Offer(value, variables, floor)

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
