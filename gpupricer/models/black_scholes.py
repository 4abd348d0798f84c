"""Correlated lognormal assets."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accumulated, accumulated_each, shifted
from gpupricer.field_types import MAX_VOL, Form
from gpupricer.models.base import Model, per_asset, to_term
from gpupricer.models.correlation import Correlation
from gpupricer.models.market import Market, market_of
from gpupricer.spec import Spec
from gpupricer.surface import Surface

# What rounding may take from a total variance that stays level.
_ROUNDING = 1e-12


def _to_vol(value: Any) -> float | Curve:
    if isinstance(value, Surface) or (isinstance(value, Mapping) and "strikes" in value):
        raise ValueError("is a surface, which needs the model local_vol")
    vol = to_term(value, 0.0, MAX_VOL)
    if isinstance(vol, Curve):
        variance = accumulated(vol, vol.times, power=2)
        for pillar in (np.flatnonzero(variance[1:] < variance[:-1] * (1 - _ROUNDING)) + 1).tolist():
            least = np.sqrt(variance[pillar - 1] / vol.times[pillar])
            raise ValueError(
                f"has a total variance that falls at the pillar {vol.times[pillar]:g}, "
                f"where the vol must be at least {least:.6g}"
            )
    return vol


class VolTerms(Spec):
    """The field of every model whose vol is known in advance."""

    vol: Annotated[float | Curve | Sequence[float | Curve], PlainValidator(per_asset(_to_vol)), Form.TERM] = Field(
        description="the volatility as a decimal (0.2 is 20%) or a curve, for all assets or one each"
    )


class BlackScholes(VolTerms, Model):
    """One lognormal asset or several correlated ones, with flat or time-dependent rates and vols."""

    _name = "black_scholes"

    correlation: Correlation = None


@market_of.register(BlackScholes)
class BlackScholesMarket(Market[Any]):
    has_random_vol = False

    def variance(self, times: ArrayLike) -> HostArray:
        return accumulated_each(self.each("vol"), times, power=2)

    def with_vol_shift(self, asset: int, size: float) -> Self:
        return self.with_entry("vol", asset, shifted(self.each("vol")[asset], size))

    def lowest_vol(self, asset: int) -> float:
        vol = self.each("vol")[asset]
        return float(min(vol.values) if isinstance(vol, Curve) else vol)
