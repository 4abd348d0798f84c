"""Heston's stochastic variance."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from gpupricer.arrays import HostArray
from gpupricer.field_types import Form
from gpupricer.models.base import Model, each_within
from gpupricer.models.correlation import Correlation
from gpupricer.models.market import Market, market_of
from gpupricer.spec import Spec


class VarianceTerms(Spec):
    """The fields of every model that has Heston's variance."""

    v0: Annotated[float | Sequence[float], each_within(0, 25), Form.NUMBERS] = Field(
        description="today's variance (0.04 is a vol of 20%)"
    )
    kappa: Annotated[float | Sequence[float], each_within(0, 1000), Form.NUMBERS] = Field(
        description="the speed of mean reversion, per year"
    )
    theta: Annotated[float | Sequence[float], each_within(0, 25), Form.NUMBERS] = Field(
        description="the long-run variance (0.04 is a vol of 20%)"
    )
    xi: Annotated[float | Sequence[float], each_within(0, 20), Form.NUMBERS] = Field(
        description="the volatility of the variance, as a decimal"
    )
    rho: Annotated[float | Sequence[float], each_within(-1, 1), Form.NUMBERS] = Field(
        description="the correlation of spot and variance, from -1 to 1"
    )


class Heston(VarianceTerms, Model):
    """Assets whose variances follow dv = kappa (theta - v) dt + xi sqrt(v) dZ, with dZ dW = rho dt.

    Each parameter is for all assets or one each. `correlation` is that of the spots' W, and the variances move together
    only through those. Vega is per unit of a parallel shift in sqrt(v0) and sqrt(theta).
    """

    _name = "heston"

    correlation: Correlation = None


class Variance(NamedTuple):
    """One asset's parameters."""

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def memory(self, spans: ArrayLike) -> HostArray:
        """(1 - exp(-kappa t)) / kappa: for how many of the next t years a variance shock lasts."""
        years = np.asarray(spans, dtype=np.float64)
        return -np.expm1(-self.kappa * years) / self.kappa if self.kappa else years

    def mean(self, times: ArrayLike) -> HostArray:
        return np.asarray(self.theta + (self.v0 - self.theta) * np.exp(-self.kappa * np.asarray(times)))

    def expected(self, times: ArrayLike) -> HostArray:
        """The mean of its integral up to each time."""
        return np.asarray(self.theta * np.asarray(times) + (self.v0 - self.theta) * self.memory(times))


class VarianceMarket(Market[Any]):
    has_random_vol = True

    @property
    def variances(self) -> list[Variance]:
        return list(map(Variance, *map(self.each, Variance._fields)))


@market_of.register(Heston)
class HestonMarket(VarianceMarket):
    def variance(self, times: ArrayLike) -> HostArray:
        return np.stack([each.expected(times) for each in self.variances], axis=-1)

    def with_vol_shift(self, asset: int, size: float) -> Self:
        v0, theta = ((math.sqrt(self.each(name)[asset]) + size) ** 2 for name in ("v0", "theta"))
        return self.with_entry("v0", asset, v0).with_entry("theta", asset, theta)

    def lowest_vol(self, asset: int) -> float:
        return math.sqrt(min(self.each("v0")[asset], self.each("theta")[asset]))
