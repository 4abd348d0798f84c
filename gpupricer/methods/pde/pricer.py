"""The table of equations. They are solved on the host."""

import math
from collections.abc import Sequence
from typing import Any

from gpupricer.methods.base import Pricer, PricingContext, Trade, entry_for, not_in_table
from gpupricer.methods.pde import rogers_shi
from gpupricer.models import BlackScholes
from gpupricer.products import Asian
from gpupricer.result import Result

_LEAST_POINTS = 16
_EQUATIONS = {(Asian, BlackScholes): rogers_shi}


class PdePricer(Pricer):
    def refusal(self, trade: Trade) -> str | None:
        equation: Any = entry_for(_EQUATIONS, trade.product, trade.model)
        if reason := equation.refusal(trade) if equation else not_in_table(trade):
            return reason
        return f"points must be at least {_LEAST_POINTS}" if (trade.method.points or math.inf) < _LEAST_POINTS else None

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        [trade] = trades
        equation: Any = entry_for(_EQUATIONS, trade.product, trade.model)
        price, greeks = equation.price_and_greeks(trade, context.greeks)
        elsewhere = [f"the PDE ran on the host, not on {context.backend.name}"] * (context.backend.name != "numpy")
        return [Result(price=price, greeks=greeks, backend="numpy", warnings=elsewhere)]
