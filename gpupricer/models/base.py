"""What every model has: spots, carry and cash dividends."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accrued, accumulated, shifted
from gpupricer.errors import InputError
from gpupricer.fusion.program import Table
from gpupricer.market import Law, Market, Noise, Scale, changes, column_table, last_nodes, time_grid
from gpupricer.models.cash_dividends import WithDrops
from gpupricer.spec import MAX_ASSETS, Form, Spec, WithUnit, is_list, to_number

MAX_RATE = 2.0
# A limit is there to catch 20 typed for 20%. A percentage written out may pass it by this factor.
# At twice that the tree overflows on a one-year put.
_WRITTEN_OUT_ALLOWANCE = 5

T = TypeVar("T")


def per_asset(convert: Callable[[Any], T]) -> Callable[[Any], T | tuple[T, ...]]:
    """A validator of one value, widened to take a list with a value for each asset."""

    def convert_each(value: Any) -> T | tuple[T, ...]:
        if not is_list(value):
            return convert(value)
        if not 1 <= len(value) <= MAX_ASSETS:
            raise ValueError(f"has {len(value):,} entries, and 1 to {MAX_ASSETS:,} assets are allowed")
        try:
            return tuple(map(convert, value))
        except ValueError as error:
            raise ValueError(f"has an entry that {error}") from None

    return convert_each


def to_curve(value: Any) -> Curve:
    if isinstance(value, Curve):
        return value
    if not isinstance(value, Mapping) or set(value) != {"times", "values"}:
        raise ValueError('is not a curve, which has the keys "times" and "values" and no others')
    try:
        return Curve(value["times"], value["values"])
    except InputError as error:
        raise ValueError(f"is not a valid curve ({error})") from None


def to_term(value: Any, lowest: float, highest: float) -> float | Curve:
    """A number or a term structure, with every value in a range."""
    term: float | Curve
    if type(value) is not float and isinstance(value, Curve | Mapping):
        term = to_curve(value)
        if not term.times:
            raise ValueError("is a curve with no pillar")
        given = value["values"] if isinstance(value, Mapping) and is_list(value["values"]) else term.values
    else:
        term = to_number(value)
        if lowest <= term <= highest:
            return term
        given = (value,)
    for number in given:
        if isinstance(number, WithUnit):
            least, most = lowest * _WRITTEN_OUT_ALLOWANCE, highest * _WRITTEN_OUT_ALLOWANCE
            if not least <= number <= most:
                raise ValueError(f"is outside {least:.0%} to {most:.0%}")
        elif number > highest:
            raise ValueError(
                f"is above {highest:g}, so it is likely a percentage, which a book may write as {float(number):g}%"
            )
        elif number < lowest:
            raise ValueError(f"is below {lowest:g}")
    return term


def _to_spot(value: Any) -> float:
    spot = to_number(value)
    if spot <= 0:
        raise ValueError("is not positive")
    return spot


def _to_rate(value: Any) -> float | Curve:
    return to_term(value, -MAX_RATE, MAX_RATE)


def _to_cash(value: Any) -> Curve | None:
    schedule = None if value is None else to_curve(value)
    if schedule and min(schedule.values, default=0) < 0:
        raise ValueError("holds a negative amount")
    return schedule


class Flat(NamedTuple):
    spot: float
    rate: float
    dividend: float
    vol: float


class Model(Spec):
    """How the market moves. Rates and yields are continuously compounded decimals."""

    _name: ClassVar[str]
    _is_lognormal: ClassVar[bool]

    spot: Annotated[float | Sequence[float], PlainValidator(per_asset(_to_spot)), Form.NUMBERS] = Field(
        description="today's price, a positive number or one per asset"
    )
    rate: Annotated[float | Curve, PlainValidator(_to_rate), Form.TERM] = Field(
        description="the interest rate as a decimal (0.05 is 5%), or a curve of zero rates"
    )
    dividend: Annotated[float | Curve | Sequence[float | Curve], PlainValidator(per_asset(_to_rate)), Form.TERM] = (
        Field(default=0.0, description="the dividend yield as a decimal or a curve, for all assets or one each")
    )
    cash_dividends: Annotated[Curve | Sequence[Curve | None] | None, PlainValidator(per_asset(_to_cash)), Form.TERM] = (
        Field(default=None, description="the times and amounts of cash dividends, for all assets or one each")
    )

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        for name in ("vol", "dividend", "cash_dividends"):
            value = self.__dict__.get(name)
            if isinstance(value, tuple) and len(value) not in (1, self._assets):
                raise ValueError(
                    f"{name} has {len(value)} entries but spot has {self._assets}: "
                    "give one for each asset, or a single one for all"
                )
        return self

    @property
    def _assets(self) -> int:
        return len(self.spot) if isinstance(self.spot, tuple) else 1

    @property
    def _spots(self) -> HostArray:
        return np.array(self.spot, dtype=np.float64, ndmin=1)

    def _each(self, name: str) -> tuple[Any, ...]:
        """A field's value for each asset."""
        value = getattr(self, name)
        values = value if isinstance(value, tuple) else (value,)
        return values * (self._assets // len(values))

    def _first(self, name: str) -> Any:
        """A field's value for the first asset."""
        value = getattr(self, name)
        return value[0] if type(value) is tuple else value

    def _flat(self, maturity: float) -> Flat:
        """The first asset's market, where `_pillars` finds it constant up to maturity."""
        rate, dividend = (accrued(self._first(name), 0.0, maturity) / maturity for name in ("rate", "dividend"))
        return Flat(self._first("spot"), rate, dividend, float(np.sqrt(self._variance(maturity)[0] / maturity)))

    def _discount(self, times: ArrayLike, start: float = 0.0) -> HostArray:
        """The value at `start` of 1 paid at each time."""
        return np.asarray(np.exp(accumulated(self.rate, start) - accumulated(self.rate, times)))

    def _carry(self, times: ArrayLike) -> HostArray:
        """The integral of r - q up to each time, shaped (times, assets). Cash dividends are left out."""
        yields = np.array([accumulated(term, times) for term in self._each("dividend")]).T
        return np.asarray(accumulated(self.rate, times)[..., None] - yields)

    def _variance(self, times: ArrayLike) -> HostArray:
        """The expected variance of each log spot up to each time, shaped (times, assets)."""
        raise NotImplementedError

    def _pillars(self, maturity: float) -> HostArray:
        """The times before maturity at which a forward rate, yield or vol changes. Empty in a flat market."""
        names = [name for name in ("rate", "dividend", "vol") if name in self.__dict__]
        terms = {term for name in names for term in self._each(name) if isinstance(term, Curve)}
        return np.array(sorted({time for term in terms for time in term.times if time < maturity}))

    def _cash(self, maturity: float) -> dict[float, HostArray]:
        """The cash that each asset pays on each dividend date up to and including maturity, in time order."""
        paid: dict[float, HostArray] = {}
        for asset, schedule in enumerate(self._each("cash_dividends") if self.cash_dividends else ()):
            for time, amount in zip(schedule.times, schedule.values, strict=True) if schedule else ():
                if time <= maturity and amount > 0:
                    paid.setdefault(time, np.zeros(self._assets))[asset] = amount
        return dict(sorted(paid.items()))

    @property
    def _correlation(self) -> HostArray:
        return np.eye(self._assets)

    def _steps(self, maturity: float) -> int:
        """The equal steps that the model needs by default."""
        return 1

    def _scale(self, maturity: float) -> Scale:
        rate = accrued(self.rate, 0.0, maturity)
        carry = max(abs(rate), float(abs(rate - self._carry(maturity)).max()))
        return Scale(carry, float(np.sqrt(self._variance(maturity).mean())))

    def _bias(self, law: Law) -> str | None:
        """What stepping the model on this grid gets wrong, if anything."""
        return None

    def _grid(self, dates: Sequence[float] | HostArray, maturity: float, steps: int = 1) -> HostArray:
        """A grid through the dates, within each step of which the market's parameters are constant."""
        return time_grid(np.concatenate([dates, self._pillars(maturity)]), list(self._cash(maturity)), maturity, steps)

    def _law(self, times: HostArray, start: float = 0.0, reference: HostArray | None = None) -> Law:
        """The market on a grid. With a `start` other than 0 it has stood still for that long."""
        moving = np.concatenate([[start], times[1:]])
        carry, variance = self._carry(moving), self._variance(moving)
        cash = np.zeros(carry.shape)
        for time, amounts in self._cash(times[-1]).items():
            cash[last_nodes(times, time)] += amounts
        return Law(
            times=times,
            start=start,
            discount=self._discount(moving, start),
            forward=self._spots * np.exp(carry - carry[0]),
            variance=np.maximum(changes(variance), 0.0),
            correlation=self._correlation,
            cash=cash,
            lognormal=self._is_lognormal and not cash.any(),
            reference=self._spots if reference is None else reference,
        )

    def _noise(self, law: Law) -> Noise:
        raise NotImplementedError

    def _market(self, law: Law) -> Market:
        noise = WithDrops.of(self._noise(law), law) if law.cash.any() else self._noise(law)
        return Market(noise, column_table(law.forward), Table(law.discount))

    # Bumped copies skip validation: a bump may step just outside what a user is allowed to type.

    def _with_spot(self, asset: int, spot: float) -> Self:
        spots = list(self._each("spot"))
        spots[asset] = spot
        return self.model_copy(update={"spot": tuple(spots) if isinstance(self.spot, tuple) else spot})

    def _with_rate_shift(self, size: float) -> Self:
        return self.model_copy(update={"rate": shifted(self.rate, size)})

    def _with_vol_shift(self, asset: int, size: float) -> Self:
        """The shift that vega is per unit of. It must not be below `-self._lowest_vol(asset)`."""
        raise NotImplementedError

    def _lowest_vol(self, asset: int) -> float:
        raise NotImplementedError
