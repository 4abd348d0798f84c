"""Options on a weighted sum of assets."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from gpupricer.arrays import Array, Namespace, dot, rows
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_ASSETS, Form, Number, to_numbers
from gpupricer.products.base import check_assets
from gpupricer.products.exercisable import Exercisable, Payout, payout_of


def _weighted_sum(xp: Namespace, spots: Array, *weights: Array) -> Array:
    return dot(weights, rows(spots))


def _to_weights(value: Any) -> tuple[float, ...] | None:
    return None if value is None else to_numbers(value, MAX_ASSETS)


class Basket(Exercisable):
    """A call, put or forward on the weighted sum of the spots. Negative weights make a spread."""

    _name = "basket"

    strike: Number = Field(description="the strike price, which may be negative for a spread")
    weights: Annotated[Sequence[float] | None, PlainValidator(_to_weights), Form.NUMBERS] = Field(
        default=None, description="one weight per asset (by default equal, summing to 1)"
    )


@check_assets.register(Basket)
def _check_weights(option: Basket, assets: int) -> None:
    if option.weights is not None and len(option.weights) != assets:
        raise InputError(f"weights has {len(option.weights)} entries: give {assets}, one for each spot")


@payout_of.register(Basket)
def _payout(option: Basket, assets: int) -> Payout:
    return Payout(option.type, option.strike, _weighted_sum, tuple(option.weights or [1 / assets] * assets))
