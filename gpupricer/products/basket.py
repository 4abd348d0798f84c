"""Options on a weighted sum of assets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion.program import Table
from gpupricer.market import Claim, Law, Offer, Point, after
from gpupricer.numerics.black import TINY
from gpupricer.numerics.elementwise import dot, rows, total
from gpupricer.numerics.normal import scaled_tail, tail_distance
from gpupricer.numerics.polynomials import monomials, powers
from gpupricer.products.europeans import Europeans, lognormal_snapshot
from gpupricer.products.exercisable import Exercisable, Payout, SpotClaim
from gpupricer.products.vanilla import Vanilla
from gpupricer.spec import MAX_ASSETS, Form, Number, to_numbers

# The regression sees the basket's parts in at most this many groups.
_MOST_PARTS = 5
_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)


def _weighted_sum(xp: Namespace, spots: Array, *weights: Array) -> Array:
    return dot(weights, rows(spots))


def _to_weights(value: Any) -> tuple[float, ...] | None:
    return None if value is None else to_numbers(value, MAX_ASSETS)


class Basket(Exercisable):
    """A call, put or forward on the weighted sum of the spots. Negative weights make a spread."""

    _name = "basket"

    strike: Number = Field(description="the strike price, which may be negative for a spread")
    weights: Annotated[Sequence[float] | None, PlainValidator(_to_weights), Form.NUMBERS] = Field(
        default=None, description="one weight per asset (by default equal, summing to 1)"
    )

    def _check_assets(self, assets: int) -> None:
        if self.weights is not None and len(self.weights) != assets:
            raise InputError(f"weights has {len(self.weights)} entries: give {assets}, one for each spot")

    def _payout(self, assets: int) -> Payout:
        return Payout(self.type, self.strike, _weighted_sum, tuple(self.weights or [1 / assets] * assets))

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        payout = self._payout(law.assets)
        if payout.weights == (1.0,) and self.strike >= 0:
            return Vanilla(**{name: getattr(self, name) for name in Vanilla.model_fields})._claim(law, scheme)
        weights = np.array(payout.weights)
        legs = weights * law.forward[-1]
        size = float(np.abs(weights) @ law.reference) or 1.0
        # A forward on the basket would be the product itself, as would the geometric basket of one asset.
        has_geometric = law.lognormal and law.assets > 1 and legs.min() >= 0 < legs.max()
        unbumped = legs * law.reference / law.forward[0]
        return BasketClaim(
            payout=payout,
            geometric=Geometric.of(self.type, self.strike, legs, law) if has_geometric else None,
            has_forward_control=self.type != "forward" and not law.cash.any(),
            parts=weights / size,
            per_unit=1 / size,
            deviation=Table(law.discount[-1] * np.sqrt(after(_variance_of_sum(law, unbumped))) + TINY * size),
            legs=law.discount[-1] * legs,
            strike=float(law.discount[-1] * self.strike),
        )


def _variance_of_sum(law: Law, weights: HostArray) -> HostArray:
    """The variance over each step of a weighted sum of the log returns."""
    deviations = weights * np.sqrt(law.variance)
    return np.asarray(np.maximum(((deviations @ law.correlation) * deviations).sum(axis=1), 0.0))


@dataclass(frozen=True)
class Geometric:
    """The same option on the geometric basket that has the same forward."""

    european: Europeans
    shares: Array
    # Added to the weighted log returns, this gives their exponential a mean of 1.
    convexity: Table
    deviation: Table

    @classmethod
    def of(cls, type: str, strike: float, legs: HostArray, law: Law) -> "Geometric":
        shares = legs / legs.sum()
        variance = _variance_of_sum(law, shares)
        return cls(
            Europeans.of(type, legs.sum(keepdims=True), strike, variance.sum(keepdims=True), law.discount[-1]),
            shares[None, :],
            Table(0.5 * np.cumsum(law.variance @ shares - variance)),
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
    # The basket at maturity, discounted, and the deviation it would have if it were normal.
    legs: Array
    strike: float
    deviation: Table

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
        inputs = (
            lognormal_snapshot(xp, geometric.log_return(point), geometric.deviation[point.node]) if geometric else ()
        )
        return *self._forward_control(point), *inputs

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        if self.geometric is None:
            return snapshot
        return [*snapshot[:-2], *rows(self.geometric.european.gain(xp, *snapshot[-2:]))]

    def offer(self, xp: Namespace, state: Any, point: Point) -> Offer:
        value, parts = self.value(xp, state, point), rows(self.parts[:, None] * point.spots)
        groups = [total(parts[first::_MOST_PARTS]) for first in range(min(len(parts), _MOST_PARTS))]
        # Bachelier's time value: a regressor with the right shape, for spreads too.
        deviation = self.deviation[point.node]
        distance = tail_distance(xp, (self.legs @ point.growth - self.strike) * (1 / deviation), rough=True)
        bump = xp.exp(-0.5 * distance * distance) * (_PEAK_DENSITY - distance * scaled_tail(xp, distance, rough=True))
        strike = self.per_unit * self.payout.strike
        # The value is homogeneous in the parts and the strike, so it is their size times a function of their shares.
        size = total(map(xp.abs, groups)) + abs(strike) + 1e-6
        amounts = (total(groups) - strike, self.per_unit * value, self.per_unit * deviation * bump, *groups[1:])
        return Offer(value, [size, *(amount * (1 / size) for amount in amounts)])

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
