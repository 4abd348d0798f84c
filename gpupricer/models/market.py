"""The numbers that a model implies: its spots, discounts, carry and variance. Every method reads a model this way."""

from abc import ABC, abstractmethod
from functools import singledispatch
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accrued, accumulated, accumulated_each
from gpupricer.models.base import Model, asset_count, asset_rates, for_each_asset
from gpupricer.models.correlation import matrix_of

SomeModel = TypeVar("SomeModel", bound=Model)

# The fields that are rates a year, each a number or a curve.
RATES = ("rate", "dividend", "funding_spread", "asset_rate")


class Flat(NamedTuple):
    """`rate` discounts, and `dividend` is all of that by which the forward does not grow."""

    spot: float
    rate: float
    dividend: float
    vol: float


class Jumps(NamedTuple):
    """Jumps that come at a constant rate a year, with normal logs. Each field has a number for each asset."""

    intensity: Any
    mean: Any
    vol: Any

    @property
    def compensator(self) -> Any:
        """What jumps would add to the spot's mean growth in a year, and the drift takes away."""
        return self.intensity * np.expm1(self.mean + 0.5 * self.vol**2)

    def log_moment(self, power: Any) -> Any:
        """What a year of jumps adds to log E (S / F)^power."""
        return self.intensity * np.expm1(power * (self.mean + 0.5 * power * self.vol**2)) - power * self.compensator


class Scale(NamedTuple):
    """How much happens before maturity: the largest |rate or yield| x T, and a typical vol x sqrt(T)."""

    carry: float
    total_vol: float


class Market(ABC, Generic[SomeModel]):
    """Times are in years from now. Each model has a subclass, which it registers with `market_of`."""

    # Whether the vol moves at random or with the spot. If not, it is the model's `vol`: a number or a curve.
    has_random_vol: ClassVar[bool]
    # Whether the spot is a future's price, whose yield is the rate.
    is_future: ClassVar[bool] = False
    # The share of itself by which a spot may be bumped.
    largest_spot_bump: ClassVar[float] = 0.05

    def __init__(self, model: SomeModel) -> None:
        self.model, self.assets = model, asset_count(model)

    @property
    def is_lognormal(self) -> bool:
        """Whether log returns are exactly normal, cash dividends aside."""
        return not self.has_random_vol and self.jumps is None

    @property
    def jumps(self) -> Jumps | None:
        return None

    @property
    def spots(self) -> HostArray:
        return np.array(self.model.spot, dtype=np.float64, ndmin=1)

    @property
    def correlation(self) -> HostArray:
        return matrix_of(getattr(self.model, "correlation", None), self.assets)

    def each(self, name: str) -> tuple[Any, ...]:
        """A field's value for each asset."""
        return for_each_asset(self.model, name)

    def first(self, name: str) -> Any:
        """A field's value for the first asset."""
        value = getattr(self.model, name)
        return value[0] if type(value) is tuple else value

    def flat(self, maturity: float) -> Flat:
        """The first asset's market, where it has no `pillars` before maturity."""
        rate, dividend = (total / maturity for total in self.accrued(0.0, maturity))
        return Flat(self.first("spot"), rate, dividend, float(np.sqrt(self.variance(maturity)[0] / maturity)))

    def accrued(self, start: float, end: float) -> tuple[float, float]:
        """The `rate` and the `dividend` of a `Flat` market, as totals between two times."""
        model = self.model
        if model.funding_spread == 0 and model.asset_rate is None and model.fx_vol is None:
            return accrued(model.rate, start, end), accrued(self.first("dividend"), start, end)
        rate, carry = np.diff([self.interest([start, end]), self.carry([start, end])[:, 0]])[:, 0].tolist()
        return rate, rate - carry

    def interest(self, times: ArrayLike) -> HostArray:
        """The integral up to each time of the rate that discounts, which has the funding spread."""
        interest, spread = accumulated(self.model.rate, times), self.model.funding_spread
        return interest + accumulated(spread, times) if spread else interest

    def discount(self, times: ArrayLike, start: float = 0.0) -> HostArray:
        """The value at `start` of 1 paid at each time."""
        return np.asarray(np.exp(self.interest(start) - self.interest(times)))

    def carry(self, times: ArrayLike) -> HostArray:
        """The log growth of each forward, shaped (times, assets). Cash dividends and `path_quanto` are left out."""
        model, yields = self.model, accumulated_each(self.each("dividend"), times)
        if model.asset_rate is None:
            carry = accumulated(model.rate, times)[..., None] - yields
        else:
            carry = accumulated_each(asset_rates(model), times) - yields
        if not self.has_random_vol and (quanto := self.quanto) is not None:
            carry = carry - quanto * np.stack([_integrated_vol(vol, times) for vol in self.each("vol")], axis=-1)
        return np.asarray(carry)

    @property
    def quanto(self) -> HostArray | None:
        """What each asset's drift falls by for each unit of its vol. None if the model was given no exchange rate."""
        if self.model.fx_vol is None:
            return None
        pairs = zip(self.each("fx_vol"), self.each("fx_correlation"), strict=True)
        return np.array([0.0 if vol is None else vol * correlation for vol, correlation in pairs])

    @property
    def path_quanto(self) -> HostArray | None:
        """The `quanto` that `carry` cannot hold, as the vol is random. A method must apply it, or refuse."""
        return self.quanto if self.has_random_vol else None

    @abstractmethod
    def variance(self, times: ArrayLike) -> HostArray:
        """The expected variance of each log spot up to each time, shaped (times, assets). Jumps are left out."""

    def pillars(self, maturity: float) -> HostArray:
        """The times before maturity at which a forward rate, yield or vol changes. Empty in a flat market."""
        names = [name for name in (*RATES, "vol") if name in vars(self.model)]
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
        rate = float(self.interest(maturity))
        carry = max(abs(rate), float(abs(rate - self.carry(maturity)).max()))
        return Scale(carry, float(np.sqrt(self.variance(maturity).mean())))

    def bumped(self, **changes: Any) -> Self:
        """This skips validation, since a bump may step just outside what a user is allowed to type."""
        return type(self)(self.model.model_copy(update=changes))

    def of_asset(self, asset: int) -> Self:
        """One asset's market, alone."""
        by_asset = (name for name, value in vars(self.model).items() if isinstance(value, tuple))
        own = {name: self.each(name)[asset] for name in by_asset if name != "correlation"}
        own |= {"correlation": None} if getattr(self.model, "correlation", None) is not None else {}
        return type(self)(self.model.model_copy(update=own))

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


def _integrated_vol(vol: float | Curve, times: ArrayLike) -> HostArray:
    """The integral of the forward vol, which is flat between a curve's pillars."""
    if not isinstance(vol, Curve):
        return accumulated(vol, times)
    knots = np.array([0.0, *vol.times])
    gains = np.sqrt(np.maximum(np.diff(accumulated(vol, knots, power=2)), 0.0) * np.diff(knots))
    before, beyond = np.minimum(times, 0.0), np.maximum(np.subtract(times, knots[-1]), 0.0)
    inside = np.interp(np.asarray(times), knots, np.cumsum([0.0, *gains]))
    return np.asarray(vol.values[0] * before + inside + vol.values[-1] * beyond)


@singledispatch
def market_of(model: Model) -> Market[Any]:
    raise NotImplementedError(f"{type(model).__name__} has no Market: write one, under @market_of.register")
