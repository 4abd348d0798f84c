"""What every model has: spots, carry, cash dividends, funding and a quanto's exchange rate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, PlainValidator, model_validator

from gpupricer.curve import Curve
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_ASSETS, MAX_VOL, Form, OptionalDate, WithUnit, is_list, to_number
from gpupricer.models.correlation import check_correlation
from gpupricer.spec import Spec, undated

MAX_RATE = 2.0
# A limit is there to catch 20 typed for 20%. A percentage written out may pass it by this factor.
# At twice that the tree overflows on a one-year put.
_WRITTEN_OUT_ALLOWANCE = 5

T = TypeVar("T")
Table = TypeVar("Table", bound=Spec)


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


def _within(lowest: float, highest: float) -> Callable[[Any], float]:
    def convert(value: Any) -> float:
        if not lowest <= (number := to_number(value)) <= highest:
            raise ValueError(f"is outside {lowest:g} to {highest:g}")
        return number

    return convert


def each_within(lowest: float, highest: float) -> PlainValidator:
    return PlainValidator(per_asset(_within(lowest, highest)))


def _optional_per_asset(convert: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(per_asset(lambda value: None if value is None else convert(value)))


def to_table(kind: type[Table], value: Any) -> Table:
    """A `Curve` or a `Surface`, from one or from a mapping of its fields."""
    if isinstance(value, kind):
        return undated(value)
    noun, (*keys, last) = kind.__name__.lower(), (f'"{name}"' for name in kind.model_fields)
    if not isinstance(value, Mapping) or set(value) != set(kind.model_fields):
        raise ValueError(f"is not a {noun}, which has the keys {', '.join(keys)} and {last} and no others")
    try:
        return undated(kind(**value))
    except InputError as error:
        raise ValueError(f"is not a valid {noun} ({error})") from None


def to_term(value: Any, lowest: float, highest: float) -> float | Curve:
    """A number or a term structure, with every value in a range."""
    term: float | Curve
    if type(value) is not float and isinstance(value, Curve | Mapping):
        term = to_table(Curve, value)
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


def _to_cash(value: Any) -> Curve:
    schedule = to_table(Curve, value)
    if min(schedule.values, default=0) < 0:
        raise ValueError("holds a negative amount")
    return schedule


class Valuation(Spec):
    valuation_date: OptionalDate = Field(
        default=None, description="today's date, from which other dates are counted (ACT/365F)"
    )


class Model(Spec):
    """How the market moves. Rates and yields are continuously compounded decimals."""

    _keywords = Valuation

    spot: Annotated[float | Sequence[float], PlainValidator(per_asset(_to_spot)), Form.NUMBERS] = Field(
        description="today's price, a positive number or one per asset"
    )
    rate: Annotated[float | Curve, PlainValidator(_to_rate), Form.TERM] = Field(
        description="the interest rate as a decimal (0.05 is 5%), or a curve of zero rates"
    )
    dividend: Annotated[float | Curve | Sequence[float | Curve], PlainValidator(per_asset(_to_rate)), Form.TERM] = (
        Field(default=0.0, description="the dividend yield as a decimal or a curve, for all assets or one each")
    )
    cash_dividends: Annotated[Curve | Sequence[Curve | None] | None, _optional_per_asset(_to_cash), Form.TERM] = Field(
        default=None, description="the times and amounts of cash dividends, for all assets or one each"
    )
    funding_spread: Annotated[float | Curve, PlainValidator(_to_rate), Form.TERM] = Field(
        default=0.0, description="what is added to rate for discounting alone, as a decimal or a curve"
    )
    asset_rate: Annotated[
        float | Curve | Sequence[float | Curve | None] | None, _optional_per_asset(_to_rate), Form.TERM
    ] = Field(
        default=None,
        description="the rate of the asset's own currency, which makes its forward, for all assets or one each; "
        "by default rate",
    )
    fx_vol: Annotated[float | Sequence[float | None] | None, _optional_per_asset(_within(0, MAX_VOL)), Form.NUMBERS] = (
        Field(
            default=None, description="for a quanto, the exchange rate's vol as a decimal, for all assets or one each"
        )
    )
    fx_correlation: Annotated[
        float | Sequence[float | None] | None, _optional_per_asset(_within(-1, 1)), Form.NUMBERS
    ] = Field(
        default=None,
        description="for a quanto, the asset's correlation with the price of its currency in the one that is paid",
    )

    @model_validator(mode="after")
    def _check_assets(self) -> Self:
        for name, value in self.__dict__.items():
            if isinstance(value, tuple) and name != "correlation" and len(value) not in (1, asset_count(self)):
                raise ValueError(
                    f"{name} has {len(value)} entries but spot has {asset_count(self)}: "
                    "give one for each asset, or a single one for all"
                )
        check_correlation(self.__dict__.get("correlation"), asset_count(self))
        if self.fx_vol is not None or self.fx_correlation is not None:
            vols, correlations = for_each_asset(self, "fx_vol"), for_each_asset(self, "fx_correlation")
            for vol, correlation in zip(vols, correlations, strict=True):
                if (vol is None) != (correlation is None):
                    lacking = "fx_vol" if vol is None else "fx_correlation"
                    raise ValueError(f"{lacking} is missing: give a quanto's asset both fx_vol and fx_correlation")
        return self


def asset_count(model: Model) -> int:
    return len(model.spot) if isinstance(model.spot, tuple) else 1


def for_each_asset(model: Model, name: str) -> tuple[Any, ...]:
    value = getattr(model, name)
    values = value if isinstance(value, tuple) else (value,)
    return values * (asset_count(model) // len(values))


def asset_rates(model: Model) -> tuple[float | Curve, ...]:
    """The rate at which each asset's forward grows."""
    return tuple(model.rate if rate is None else rate for rate in for_each_asset(model, "asset_rate"))
