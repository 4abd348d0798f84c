"""What every product tells a pricing method."""

import math
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.errors import InputError
from gpupricer.market import Claim, Law, Scale
from gpupricer.spec import MAX_YEARS, Number, Spec

Strike = Annotated[Number, Field(ge=0, description="the strike price, 0 or more")]


class Payment(NamedTuple):
    """An amount that is already certain, and when it is paid."""

    amount: float
    time: float


class Smoothness(NamedTuple):
    """How far the price can be trusted to be smooth in the spot, which sizes the bumps for Greeks."""

    # It bends on the scale of the spot's moves over this many years.
    horizon: float
    # It may kink at this relative distance from today's spot.
    clearance: float = math.inf


class Contract(Spec):
    """The base of the built-in products and the user's own."""

    _name: ClassVar[str]

    maturity: Number = Field(ge=0, le=MAX_YEARS, description="the time to expiry in years, 0 or more")

    @property
    def _is_early(self) -> bool:
        """Whether the holder may exercise before maturity."""
        return False

    def _check_assets(self, assets: int) -> None:
        if assets > 1:
            raise InputError(
                f"spot has {assets} entries, but a {self._name} has one asset: "
                "give one spot, or use the product best_of, worst_of or basket"
            )

    def _settle(self, spots: HostArray) -> "Contract | Payment":
        """What is left of the trade today: itself, a simpler product or a certain payment."""
        return self

    def _smoothness(self, spots: HostArray) -> Smoothness:
        return Smoothness(self.maturity)

    def _dates(self) -> HostArray:
        """The times at which the spots matter. Maturity need not be listed."""
        return np.empty(0)

    def _steps(self, scale: Callable[[], Scale]) -> int:
        """The equal steps needed by default."""
        return 1

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        raise NotImplementedError

    def _bias(self, law: Law, scheme: str | None) -> str | None:
        """What simulating the claim on this grid gets wrong, if anything."""
        return None

    def _exercise_nodes(self, law: Law) -> NDArray[np.intp]:
        """Where the holder may exercise, in order. Node 0 is today."""
        raise NotImplementedError


class Option(Contract):
    """A call, a put or a forward."""

    type: Literal["call", "put", "forward"] = Field(description="call, put or forward")

    @property
    def _sign(self) -> float:
        return -1.0 if self.type == "put" else 1.0


def intrinsic(xp: Namespace, type: str, underlying: Array, strike: Array) -> Array:
    gain = strike - underlying if type == "put" else underlying - strike
    return gain if type == "forward" else xp.maximum(gain, 0.0)
