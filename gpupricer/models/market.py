"""The numbers that a model implies: its spots, discounts, carry and variance. Every method reads a model this way."""

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accrued, accumulated, accumulated_each
from gpupricer.models.base import Model, asset_count
from gpupricer.models.correlation import matrix_of

SomeModel = TypeVar("SomeModel", bound=Model)


class Flat(NamedTuple):
    spot: float
    rate: float
    dividend: float
    vol: float


class Scale(NamedTuple):
    """How much happens before maturity: the largest |rate or yield| x T, and a typical vol x sqrt(T)."""

    carry: float
    total_vol: float


class Market(ABC, Generic[SomeModel]):
    """Times are in years from now. Each model has a subclass, which it registers with `market_of`."""

    # Whether log returns are exactly normal, cash dividends aside.
    is_lognormal: ClassVar[bool]
    # Whether the spot is a future's price, whose yield is the rate.
    is_future: ClassVar[bool] = False
    # The share of itself by which a spot may be bumped.
    largest_spot_bump: ClassVar[float] = 0.05

    def __init__(self, model: SomeModel) -> None:
        self.model, self.assets = model, asset_count(model)

    @property
    def spots(self) -> HostArray:
        return np.array(self.model.spot, dtype=np.float64, ndmin=1)

    @property
    def correlation(self) -> HostArray:
        return matrix_of(getattr(self.model, "correlation", None), self.assets)

    def each(self, name: str) -> tuple[Any, ...]:
        """A field's value for each asset."""
        value = getattr(self.model, name)
        values = value if isinstance(value, tuple) else (value,)
        return values * (self.assets // len(values))

    def first(self, name: str) -> Any:
        """A field's value for the first asset."""
        value = getattr(self.model, name)
        return value[0] if type(value) is tuple else value

    def flat(self, maturity: float) -> Flat:
        """The first asset's market, where it has no `pillars` before maturity."""
        rate, dividend = (accrued(self.first(name), 0.0, maturity) / maturity for name in ("rate", "dividend"))
        return Flat(self.first("spot"), rate, dividend, float(np.sqrt(self.variance(maturity)[0] / maturity)))

    def discount(self, times: ArrayLike, start: float = 0.0) -> HostArray:
        """The value at `start` of 1 paid at each time."""
        return np.asarray(np.exp(accumulated(self.model.rate, start) - accumulated(self.model.rate, times)))

    def carry(self, times: ArrayLike) -> HostArray:
        """The integral of r - q up to each time, shaped (times, assets). Cash dividends are left out."""
        yields = accumulated_each(self.each("dividend"), times)
        return np.asarray(accumulated(self.model.rate, times)[..., None] - yields)

    @abstractmethod
    def variance(self, times: ArrayLike) -> HostArray:
        """The expected variance of each log spot up to each time, shaped (times, assets)."""

    def pillars(self, maturity: float) -> HostArray:
        """The times before maturity at which a forward rate, yield or vol changes. Empty in a flat market."""
        names = [name for name in ("rate", "dividend", "vol") if name in vars(self.model)]
        terms = {term for name in names for term in self.each(name) if isinstance(term, Curve)}
        return np.array(sorted({time for term in terms for time in term.times if time < maturity}))

    def cash(self, maturity: float) -> dict[float, HostArray]:
        """The cash that each asset pays on each dividend date up to and including maturity, in time order."""
        paid: dict[float, HostArray] = {}
        for asset, schedule in enumerate(self.each("cash_dividends") if self.model.cash_dividends else ()):
            for time, amount in zip(schedule.times, schedule.values, strict=True) if schedule else ():
                if time <= maturity and amount > 0:
                    paid.setdefault(time, np.zeros(self.assets))[asset] = amount
        return dict(sorted(paid.items()))

    def scale(self, maturity: float) -> Scale:
        rate = accrued(self.model.rate, 0.0, maturity)
        carry = max(abs(rate), float(abs(rate - self.carry(maturity)).max()))
        return Scale(carry, float(np.sqrt(self.variance(maturity).mean())))

    def bumped(self, **changes: Any) -> Self:
        """This skips validation, since a bump may step just outside what a user is allowed to type."""
        return type(self)(self.model.model_copy(update=changes))

    def with_entry(self, name: str, asset: int, value: Any) -> Self:
        """With a field changed for one asset."""
        values = tuple(value if number == asset else held for number, held in enumerate(self.each(name)))
        return self.bumped(**{name: values if isinstance(self.model.spot, tuple) else value})

    @abstractmethod
    def with_vol_shift(self, asset: int, size: float) -> Self:
        """The shift that vega is per unit of. It must not be below `-self.lowest_vol(asset)`."""

    @abstractmethod
    def lowest_vol(self, asset: int) -> float:
        """How far that shift may take it down."""


@singledispatch
def market_of(model: Model) -> Market[Any]:
    raise NotImplementedError(f"{type(model).__name__} has no Market: write one, under @market_of.register")
