"""A basket option along a path, with the basket's forward and the geometric basket as its controls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, rows, total
from gpupricer.fusion import Table
from gpupricer.methods.timeline import Timeline, after
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Point
from gpupricer.montecarlo.payoffs.europeans import Europeans, lognormal_snapshot
from gpupricer.montecarlo.payoffs.exercisable import SpotClaim
from gpupricer.montecarlo.payoffs.vanilla import vanilla_claim
from gpupricer.numerics import TINY, monomials, powers, scaled_tail, tail_distance
from gpupricer.products import Basket, Vanilla, payout_of

# The regression sees the basket's parts in at most this many groups.
_MOST_PARTS = 5
_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
# Keeps a path's size positive where the strike and all the parts are 0.
_LEAST_SIZE = 1e-6


def basket_claim(option: Basket, timeline: Timeline, scheme: str | None) -> Claim:
    payout = payout_of(option, timeline.assets)
    if payout.weights == (1.0,) and option.strike >= 0:
        return vanilla_claim(Vanilla(**{name: getattr(option, name) for name in Vanilla.model_fields}), timeline)
    weights = np.array(payout.weights)
    legs = weights * timeline.forward[-1]
    size = float(np.abs(weights) @ timeline.reference) or 1.0
    # A forward on the basket would be the product itself, as would the geometric basket of one asset.
    has_geometric = timeline.lognormal and timeline.assets > 1 and legs.min() >= 0 < legs.max()
    unbumped = legs * timeline.reference / timeline.forward[0]
    return BasketClaim(
        payout=payout,
        geometric=Geometric.of(option.type, option.strike, legs, timeline) if has_geometric else None,
        has_forward_control=option.type != "forward" and timeline.is_martingale,
        parts=weights / size,
        per_unit=1 / size,
        std_dev=Table(timeline.discount[-1] * np.sqrt(after(timeline.variance_of_sum(unbumped))) + TINY * size),
        legs=timeline.discount[-1] * legs,
        strike=float(timeline.discount[-1] * option.strike),
    )


def basket_is_unbounded(option: Basket) -> bool:
    return option.type != "put" or min(option.weights or [0.0]) < 0


def basket_exposure(option: Basket, timeline: Timeline) -> HostArray:
    return np.asarray(payout_of(option, timeline.assets).weights * timeline.forward[-1])


@dataclass(frozen=True)
class Geometric:
    """The same option on the geometric basket that has the same forward."""

    european: Europeans
    shares: Array
    # Added to the weighted log returns, this gives their exponential a mean of 1.
    convexity: Table
    std_dev: Table

    @classmethod
    def of(cls, type: str, strike: float, legs: HostArray, timeline: Timeline) -> "Geometric":
        shares = legs / legs.sum()
        variance = timeline.variance_of_sum(shares)
        return cls(
            Europeans.of(type, legs.sum(keepdims=True), strike, variance.sum(keepdims=True), timeline.discount[-1]),
            shares[None, :],
            Table(0.5 * np.cumsum(timeline.variance @ shares - variance)),
            Table(np.maximum(np.sqrt(after(variance)), TINY)),
        )

    def log_return(self, point: Point) -> Array:
        return self.shares @ point.log_return + self.convexity[point.node]


@dataclass(frozen=True)
class BasketClaim(SpotClaim):
    geometric: Geometric | None
    has_forward_control: bool
    parts: Array
    per_unit: float
    # The basket at maturity, discounted, and the standard deviation it would have if it were normal.
    legs: Array
    strike: float
    std_dev: Table

    def _forward_control(self, point: Point) -> list[Array]:
        return [self.legs @ (point.growth - 1)] if self.has_forward_control else []

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        if self.geometric is None:
            return self._forward_control(end)
        european = self.geometric.european
        paid = european.at_maturity(xp, xp.exp(self.geometric.log_return(end)))
        return [*self._forward_control(end), *rows(paid - european.price)]

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        geometric = self.geometric
        inputs = geometric and lognormal_snapshot(xp, geometric.log_return(point), geometric.std_dev[point.node])
        return *self._forward_control(point), *(inputs or ())

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        if self.geometric is None:
            return snapshot
        return [*snapshot[:-2], *rows(self.geometric.european.gain(xp, *snapshot[-2:]))]

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        value, parts = self.value(xp, state, point), rows(self.parts[:, None] * point.spots)
        groups = [total(parts[first::_MOST_PARTS]) for first in range(min(len(parts), _MOST_PARTS))]
        # Bachelier's time value: a regressor with the right shape, for spreads too.
        std_dev = self.std_dev[point.node]
        distance = tail_distance(xp, (self.legs @ point.growth - self.strike) * (1 / std_dev), low_precision=True)
        bump = xp.exp(-0.5 * distance * distance) * (
            _PEAK_DENSITY - distance * scaled_tail(xp, distance, low_precision=True)
        )
        strike = self.per_unit * self.payout.strike
        # The value is homogeneous in the parts and the strike, so it is their size times a function of their shares.
        size = total(map(xp.abs, groups)) + abs(strike) + _LEAST_SIZE
        amounts = (total(groups) - strike, self.per_unit * value, self.per_unit * std_dev * bump, *groups[1:])
        return ExerciseOffer(value, [size, *(amount * (1 / size) for amount in amounts)])

    def size(self, variables: Array) -> Array:
        return variables[0, ...]

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        _, moneyness, payoff, time_value, *parts = rows(variables)
        degree = 4 if degree is None else degree
        return [
            *monomials([moneyness, *parts], min(degree, 3 if len(parts) < 3 else 2)),
            *powers(moneyness, degree)[3 if len(parts) < 3 else 2 :],
            payoff,
            *(time_value * variable for variable in (1.0, time_value, moneyness, *parts)),
        ]
