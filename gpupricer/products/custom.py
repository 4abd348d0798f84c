"""The base of a user's own product."""

from collections.abc import Sequence
from typing import Any

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.products.base import Contract, check_assets, event_dates, is_early
from gpupricer.products.declaration import HOOKS, ProductClass, check_method_names
from gpupricer.spec import check_schedule_ends, dates_to_maturity, shown, to_schedule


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


def overrides(product: Product, method: str) -> bool:
    return getattr(type(product), method) is not getattr(Product, method)


@is_early.register(Product)
def _is_early(product: Product) -> bool:
    return overrides(product, "exercise_value")


@check_assets.register(Product)
def _check_declaration(product: Product, assets: int) -> None:
    """Any number of assets will do, so this looks for slips in the class instead."""
    check_method_names(type(product), Product)
    for name in HOOKS:
        if not callable(value := getattr(product, name)):
            raise InputError(f"{type(product).__name__}.{name} = {shown(value)} hides the method {name}: rename it")
    if not product.maturity:
        raise InputError("maturity = 0 leaves a product of your own nothing to simulate: give a positive one")
    event_dates(product)


@event_dates.register(Product)
def _checked_dates(product: Product) -> HostArray:
    try:
        listed = product.dates()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{type(product).__name__}.dates() failed ({type(error).__name__}: {error}): "
            "it takes only self, and returns a count or a list of times"
        ) from error
    try:
        schedule = to_schedule(listed)
        check_schedule_ends("it", schedule, product.maturity)
    except ValueError as error:
        raise InputError(f"dates() = {shown(listed)} is not valid: {error}") from None
    return dates_to_maturity(schedule, product.maturity)
