"""A cash-or-nothing option along a path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Claim, Point
from gpupricer.numerics import TINY, normal_cdf
from gpupricer.products import Digital, sign_of


@dataclass(frozen=True)
class DigitalClaim(Claim):
    sign: float
    strike: float

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        return xp.where(self.sign * (end.spots[0, ...] - self.strike) > 0, end.discount, 0.0)


def digital_claim(option: Digital, timeline: Timeline, scheme: str | None) -> Claim:
    return DigitalClaim(sign_of(option), option.strike)


def digital_price(option: Digital, timeline: Timeline) -> float:
    """Under a lognormal market."""
    variance, log_moneyness = timeline.variance.sum(), np.log(timeline.forward[-1, 0] / max(option.strike, TINY))
    return float(
        timeline.discount[-1] * normal_cdf(np, sign_of(option) * (log_moneyness - variance / 2) / variance**0.5)
    )
