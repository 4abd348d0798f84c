"""An Asian option along a path, with the same option on the geometric average as its control."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table
from gpupricer.methods.averaging import Averaging
from gpupricer.methods.timeline import Timeline
from gpupricer.models import Market
from gpupricer.montecarlo.path import Claim, Move, Point, StepError
from gpupricer.products import Asian, event_dates
from gpupricer.products.base import intrinsic

# A continuous average takes this many steps for each unit of vol x sqrt(T), or of carry, whichever asks for more.
# Its bias, of order 1 / steps^2, is then about the default standard error or less. The count is kept within limits.
_STEPS_PER_TOTAL_VOL, _STEPS_PER_CARRY, _FEWEST_STEPS, _MOST_STEPS = 200, 400, 64, 2000


def is_continuous(option: Asian) -> bool:
    return option.fixings == "continuous"


def averages_today(option: Asian) -> bool:
    return is_continuous(option) or 0 in event_dates(option)


def averaging_steps(option: Asian, market: Market[Any]) -> int:
    if not is_continuous(option):
        return 1
    carry, total_vol = market.scale(option.maturity)
    wanted = max(_STEPS_PER_TOTAL_VOL * total_vol, _STEPS_PER_CARRY * carry)
    return max(_FEWEST_STEPS, math.ceil(min(wanted, _MOST_STEPS)))


def averaging_step_error(option: Asian, timeline: Timeline, scheme: str | None) -> StepError | None:
    is_exact = option.average == "geometric" and scheme in (None, "bridge") and not timeline.jumps
    if not is_continuous(option) or is_exact:
        return None
    return StepError(order=1.0 if scheme == "riemann" else 2.0, relative_error=0.1)


def average_is_unbounded(option: Asian) -> bool:
    return option.type != "put" or option.strike is None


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
    def of(cls, option: Asian, timeline: Timeline, scheme: str | None) -> "AsianClaim":
        type, strike, geometric = option.type, option.strike, option.average == "geometric"
        averaging, forward = Averaging.of(option, timeline, scheme), timeline.forward[:, 0]
        # With a single fixing the two averages are the same, and the control would be the option itself.
        is_own_control = geometric or (averaging.log_weights.max() == 1 and averaging.scheme is None)
        scale, control_price = (
            averaging.control(type, strike) if timeline.lognormal and not is_own_control else (1.0, None)
        )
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
            if move.jumped:  # It is too large for that first order.
                ratio = ratio + 0.5 * (xp.exp(size := move.jumped.size[0, ...]) - 1 - size)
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
