"""What every model has: spots, carry and cash dividends."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, PlainValidator, model_validator

from gpupricer.curve import Curve
from gpupricer.errors import InputError
from gpupricer.models.correlation import check_correlation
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


class Model(Spec):
    """How the market moves. Rates and yields are continuously compounded decimals."""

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
    def _check_assets(self) -> Self:
        for name, value in self.__dict__.items():
            if isinstance(value, tuple) and name != "correlation" and len(value) not in (1, asset_count(self)):
                raise ValueError(
                    f"{name} has {len(value)} entries but spot has {asset_count(self)}: "
                    "give one for each asset, or a single one for all"
                )
        check_correlation(self.__dict__.get("correlation"), asset_count(self))
        return self


def asset_count(model: Model) -> int:
    return len(model.spot) if isinstance(model.spot, tuple) else 1
