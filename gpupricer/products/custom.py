"""The base of a user's own product, and the claim that runs its methods."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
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
from gpupricer.products.declaration import METHODS, ProductClass, check_method_names
from gpupricer.products.path_watch import PathWatch
from gpupricer.products.user_code import call_user
from gpupricer.spec import check_schedule_ends, dates_to_maturity, shown, to_schedule

# Primes, and not likely to be the length of anything else.
_WATCHED_PATHS = (37, 41, 43)
# Code that branches on the time is watched on this many of its dates, which keeps the check to a few milliseconds.
_WATCHED_DATES = 16


class Product(Contract, metaclass=ProductClass):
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
        check_method_names(type(self), Product)
        for name in METHODS:
            if not callable(value := getattr(self, name)):
                raise InputError(f"{type(self).__name__}.{name} = {shown(value)} hides the method {name}: rename it")
        if not self.maturity:
            raise InputError("maturity = 0 leaves a product of your own nothing to simulate: give a positive one")
        self._dates()

    def _dates(self) -> HostArray:
        try:
            listed = self.dates()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{type(self).__name__}.dates() failed ({type(error).__name__}: {error}): "
                "it takes only self, and returns a count or a list of times"
            ) from error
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
        numbers = {name: value for name, value in self if isinstance(value, float)}
        digest = fingerprint(partial(_trace, self, numbers, law.assets))
        if digest is None:
            # It may only be doing plain Python on a field. Then the fields' values are compiled in.
            numbers, digest = {}, fingerprint(partial(_trace, self, {}, law.assets))
        _check_paths_stay_apart(self, law, is_traced=digest is not None)
        _check_eagerly(self, law)
        code, is_date = UserCode(self, (type(self), digest or object())), law.marks(self._dates()) > 0
        return CustomClaim(code, numbers, bool(is_date[0]), Table(is_date), Table(law.times), 1 / law.reference)


def _for_each_path(xp: Namespace, returned: Any, like: Array) -> Any:
    """A user may have made an array with NumPy, whatever `xp` is."""
    return map_state(
        lambda part: per_path(xp, xp.asarray(part) if isinstance(part, np.ndarray | np.generic) else part, like),
        returned,
    )


def _call_each_method(
    product: Product,
    xp: Namespace,
    spots: Array,
    time: Array,
    blur: Callable[[Array], Array],
    call: Callable[..., Any] = call_user,
) -> Any:
    """What each method returns, checked and by name. The state is passed on through `blur`."""

    def attempt(method: Callable[..., Any], *arguments: Any) -> Any:
        returned = call(method, xp, spots, *arguments)
        try:
            return _for_each_path(xp, returned, spots[0, ...])
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{method.__qualname__} must return numbers, or arrays with the paths on the last axis"
            ) from None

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
    returned = {"start": first, "step": stepped}
    for name, arguments in (("payoff", ()), ("cash_flow", (time,)), ("exercise_value", (time,))):
        method = getattr(product, name)
        returned[name] = attempt(method, state, spots, *arguments)
        if getattr(returned[name], "shape", None) not in (spots.shape[1:], (1, *spots.shape[1:])):
            raise InputError(f"{method.__qualname__} must return one amount for each path, shaped (paths,)")
    return returned


def _trial_spots(law: Law, paths: int) -> HostArray:
    return np.outer(law.forward[0], np.linspace(0.7, 1.3, paths))


def _check_paths_stay_apart(product: Product, law: Law, is_traced: bool) -> None:
    """Refuse code that is seen to reduce or index across paths. Traced code does the same on every date."""
    dates = product._dates()
    times = dates[::-1][:: len(dates) if is_traced else -(-len(dates) // _WATCHED_DATES)]
    # The user's own arrays may happen to be as long as the paths, so a fault must show at a second count too.
    for paths in [count for count in _WATCHED_PATHS if law.assets % count][:2]:
        watch = PathWatch(paths)
        for time in times:
            # Any other mistake is for `_check_eagerly` to explain.
            with suppress(Exception), np.errstate(all="ignore"):
                _call_each_method(product, np, _trial_spots(law, paths), np.array(time), np.copy, watch.call)
        if not watch.faults:
            return
    raise InputError(watch.faults[0])


def _check_eagerly(product: Product, law: Law) -> None:
    """Try the user's methods on a few paths, so that a mistake gets the same message on every backend."""
    spots = _trial_spots(law, law.assets + 4)
    # Plain Python can cross paths unwatched. So two paths are then moved far, and the others must not notice.
    tries = [spots, spots * np.append(np.ones(law.assets + 2), [0.1, 3.0])]
    with np.errstate(all="ignore"):
        first, second = (_call_each_method(product, np, each, np.array(product.maturity), np.copy) for each in tries)
    for name in first:
        for before, after in zip(state_arrays(first[name]), state_arrays(second[name]), strict=True):
            before, after = before[..., :-2], after[..., :-2]
            if not (np.array_equal(before, after) or np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True)):
                raise InputError(
                    f"{type(product).__name__}.{name} reduces or indexes across paths: work on each path alone, "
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
        return _for_each_path(point.xp, returned, like)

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
