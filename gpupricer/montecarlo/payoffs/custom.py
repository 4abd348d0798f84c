"""A user's own product along a path: the claim that calls its methods."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace, rows, stack_rows
from gpupricer.fusion import Table, UserCode, state_arrays, when
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Move, Point
from gpupricer.montecarlo.user_code.calling import call_user, for_each_path
from gpupricer.products import Product, event_dates
from gpupricer.products.custom import overrides


class _Holding(NamedTuple):
    state: Any
    # The cash flows so far, discounted to today.
    received: Array


@dataclass(frozen=True)
class CustomClaim(Claim):
    source: UserCode
    # The fields that are passed to the kernel, so that changing them compiles nothing.
    numbers: dict[str, Any]
    steps_today: bool
    is_date: Table
    time: Table
    per_spot: Array

    @classmethod
    def of(cls, checked: tuple[UserCode, dict[str, Any]], timeline: Timeline, scheme: str | None) -> "CustomClaim":
        is_date = timeline.marks(event_dates(checked[0].held)) > 0
        return cls(*checked, bool(is_date[0]), Table(is_date), Table(timeline.times), 1 / timeline.reference)

    def _call(self, method: str, point: Point, *arguments: Any) -> Any:
        """One of the user's methods, with a value for each path in whatever it returns."""
        product, like = self.source.held.model_copy(update=self.numbers), point.log_return[0, ...]
        returned = call_user(getattr(product, method), point.xp, point.spots, *arguments)
        return for_each_path(point.xp, returned, like)

    def _discounted(self, method: str, point: Point, *arguments: Any) -> Array:
        xp, like = point.xp, point.log_return[0, ...]
        return point.discount * xp.reshape(xp.astype(self._call(method, point, *arguments), like.dtype), like.shape)

    def _observe(self, holding: _Holding, point: Point) -> _Holding:
        seen, received = (holding.state, point.spots, self.time[point.node]), holding.received
        if overrides(self.source.held, "cash_flow"):
            received = received + self._discounted("cash_flow", point, *seen)
        return _Holding(self._call("step", point, *seen), received)

    def start(self, xp: Namespace, today: Point) -> _Holding:
        holding = _Holding(self._call("start", today, today.spots), today.log_return[0, ...])
        return self._observe(holding, today) if self.steps_today else holding

    def step(self, xp: Namespace, state: _Holding, move: Move) -> _Holding:
        return when(self.is_date[move.end.node], lambda holding: self._observe(holding, move.end), state)

    def value(self, xp: Namespace, state: _Holding, end: Point) -> Array:
        return state.received + self._discounted("payoff", end, state.state, end.spots)

    def offer(self, xp: Namespace, state: _Holding, point: Point) -> ExerciseOffer:
        value = self._discounted("exercise_value", point, state.state, point.spots, self.time[point.node])
        memory = rows(stack_rows(xp, [value, *state_arrays(state.state)]))
        variables = [*rows(self.per_spot[:, None] * point.spots - 1), *(self.per_spot[0] * part for part in memory)]
        return ExerciseOffer(value, [*variables, *map(xp.sqrt, point.hidden)], accrued=state.received)


def on_every_date(product: Product, timeline: Timeline) -> NDArray[np.intp]:
    return np.unique(timeline.nodes(event_dates(product)))
