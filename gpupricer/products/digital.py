"""Cash-or-nothing options."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.market import Claim, Law, Point
from gpupricer.products.base import Contract, Option, Payment, Strike


class Digital(Option):
    """Pays 1 at maturity if the spot is then above the strike (a call) or below it (a put)."""

    _name = "digital"

    type: Literal["call", "put"] = Field(description="call or put")
    strike: Strike

    def _settle(self, spots: HostArray) -> Contract | Payment:
        return self if self.maturity else Payment(float(self._sign * (spots[0] - self.strike) > 0), 0.0)

    def _claim(self, law: Law, scheme: str | None) -> Claim:
        return DigitalClaim(self._sign, self.strike)


@dataclass(frozen=True)
class DigitalClaim(Claim):
    sign: float
    strike: float

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return xp.where(self.sign * (end.spots[0, ...] - self.strike) > 0, end.discount, 0.0)
