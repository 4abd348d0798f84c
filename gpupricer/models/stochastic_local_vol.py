"""Heston's variance, scaled by a function of time and the spot so as to reprice a surface of quotes."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from gpupricer.field_types import Form
from gpupricer.models.base import Model, each_within
from gpupricer.models.correlation import Correlation
from gpupricer.models.heston import Variance, VarianceMarket, VarianceTerms
from gpupricer.models.local_vol import LocalVolMarket, Quoted, SurfaceTerms
from gpupricer.models.market import market_of

# The leverage divides by the variance.
_LEAST_VARIANCE = 1e-6


class StochasticLocalVol(VarianceTerms, SurfaceTerms, Model):
    """Each asset's vol is the root of `Heston`'s variance times a leverage, which is fitted so that the quotes hold.

    With a `mixing` of 0 it is `LocalVol`. Its risks hold the quotes as that model's do, and the leverage follows them.
    """

    _name = "slv"

    mixing: Annotated[float | Sequence[float], each_within(0, 2), Form.NUMBERS] = Field(
        default=1.0, description="the factor on xi, from 0 for a local vol to 1 for Heston's own variance"
    )
    correlation: Correlation = None

    @model_validator(mode="after")
    def _check_variance(self) -> Self:
        for name in (name for name in ("v0", "theta") if np.min(getattr(self, name)) < _LEAST_VARIANCE):
            raise ValueError(f"{name} is too small for a leverage to scale: give at least {_LEAST_VARIANCE:g}")
        return self


@market_of.register(StochasticLocalVol)
class StochasticLocalVolMarket(LocalVolMarket, VarianceMarket):
    @property
    def variances(self) -> list[Variance]:
        each = zip(super().variances, self.each("mixing"), strict=True)
        return [variance._replace(xi=mixing * variance.xi) for variance, mixing in each]

    @classmethod
    def of_one(cls, quoted: Quoted, variance: Variance) -> Self:
        """An asset alone, in its own currency."""
        return cls(StochasticLocalVol.model_construct(None, **quoted._asdict(), **variance._asdict()))
