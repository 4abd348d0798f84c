"""Averages of one spot over a grid, and the claim of an Asian option on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.fusion.program import Table
from gpupricer.market import Claim, Law, Move, Point, after, changes
from gpupricer.numerics.black import black
from gpupricer.products.base import intrinsic


class Exchange(NamedTuple):
    """The right to swap `given` for `taken`, by their means and the variance of the log of their ratio."""

    taken: float
    given: float
    variance: float


@dataclass(frozen=True)
class Averaging:
    """An average as weights on a law's nodes.

    For a continuous average, each step's weight falls on its start and `scheme` says how the rest of the
    step is allowed for (Lapeyre and Temam, 2001). What is already fixed enters through the two constants.
    """

    law: Law
    scheme: str | None
    # On the spot at each node, and on the step that ends at each node.
    node_weights: HostArray
    step_weights: HostArray
    past_sum: float = 0.0
    past_log_sum: float = 0.0

    @classmethod
    def discrete(cls, law: Law, dates: HostArray, past: Sequence[float]) -> "Averaging":
        count = len(dates) + len(past)
        weights = law.marks(dates) / count
        return cls(law, None, weights, 0 * weights, sum(past) / count, sum(map(math.log, past)) / count)

    @classmethod
    def continuous(cls, law: Law, scheme: str) -> "Averaging":
        maturity = law.times[-1]
        return cls(law, scheme, law.marks([0.0]) * law.start / maturity, law.spans / maturity)

    @cached_property
    def half_carry(self) -> HostArray:
        """b h / 2 for each step, where the scheme allows for drift."""
        return changes(np.log(self.law.forward[:, 0])) * (0.0 if self.scheme == "riemann" else 0.5)

    @cached_property
    def log_weights(self) -> HostArray:
        """The weight of each node's log spot in the log of the geometric average."""
        on_end = self.step_weights * (0.0 if self.scheme == "riemann" else 0.5)
        weights = self.node_weights + on_end
        weights[:-1] += (self.step_weights - on_end)[1:]
        return weights

    @cached_property
    def log_level(self) -> float:
        """The log of the geometric average where every log return is 0."""
        return self.past_log_sum + float(self.log_weights @ np.log(self.law.forward[:, 0]))

    def arithmetic_mean(self) -> float:
        forward = self.law.forward[:, 0]
        over_steps = (self.step_weights * (1 + self.half_carry))[1:] @ forward[:-1]
        return self.past_sum + float(self.node_weights @ forward + over_steps)

    def geometric_exchange(self, strike: float | None) -> Exchange:
        """A call on the geometric average as it is really simulated, exactly, under a lognormal law."""
        variance, weights = self.law.variance[:, 0], self.log_weights
        exposure = weights + after(weights)
        within_steps = float(self.step_weights**2 @ variance) / 12 * (self.scheme == "bridge")
        log_variance = float(exposure**2 @ variance) + within_steps
        mean = float(np.exp(self.log_level + 0.5 * (log_variance - exposure @ variance)))
        if strike is not None:
            return Exchange(mean, strike, log_variance)
        return Exchange(self.law.forward[-1, 0], mean, float((1 - exposure) ** 2 @ variance) + within_steps)

    def control(self, type: str, strike: float | None) -> tuple[float, float]:
        """The scale that gives the geometric average the arithmetic one's mean, and the option's price on that.

        So scaled, it is in the money on more nearly the same paths.
        """
        taken, given, variance = self.geometric_exchange(strike)
        mean = self.arithmetic_mean()
        scale, taken, given = (mean / given, taken, mean) if strike is None else (mean / taken, mean, given)
        sign = -1.0 if type == "put" else 1.0
        expected = taken - given if type == "forward" else black(np, sign, taken, given, variance)
        return scale, float(self.law.discount[-1] * expected)


class _Sums(NamedTuple):
    spots: Array
    log_returns: Array


@dataclass(frozen=True)
class AsianClaim(Claim):
    type: str
    strike: float | None
    geometric: bool
    scheme: str | None
    # The average's weight on the growth of the node, or of the step's start if there is a scheme.
    growth_weight: Table
    log_weight: Table
    step_weight: Table
    drift: Table
    first_sum: float
    geometric_level: float
    # The control is the same option on the geometric average (Kemna and Vorst, 1990).
    control_price: float | None

    @classmethod
    def of(cls, type: str, strike: float | None, geometric: bool, averaging: Averaging) -> "AsianClaim":
        law, forward = averaging.law, averaging.law.forward[:, 0]
        is_own_control = geometric or (averaging.log_weights.max() == 1 and averaging.scheme is None)
        scale, control_price = averaging.control(type, strike) if law.lognormal and not is_own_control else (1.0, None)
        by_node = averaging.node_weights * forward
        return cls(
            type=type,
            strike=strike,
            geometric=geometric,
            scheme=averaging.scheme,
            growth_weight=Table(averaging.step_weights * np.roll(forward, 1) if averaging.scheme else by_node),
            log_weight=Table(averaging.log_weights),
            step_weight=Table(averaging.step_weights),
            drift=Table(1 + averaging.half_carry),
            first_sum=averaging.past_sum + float(by_node[0]),
            geometric_level=scale * float(np.exp(averaging.log_level)),
            control_price=control_price,
        )

    @property
    def needs_normal(self) -> bool:
        return self.scheme == "bridge"

    def start(self, xp: Namespace, today: Point) -> _Sums:
        zero = today.log_return[0, ...]
        return _Sums(zero, zero)

    def step(self, xp: Namespace, state: _Sums, move: Move) -> _Sums:
        node, log_return = move.end.node, move.end.log_return[0, ...]
        log_returns = state.log_returns + self.log_weight[node] * log_return
        if self.scheme is None:
            return _Sums(state.spots + self.growth_weight[node] * move.end.growth[0, ...], log_returns)

        # The step's mean spot over its first: 1 + b h / 2 + vol dW / 2, plus the bridge's own wander.
        ratio, variance = self.drift[node], move.variance[0, ...]
        if self.scheme != "riemann":
            ratio = (ratio + 0.25 * variance) + 0.5 * (log_return - move.start.log_return[0, ...])
        if self.scheme == "bridge":
            wander = xp.sqrt(variance * (1 / 12)) * move.normal
            ratio, log_returns = ratio + wander, log_returns + self.step_weight[node] * wander
        return _Sums(state.spots + self.growth_weight[node] * move.start.growth[0, ...] * ratio, log_returns)

    def _paid(self, xp: Namespace, state: _Sums, end: Point, geometric: bool) -> Array:
        average = self.geometric_level * xp.exp(state.log_returns) if geometric else self.first_sum + state.spots
        sides = (end.spots[0, ...], average) if self.strike is None else (average, self.strike)
        return end.discount * intrinsic(xp, self.type, *sides)

    def value(self, xp: Namespace, state: _Sums, end: Point) -> Array:
        return self._paid(xp, state, end, self.geometric)

    def controls(self, xp: Namespace, state: _Sums, end: Point) -> Sequence[Array]:
        return [] if self.control_price is None else [self._paid(xp, state, end, True) - self.control_price]
