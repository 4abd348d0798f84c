"""Heston's stochastic variance."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from gpupricer.arrays import HostArray
from gpupricer.models.base import Model, asset_count
from gpupricer.models.market import Market, market_of
from gpupricer.spec import Number


class Heston(Model):
    """One asset whose variance follows dv = kappa (theta - v) dt + xi sqrt(v) dZ, with dZ dW = rho dt.

    Vega is per unit of a parallel shift in sqrt(v0) and sqrt(theta).
    """

    _name = "heston"

    v0: Number = Field(ge=0, le=25, description="today's variance (0.04 is a vol of 20%)")
    kappa: Number = Field(ge=0, le=1000, description="the speed of mean reversion, per year")
    theta: Number = Field(ge=0, le=25, description="the long-run variance (0.04 is a vol of 20%)")
    xi: Number = Field(ge=0, le=20, description="the volatility of the variance, as a decimal")
    rho: Number = Field(ge=-1, le=1, description="the correlation of spot and variance, from -1 to 1")

    @model_validator(mode="after")
    def _check_one_asset(self) -> Self:
        if asset_count(self) > 1:
            raise ValueError(f"spot has {asset_count(self)} entries, but heston models one asset: give one spot")
        return self


@market_of.register(Heston)
class HestonMarket(Market[Heston]):
    is_lognormal = False

    def memory(self, spans: ArrayLike) -> HostArray:
        """(1 - exp(-kappa t)) / kappa: for how many of the next t years a variance shock lasts."""
        years, kappa = np.asarray(spans, dtype=np.float64), self.model.kappa
        return -np.expm1(-kappa * years) / kappa if kappa else years

    def variance(self, times: ArrayLike) -> HostArray:
        theta = self.model.theta
        return np.asarray((theta * np.asarray(times) + (self.model.v0 - theta) * self.memory(times))[..., None])

    def with_vol_shift(self, asset: int, size: float) -> Self:
        return self.bumped(**{name: (math.sqrt(self.first(name)) + size) ** 2 for name in ("v0", "theta")})

    def lowest_vol(self, asset: int) -> float:
        return math.sqrt(min(self.model.v0, self.model.theta))
