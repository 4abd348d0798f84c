"""A user's own product along a path: the claim that calls its methods."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace, rows, stack_rows
from gpupricer.fusion import Table, UserCode, frozen, map_state, state_arrays, when
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Move, Point
from gpupricer.montecarlo.user_code.calling import call_user, for_each_path
from gpupricer.montecarlo.user_code.fields import as_seen, places_in
from gpupricer.products import Product, event_dates
from gpupricer.products.custom import as_it_began, overrides, under_way_of


class _Holding(NamedTuple):
    state: Any
    # The cash flows so far, discounted to today.
    received: Array


@dataclass(frozen=True)
class CustomClaim(Claim):
    source: UserCode
    # The fields that are passed to the kernel, so that changing them compiles nothing.
    numbers: dict[str, Any]
    # For each schedule, see `places_in`.
    places: dict[str, Table]
    # The arrays of its state, if it is under way.
    saved: tuple[Array, ...] | None
    steps_today: bool
    is_date: Table
    time: Table
    per_spot: Array

    @classmethod
    def of(cls, checked: tuple[UserCode, dict[str, Any]], timeline: Timeline, scheme: str | None) -> "CustomClaim":
        product = checked[0].held
        (began, elapsed), is_date = as_it_began(product), timeline.marks(event_dates(product)) > 0
        times, under_way = timeline.times + elapsed, under_way_of(product)
        places = {name: Table(rows) for name, rows in places_in(began, times).items()}
        saved = tuple(map(np.array, under_way.state)) if under_way else None
        return cls(*checked, places, saved, bool(is_date[0]), Table(is_date), Table(times), 1 / timeline.reference)

    def _call(self, method: str, point: Point, *arguments: Any) -> Any:
        """One of the user's methods, with a value for each path in whatever it returns."""
        places, like = {name: rows[point.node] for name, rows in self.places.items()}, point.log_return[0, ...]
        product = as_seen(as_it_began(self.source.held)[0], point.xp, self.numbers, places)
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
        state, zero, saved = self._call("start", today, today.spots), today.log_return[0, ...], iter(self.saved or ())

        def restored(like: Array) -> Array:
            values = zero + xp.reshape(next(saved), (*like.shape[:-1], 1))
            return frozen(xp, values != 0) if like.dtype == xp.bool else values

        holding = _Holding(state if self.saved is None else map_state(restored, state), zero)
        return self._observe(holding, today) if self.steps_today else holding

    def step(self, xp: Namespace, state: _Holding, move: Move) -> _Holding:
        return when(self.is_date[move.end.node], lambda holding: self._observe(holding, move.end), state)

    def received(self, state: _Holding) -> Array:
        return state.received

    def value(self, xp: Namespace, state: _Holding, end: Point) -> Array:
        return state.received + self._discounted("payoff", end, state.state, end.spots)

    def offer(self, xp: Namespace, state: _Holding, point: Point) -> ExerciseOffer:
        value = self._discounted("exercise_value", point, state.state, point.spots, self.time[point.node])
        memory = rows(stack_rows(xp, [value, *state_arrays(state.state)]))
        variables = [*rows(self.per_spot[:, None] * point.spots - 1), *(self.per_spot[0] * part for part in memory)]
        return ExerciseOffer(value, [*variables, *map(xp.sqrt, point.hidden)])


def on_every_date(product: Product, timeline: Timeline) -> NDArray[np.intp]:
    return np.unique(timeline.nodes(event_dates(product)))
