"""The base of a user's own product, and the claim that runs its methods."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion.control import map_state, state_arrays, when
from gpupricer.fusion.fingerprint import fingerprint, unknown
from gpupricer.fusion.program import Table, UserCode
from gpupricer.market import Claim, Law, Move, Offer, Point
from gpupricer.numerics.elementwise import per_path, rows, stack_rows
from gpupricer.products.base import Contract, Smoothness
from gpupricer.products.user_code import call_user
from gpupricer.spec import check_schedule_ends, dates_to_maturity, shown, to_schedule


class Product(Contract):
    """Subclass this for a product of your own: declare its fields, and override `payoff` and what else applies.

    The methods work on many paths at once. `spots` is shaped (assets, paths), `time` is a scalar array,
    and a state is an array, or a tuple or dict of arrays, with the paths on the last axis. Use `xp` for
    all mathematics, and `xp.where` in place of `if`. Amounts are in the money of their own date.
    """

    _name = "product of your own"

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        # Pydantic keeps the locals around a class statement, which would then be sent to a cluster with the class.
        cls.__pydantic_parent_namespace__ = None

    def dates(self) -> int | Sequence[float]:
        """When `step` is called: a list of times, or a count of equal periods. Maturity is always one."""
        return 1

    def start(self, xp: Namespace, spots: Array) -> Any:
        """The state today."""
        return ()

    def step(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Any:
        """The state once the spots of one of the dates have been seen."""
        return state

    def cash_flow(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Array:
        """What is paid on each of the dates, given the state before that date's `step`."""
        return 0.0

    def payoff(self, xp: Namespace, state: Any, spots: Array) -> Array:
        """What is paid at maturity, after the last `step`."""
        raise InputError(f"{type(self).__name__} has no payoff: define payoff(self, xp, state, spots)")

    def exercise_value(self, xp: Namespace, state: Any, spots: Array, time: Array) -> Array:
        """Override this to let the holder take this amount, where it is positive, on any date before maturity."""
        return 0.0

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Product, method)

    @property
    def _is_early(self) -> bool:
        return self._overrides("exercise_value")

    def _check_assets(self, assets: int) -> None:
        if not self.maturity:
            raise InputError("maturity = 0 leaves a product of your own nothing to simulate: give a positive one")
        self._dates()

    def _dates(self) -> HostArray:
        listed = self.dates()
        try:
            schedule = to_schedule(listed)
            check_schedule_ends("it", schedule, self.maturity)
        except ValueError as error:
            raise InputError(f"dates() = {shown(listed)} is not valid: {error}") from None
        return dates_to_maturity(schedule, self.maturity)

    def _smoothness(self, spots: HostArray) -> Smoothness:
        dates = self._dates()
        return Smoothness(max(float(dates[dates > 0][0]), self.maturity / 16))

    def _exercise_nodes(self, law: Law) -> NDArray[np.intp]:
        return np.unique(law.nodes(self._dates()))

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        _check_eagerly(self, law)
        numbers = {name: value for name, value in self if isinstance(value, float)}
        digest = fingerprint(partial(_trace, self, numbers, law.assets))
        if digest is None:
            # It may only be doing plain Python on a field. Then the fields' values are compiled in.
            numbers, digest = {}, fingerprint(partial(_trace, self, {}, law.assets))
        code, is_date = UserCode(self, (type(self), digest or object())), law.marks(self._dates()) > 0
        return CustomClaim(code, numbers, bool(is_date[0]), Table(is_date), Table(law.times), 1 / law.reference)


def _call_each_method(
    product: Product, xp: Namespace, spots: Array, time: Array, blur: Callable[[Array], Array]
) -> Any:
    """What each method returns, checked. The state is passed on through `blur`."""

    def attempt(method: Callable[..., Any], *arguments: Any) -> Any:
        return map_state(lambda array: per_path(xp, array, spots[0, ...]), call_user(method, xp, spots, *arguments))

    def shapes(state: Any) -> Any:
        return map_state(lambda array: f"{array.shape[:-1]} {array.dtype}", state)

    first = attempt(product.start, spots)
    state = map_state(blur, first)
    stepped = attempt(product.step, state, spots, time)
    if shapes(stepped) != shapes(first):
        raise InputError(
            f"{product.step.__qualname__} turns the state {shapes(first)} into {shapes(stepped)}: "
            "return the structure, leading shapes and kinds (number or boolean) that start does"
        )
    amounts = []
    for method, arguments in ((product.payoff, ()), (product.cash_flow, (time,)), (product.exercise_value, (time,))):
        amounts.append(attempt(method, state, spots, *arguments))
        if getattr(amounts[-1], "shape", None) not in (spots.shape[1:], (1, *spots.shape[1:])):
            raise InputError(f"{method.__qualname__} must return one amount for each path, shaped (paths,)")
    return first, stepped, amounts


def _check_eagerly(product: Product, law: Law) -> None:
    """Try the user's methods on a few paths, so that a mistake gets the same message on every backend."""
    spots = np.repeat(law.forward[0][:, None], law.assets + 2, axis=1)
    with np.errstate(all="ignore"):
        # Unlike spots, then the same with one path changed: the others must not notice.
        spots = spots * np.linspace(0.7, 1.3, spots.shape[1])
        tries = [spots, spots * np.append(np.ones(spots.shape[1] - 1), 3.0)]
        first, second = (
            state_arrays(_call_each_method(product, np, each, np.array(product.maturity), np.copy)) for each in tries
        )
    if not all(
        np.allclose(a[..., :-1], b[..., :-1], rtol=1e-9, atol=0, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    ):
        raise InputError(
            f"{type(product).__name__} reduces or indexes across paths: work on each path alone, "
            "with axis=0 to reduce over assets"
        )


def _trace(product: Product, numbers: Iterable[str], assets: int, xp: Namespace) -> Any:
    general = product.model_copy(update={name: unknown(xp) for name in numbers})
    return _call_each_method(
        general, xp, unknown(xp, (assets, 1)), unknown(xp), lambda part: unknown(xp, part.shape, part.dtype)
    )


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

    def _call(self, method: str, point: Point, *arguments: Any) -> Any:
        """One of the user's methods, with a value for each path in whatever it returns."""
        product, like = self.source.held.model_copy(update=self.numbers), point.log_return[0, ...]
        returned = call_user(getattr(product, method), point.xp, point.spots, *arguments)
        return map_state(lambda array: per_path(point.xp, array, like), returned)

    def _discounted(self, method: str, point: Point, *arguments: Any) -> Array:
        xp, like = point.xp, point.log_return[0, ...]
        return point.discount * xp.reshape(xp.astype(self._call(method, point, *arguments), like.dtype), like.shape)

    def _observe(self, holding: _Holding, point: Point) -> _Holding:
        seen, received = (holding.state, point.spots, self.time[point.node]), holding.received
        if self.source.held._overrides("cash_flow"):
            received = received + self._discounted("cash_flow", point, *seen)
        return _Holding(self._call("step", point, *seen), received)

    def start(self, xp: Namespace, today: Point) -> _Holding:
        holding = _Holding(self._call("start", today, today.spots), today.log_return[0, ...])
        return self._observe(holding, today) if self.steps_today else holding

    def step(self, xp: Namespace, state: _Holding, move: Move) -> _Holding:
        return when(self.is_date[move.end.node], lambda holding: self._observe(holding, move.end), state)

    def value(self, xp: Namespace, state: _Holding, end: Point) -> Array:
        return state.received + self._discounted("payoff", end, state.state, end.spots)

    def offer(self, xp: Namespace, state: _Holding, point: Point) -> Offer:
        value = self._discounted("exercise_value", point, state.state, point.spots, self.time[point.node])
        memory = rows(stack_rows(xp, [value, *state_arrays(state.state)]))
        variables = [*rows(self.per_spot[:, None] * point.spots - 1), *(self.per_spot[0] * part for part in memory)]
        return Offer(value, [*variables, *map(xp.sqrt, point.hidden)], accrued=state.received)
