"""The base of a user's own product."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError, shown
from gpupricer.field_types import (
    SAME_TIME,
    Form,
    check_schedule_ends,
    dates_to_maturity,
    schedule_times,
    since,
    to_schedule,
)
from gpupricer.products.base import Contract, check_assets, event_dates, is_early, payment_dates, side_of
from gpupricer.products.declaration import HOOKS, ProductClass, check_method_names
from gpupricer.spec import form_of

_SIDES = {"holder": 1, "issuer": -1}


class UnderWay(NamedTuple):
    """How far a product has got. Its methods still see times from when it began, and its whole maturity."""

    elapsed: float
    maturity: float
    # Each array of its state, flattened.
    state: tuple[tuple[float, ...], ...]


class Product(Contract, metaclass=ProductClass):
    """Subclass this for a product of your own: declare its fields, and override `payoff` and what else applies.

    The methods work on many paths at once. `spots` is shaped (assets, paths), `time` is a scalar array,
    and a state is an array, or a tuple or dict of arrays, with the paths on the last axis. Use `xp` for
    all mathematics, and `xp.where` in place of `if`. Amounts are in the money of their own date.

    A field of the type `Schedule` adds its dates to the product's. Inside the methods, its `due` says whether this date
    is one of them. If the issuer may end the trade, declare the class with `exercised_by="issuer"`.
    """

    _name = "product of your own"

    _exercised_by: ClassVar[str] = "holder"
    _under_way: UnderWay | None = None

    def __init_subclass__(cls, exercised_by: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if exercised_by not in (None, *_SIDES):
            raise InputError(f"exercised_by = {shown(exercised_by)} is not a side: give holder or issuer")
        cls._exercised_by = exercised_by or cls._exercised_by

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        # Pydantic keeps the locals around a class statement, which would then be sent to a cluster with the class.
        cls.__pydantic_parent_namespace__ = None

    def dates(self) -> int | Sequence[float]:
        """When `step` is called, besides maturity and each `Schedule`: a list of times, or a count of periods."""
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
        """Override this to allow exercise for this amount, where it is positive, on any date before maturity."""
        return 0.0


def overrides(product: Product, method: str) -> bool:
    return getattr(type(product), method) is not getattr(Product, method)


def under_way_of(product: Product) -> UnderWay | None:
    return product._under_way  # noqa: SLF001  # With no underscore it could clash with a user's field.


def set_under_way(product: Product, under_way: UnderWay) -> Product:
    left = product.model_copy(update={"maturity": float(since(product.maturity, under_way.elapsed))})
    left._under_way = under_way  # noqa: SLF001
    return left


def as_it_began(product: Product) -> tuple[Product, float]:
    """And the years since."""
    if not (under_way := under_way_of(product)):
        return product, 0.0
    began = product.model_copy(update={"maturity": under_way.maturity})
    began._under_way = None  # noqa: SLF001
    return began, under_way.elapsed


def schedules_of(product: Product) -> dict[str, HostArray]:
    """The times of each `Schedule` field of a product as it began."""
    names = (name for name in type(product).model_fields if form_of(type(product), name) is Form.SCHEDULE)
    return {name: schedule_times(getattr(product, name) or (), product.maturity) for name in names}


@side_of.register(Product)
def _side(product: Product) -> int:
    return _SIDES[product._exercised_by]  # noqa: SLF001


@payment_dates.register(Product)
def _payment_dates(product: Product) -> HostArray:
    return event_dates(product) if overrides(product, "cash_flow") or is_early(product) else np.empty(0)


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
    if side_of(product) < 0 and not is_early(product):
        raise InputError(f"{type(product).__name__} has nothing for its issuer to exercise: define exercise_value")
    event_dates(product)


@event_dates.register(Product)
def _dates_to_come(product: Product) -> HostArray:
    began, elapsed = as_it_began(product)
    dates = _listed_dates(began)
    for name, times in schedules_of(began).items():
        try:
            check_schedule_ends(name, getattr(began, name), began.maturity)
        except ValueError as error:
            raise InputError(str(error)) from None
        dates = np.union1d(dates, times)
        dates = dates[np.diff(dates, append=np.inf) > SAME_TIME]
    dates = since(dates, elapsed) if elapsed else dates
    return dates[dates >= 0]


def _listed_dates(product: Product) -> HostArray:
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
