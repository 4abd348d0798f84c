"""What every product has, and the questions that any method may ask of one.

The questions are functions, and a product's file registers its own answers. Its class so holds nothing but the
fields that a user gives, and no name of ours can clash with a field of a user's subclass.
"""

from functools import singledispatch
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_YEARS, Number, Time
from gpupricer.products.conventions import Conventions
from gpupricer.spec import Spec, name_of

Strike = Annotated[Number, Field(ge=0, description="the strike price, 0 or more")]


class Contract(Spec):
    """The base of the built-in products and the user's own."""

    _keywords = Conventions

    maturity: Time = Field(ge=0, le=MAX_YEARS, description="the time to expiry in years, 0 or more")


class Option(Contract):
    """A call, a put or a forward."""

    type: Literal["call", "put", "forward"] = Field(description="call, put or forward")


class Payment(NamedTuple):
    """An amount that is already certain, and when it is paid, in years from now."""

    amount: float
    time: float
    # True gives it a delta, for an amount with no discontinuity in today's spot. A hit stays a hit, and a digital has
    # paid.
    follows_spot: bool = False


@singledispatch
def event_dates(product: Contract) -> HostArray:
    """The times at which the spots matter, in years from now. Maturity need not be listed."""
    return np.empty(0)


@singledispatch
def is_early(product: Contract) -> bool:
    """Whether it may be exercised before maturity."""
    return False


@singledispatch
def side_of(product: Contract) -> int:
    """1 if it is the holder who may do so, and -1 if it is the issuer."""
    return 1


@singledispatch
def payment_dates(product: Contract) -> HostArray | None:
    """The times at which an amount may be fixed, or None if that is at any moment. Maturity need not be listed."""
    return event_dates(product) if is_early(product) else np.empty(0)


@singledispatch
def check_assets(product: Contract, assets: int) -> None:
    """Raise `InputError` unless the product can be written on this many assets."""
    if assets > 1:
        raise InputError(
            f"spot has {assets} entries, but a {name_of(product)} has one asset: "
            "give one spot, or use the product best_of, worst_of or basket"
        )


@singledispatch
def settle(product: Contract, spots: HostArray) -> Contract | Payment:
    """What is left of the trade today: itself, a simpler product or a certain payment."""
    return product


def sign_of(option: Option) -> float:
    """1 if the option gains as its underlying rises, and -1 if it loses."""
    return -1.0 if option.type == "put" else 1.0


def intrinsic(xp: Namespace, type: str, underlying: Array, strike: Array) -> Array:
    gain = strike - underlying if type == "put" else underlying - strike
    return gain if type == "forward" else xp.maximum(gain, 0.0)
