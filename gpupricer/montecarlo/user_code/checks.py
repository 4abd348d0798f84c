"""Tries a user's product on a few paths before any pricing, so that a mistake is explained the same way everywhere."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion import UserCode, map_state, state_arrays
from gpupricer.fusion.fingerprint import fingerprint, unknown
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.user_code.calling import call_user, for_each_path
from gpupricer.montecarlo.user_code.fields import PLACE_WIDTH, as_seen, seen_at
from gpupricer.montecarlo.user_code.path_watch import PathWatch
from gpupricer.products import Product, event_dates
from gpupricer.products.custom import as_it_began, schedules_of

# Primes, and not likely to be the length of anything else.
_WATCHED_PATHS = (37, 41, 43)
# Code that branches on the time is watched on this many of its dates, which keeps the check to a few milliseconds.
_WATCHED_DATES = 16


def checked_code(product: Product, timeline: Timeline) -> tuple[UserCode, dict[str, Any]]:
    """The product as a kernel's layout holds it, and those of its fields that the kernel takes as data."""
    began = as_it_began(product)[0]
    fields = {name: value for name, value in began if name not in schedules_of(began)}
    floats = {name: value for name, value in fields.items() if isinstance(value, float)}
    lists = {name: tuple(value) for name, value in fields.items() if _is_list_of_floats(value)}
    # Code may be doing plain Python on a field. Then the lists' values, or all the fields', are compiled in.
    choices: list[dict[str, Any]] = [floats | lists, floats, {}] if lists else [floats, {}]
    for numbers in choices:
        if (digest := fingerprint(partial(_trace, began, numbers, timeline.assets))) is not None:
            break
    _check_paths_stay_apart(began, timeline, is_traced=digest is not None)
    _check_eagerly(began, timeline)
    return UserCode(product, (type(product), digest or object())), numbers


def _is_list_of_floats(value: object) -> bool:
    return type(value) in (tuple, list) and set(map(type, value)) == {float}  # type: ignore[call-overload]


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
            return for_each_path(xp, returned, spots[0, ...])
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


def _trial_spots(timeline: Timeline, paths: int) -> HostArray:
    return np.outer(timeline.forward[0], np.linspace(0.7, 1.3, paths))


def _check_paths_stay_apart(product: Product, timeline: Timeline, is_traced: bool) -> None:
    """Refuse code that is seen to reduce or index across paths. Traced code does the same on every date."""
    dates = event_dates(product)
    times = dates[::-1][:: len(dates) if is_traced else -(-len(dates) // _WATCHED_DATES)]
    # The user's own arrays may happen to be as long as the paths, so a fault must show at a second count too.
    for paths in [count for count in _WATCHED_PATHS if timeline.assets % count][:2]:
        watch = PathWatch(paths)
        for time in times:
            # Any other mistake is for `_check_eagerly` to explain.
            with suppress(Exception), np.errstate(all="ignore"):
                seen = seen_at(product, time)
                _call_each_method(seen, np, _trial_spots(timeline, paths), np.array(time), np.copy, watch.call)
        if not watch.faults:
            return
    raise InputError(watch.faults[0])


def _check_eagerly(product: Product, timeline: Timeline) -> None:
    """Try the user's methods on a few paths, so that a mistake gets the same message on every backend."""
    spots = _trial_spots(timeline, timeline.assets + 4)
    # Plain Python can cross paths unwatched. So two paths are then moved far, and the others must not notice.
    tries = [spots, spots * np.append(np.ones(timeline.assets + 2), [0.1, 3.0])]
    with np.errstate(all="ignore"):
        seen = seen_at(product, product.maturity)
        first, second = (_call_each_method(seen, np, each, np.array(product.maturity), np.copy) for each in tries)
    for name in first:
        for before, after in zip(state_arrays(first[name]), state_arrays(second[name]), strict=True):
            before, after = before[..., :-2], after[..., :-2]
            if not (np.array_equal(before, after) or np.allclose(before, after, rtol=1e-9, atol=0, equal_nan=True)):
                raise InputError(
                    f"{type(product).__name__}.{name} reduces or indexes across paths: work on each path alone, "
                    "with axis=0 to reduce over assets"
                )


def _trace(product: Product, numbers: Mapping[str, Any], assets: int, xp: Namespace) -> Any:
    places = {name: xp.stack([unknown(xp) for _ in range(PLACE_WIDTH)]) for name in schedules_of(product)}
    general = as_seen(product, xp, map_state(lambda number: unknown(xp), dict(numbers)), places)
    return _call_each_method(
        general, xp, unknown(xp, (assets, 1)), unknown(xp), lambda part: unknown(xp, part.shape, part.dtype)
    )
