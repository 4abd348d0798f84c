"""Calls, puts and forwards on one asset."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.program import Table
from gpupricer.market import Claim, Law, Offer, Point, after
from gpupricer.numerics.elementwise import rows
from gpupricer.numerics.polynomials import monomials, powers
from gpupricer.products.base import intrinsic
from gpupricer.products.europeans import Europeans, lognormal_snapshot
from gpupricer.products.exercisable import Exercisable, Payout, SpotClaim


def _only(xp: Namespace, spots: Array) -> Array:
    return spots[0, ...]


class Vanilla(Exercisable):
    """Pays max(S - K, 0) as a call, max(K - S, 0) as a put and S - K as a forward."""

    _name = "vanilla"

    def _payout(self, assets: int) -> Payout:
        return Payout(self.type, self.strike, _only)

    def _european(self, law: Law) -> Europeans:
        return Europeans.of(self.type, law.forward[-1], self.strike, law.variance.sum(axis=0), law.discount[-1])

    def _lognormal_price(self, law: Law) -> float:
        european = self._european(law)
        return float((european.forward - european.strike if self.type == "forward" else european.price).item())

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        # The spot is a control for a call only: it would lend a put the heavy tail that the put lacks.
        has_control = self.type == "call" and not law.cash.any()
        prepaid = float(law.discount[-1] * law.forward[-1, 0]) if has_control else None
        if not self._is_early:
            return VanillaClaim(self._payout(1), prepaid)

        # Holding on is worth at least exercise on the next date come what may, the dividends until then lost.
        nodes = self._exercise_nodes(law)
        following = nodes[np.minimum(np.searchsorted(nodes, np.arange(len(law.times)), "right"), len(nodes) - 1)]
        forward, discount = law.forward[:, 0], law.discount
        cash_to_go = after(law.cash[:, 0] / forward)
        lost = (cash_to_go - cash_to_go[following]) * forward[following] * (self.type == "call")
        return EarlyVanillaClaim(
            payout=self._payout(1),
            prepaid=prepaid,
            european=self._european(law),
            exact=law.lognormal,
            per_unit=1 / (self.strike or float(law.reference[0])),
            log_moneyness=Table(np.log(forward / (self.strike or law.reference[0]))),
            next_forward=Table((discount * forward)[following]),
            next_strike=Table(discount[following] * (self.strike + lost)),
            cash_to_go=Table(cash_to_go) if law.cash.any() else None,
        )


@dataclass(frozen=True)
class VanillaClaim(SpotClaim):
    # Today's value of the spot delivered at maturity, where that serves as a control.
    prepaid: float | None

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        return [] if self.prepaid is None else [self.prepaid * (end.growth[0, ...] - 1)]


@dataclass(frozen=True)
class EarlyVanillaClaim(VanillaClaim):
    # Exact under a lognormal law. Under any other it is only a good regressor.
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
            return lognormal_snapshot(xp, point.log_return, point.deviation_to_go)
        return tuple(self.controls(xp, (), point))

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        return rows(self.european.gain(xp, *snapshot)) if self.exact else snapshot

    def offer(self, xp: Namespace, state: Any, point: Point) -> Offer:
        log_return, growth = point.log_return, point.growth
        if self.cash_to_go is not None:
            growth = xp.maximum(growth - self.cash_to_go[point.node], 1e-6)
            log_return = xp.log(growth)
        european = self.european.roughly(xp, log_return, growth, point.deviation_to_go)
        value = self.value(xp, state, point)
        moneyness = xp.maximum(self.log_moneyness[point.node] + point.log_return[0, ...], -10.0)
        variables = [moneyness, self.per_unit * value, self.per_unit * european.time_value[0, ...]]
        if self.exact:
            return Offer(value, variables, european.value[0, ...])
        forward = self.next_forward[point.node] * point.growth[0, ...]
        floor = intrinsic(xp, self.payout.type, forward, self.next_strike[point.node])
        variables += [self.per_unit * european.value[0, ...], *map(xp.sqrt, point.hidden)]
        return Offer(value, variables, floor)

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        moneyness, payoff, time_value, *inexact = rows(variables)
        shape = [payoff, time_value, time_value * time_value]
        if self.exact:
            return [1.0, *powers(moneyness, 2 if degree is None else degree), *shape]
        european, *hidden = inexact
        crossed = [time_value * variable for variable in (moneyness, *hidden)]
        return [*monomials([moneyness, *hidden], 3 if degree is None else degree), *shape, european, *crossed]
