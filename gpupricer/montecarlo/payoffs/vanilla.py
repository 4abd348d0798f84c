"""A call, put or forward along a path. With early exercise, its European is the floor, the control and a regressor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace, rows
from gpupricer.fusion import Table
from gpupricer.methods.timeline import Timeline, after, exercise_nodes
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Point
from gpupricer.montecarlo.payoffs.europeans import Europeans, lognormal_snapshot
from gpupricer.montecarlo.payoffs.exercisable import LOWEST_LOG_SPOT, SpotClaim
from gpupricer.numerics import monomials, powers
from gpupricer.products import Vanilla, is_early, payout_of
from gpupricer.products.base import intrinsic

# What a spot is taken to keep, as a share of its forward, when the dividends to come would take all of it.
_LEAST_GROWTH = 1e-6


def _european(option: Vanilla, timeline: Timeline) -> Europeans:
    return Europeans.of(
        option.type, timeline.forward[-1], option.strike, timeline.variance.sum(axis=0), timeline.discount[-1]
    )


def lognormal_price(option: Vanilla, timeline: Timeline) -> float:
    european = _european(option, timeline)
    return float((european.forward - european.strike if option.type == "forward" else european.price).item())


def vanilla_claim(option: Vanilla, timeline: Timeline, scheme: str | None = None) -> Claim:
    # The spot is a control for a call only: it would lend a put the heavy tail that the put lacks.
    has_control = option.type == "call" and timeline.is_martingale
    prepaid = float(timeline.discount[-1] * timeline.forward[-1, 0]) if has_control else None
    if not is_early(option):
        return VanillaClaim(payout_of(option, 1), prepaid)

    # Holding on is worth at least exercise on the next date come what may, the dividends until then lost.
    nodes = exercise_nodes(option, timeline)
    following = nodes[np.minimum(np.searchsorted(nodes, np.arange(len(timeline.times)), "right"), len(nodes) - 1)]
    # Where a quanto's drift is random the forward is not known, and there is no such floor.
    forward, discount = timeline.forward[:, 0], timeline.discount if timeline.quanto is None else 0 * timeline.discount
    cash_to_go = after(timeline.cash[:, 0] / forward)
    lost = (cash_to_go - cash_to_go[following]) * forward[following] if option.type == "call" else 0.0
    return EarlyVanillaClaim(
        payout=payout_of(option, 1),
        prepaid=prepaid,
        european=_european(option, timeline),
        exact=timeline.lognormal,
        per_unit=1 / (option.strike or float(timeline.reference[0])),
        log_moneyness=Table(np.log(forward / (option.strike or timeline.reference[0]))),
        next_forward=Table((discount * forward)[following]),
        next_strike=Table(discount[following] * (option.strike + lost)),
        cash_to_go=Table(cash_to_go) if timeline.cash.any() else None,
    )


def parity_claim(option: Vanilla, timeline: Timeline) -> Claim | None:
    if option.type != "call" or is_early(option) or not timeline.is_martingale:
        return None
    forward = float(timeline.discount[-1] * (timeline.forward[-1, 0] - option.strike))
    return CallByParity(replace(payout_of(option, 1), type="put"), forward)


@dataclass(frozen=True)
class CallByParity(SpotClaim):
    """A put and a forward, which have no tail."""

    forward: float

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return super().value(xp, state, end) + self.forward


@dataclass(frozen=True)
class VanillaClaim(SpotClaim):
    # Today's value of the spot delivered at maturity, where that serves as a control.
    prepaid: float | None

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        return [] if self.prepaid is None else [self.prepaid * (end.growth[0, ...] - 1)]


@dataclass(frozen=True)
class EarlyVanillaClaim(VanillaClaim):
    # Exact under a lognormal market. Under any other it is only a good regressor.
    european: Europeans
    exact: bool
    per_unit: float
    log_moneyness: Table
    next_forward: Table
    next_strike: Table
    # The dividends still to come, as a share of the forward.
    cash_to_go: Table | None

    @property
    def floor_is_european(self) -> bool:
        return self.exact

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        if self.exact:
            return rows(self.european.at_maturity(xp, end.growth) - self.european.price)
        return super().controls(xp, state, end)

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        if self.exact:
            return lognormal_snapshot(xp, point.log_return, point.total_vol_to_go)
        return tuple(self.controls(xp, (), point))

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        return rows(self.european.gain(xp, *snapshot)) if self.exact else snapshot

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        log_return, growth = point.log_return, point.growth
        if self.cash_to_go is not None:
            growth = xp.maximum(growth - self.cash_to_go[point.node], _LEAST_GROWTH)
            log_return = xp.log(growth)
        european = self.european.approximately(xp, log_return, growth, point.total_vol_to_go)
        value = self.value(xp, state, point)
        moneyness = xp.maximum(self.log_moneyness[point.node] + point.log_return[0, ...], LOWEST_LOG_SPOT)
        variables = [moneyness, self.per_unit * value, self.per_unit * european.time_value[0, ...]]
        if self.exact:
            return ExerciseOffer(value, variables, european.value[0, ...])
        forward = self.next_forward[point.node] * point.growth[0, ...]
        floor = intrinsic(xp, self.payout.type, forward, self.next_strike[point.node])
        variables += [self.per_unit * european.value[0, ...], *map(xp.sqrt, point.hidden)]
        return ExerciseOffer(value, variables, floor)

    def size(self, variables: Array) -> Array:
        return 1.0 if self.exact or self.payout.type == "put" else 1 + variables[1, ...]

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        moneyness, payoff, time_value, *inexact = rows(variables)
        if self.exact:
            return [1.0, *powers(moneyness, 2 if degree is None else degree), payoff, *powers(time_value, 2)]
        (european, *hidden), per_size = inexact, 1 / self.size(variables)
        time_value = per_size * time_value
        shape = [per_size * payoff, time_value, time_value * time_value, per_size * european]
        crossed = [time_value * variable for variable in (moneyness, *hidden)]
        return [*monomials([moneyness, *hidden], 3 if degree is None else degree), *shape, *crossed]
