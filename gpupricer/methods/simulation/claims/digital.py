"""A cash-or-nothing option along a path."""

from dataclasses import dataclass
from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.law import Law
from gpupricer.methods.simulation.path import Claim, Point
from gpupricer.products import Digital, sign_of


@dataclass(frozen=True)
class DigitalClaim(Claim):
    sign: float
    strike: float

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return xp.where(self.sign * (end.spots[0, ...] - self.strike) > 0, end.discount, 0.0)


def digital_claim(option: Digital, law: Law, scheme: str | None) -> Claim:
    return DigitalClaim(sign_of(option), option.strike)
