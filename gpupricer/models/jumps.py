"""Lognormal jumps at random times, on top of Black-Scholes (Merton, 1976) and of Heston (Bates, 1996)."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gpupricer.field_types import Form
from gpupricer.models.base import Model, each_within
from gpupricer.models.black_scholes import BlackScholesMarket, VolTerms
from gpupricer.models.correlation import Correlation
from gpupricer.models.heston import HestonMarket, VarianceTerms
from gpupricer.models.market import Jumps, Market, market_of
from gpupricer.spec import Spec


class JumpTerms(Spec):
    """The fields of every model that jumps."""

    jump_intensity: Annotated[float | Sequence[float], each_within(0, 1000), Form.NUMBERS] = Field(
        description="the expected number of jumps in a year"
    )
    jump_mean: Annotated[float | Sequence[float], each_within(-3, 3), Form.NUMBERS] = Field(
        description="the mean of a jump's log, as a decimal (-0.1 is a fall of about 10%)"
    )
    jump_vol: Annotated[float | Sequence[float], each_within(0, 3), Form.NUMBERS] = Field(
        description="the standard deviation of a jump's log, as a decimal"
    )


class Merton(JumpTerms, VolTerms, Model):
    """`BlackScholes` with jumps, which leave the forward as it is. Vega is to `vol`, that of the moves between them.

    Each parameter is for all assets or one each. Assets jump independently.
    """

    _name = "merton"

    correlation: Correlation = None


class Bates(JumpTerms, VarianceTerms, Model):
    """`Heston` with the jumps of `Merton`. The variance does not jump."""

    _name = "bates"

    correlation: Correlation = None


class _JumpingMarket(Market[Any]):
    @property
    def jumps(self) -> Jumps:
        return Jumps(*(np.array(self.each(name)) for name in JumpTerms.model_fields))


@market_of.register(Merton)
class MertonMarket(_JumpingMarket, BlackScholesMarket):
    pass


@market_of.register(Bates)
class BatesMarket(_JumpingMarket, HestonMarket):
    pass
