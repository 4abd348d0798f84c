"""Lognormal futures."""

from typing import Any, ClassVar

from gpupricer.models.base import asset_rates
from gpupricer.models.black_scholes import BlackScholes, BlackScholesMarket
from gpupricer.models.market import market_of


class Black76(BlackScholes):
    """Options on futures. `spot` is the future's price, which has no drift, and which rho holds fixed."""

    _name = "black76"

    # These two are no fields here. A future costs nothing to hold, as if it yielded its currency's rate.
    dividend: ClassVar[Any] = property(asset_rates)  # type: ignore[misc]
    cash_dividends: ClassVar[None] = None  # type: ignore[misc]


@market_of.register(Black76)
class Black76Market(BlackScholesMarket):
    is_future = True
