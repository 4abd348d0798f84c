"""Binomial trees on one asset or a few."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from gpupricer.methods.base import Method, Run, Steps, Trade
from gpupricer.methods.grids import grid_refusal
from gpupricer.models import Model
from gpupricer.products import Contract
from gpupricer.result import Result


class Tree(Method):
    """A binomial tree. With `steps` it is the plain tree of that size; without, it is smoothed and extrapolated.

    `result.details.value_along(times, spots)` gives the option's value along a path of spots.
    """

    _name = "tree"

    steps: Steps = None
    lattice: Literal["crr", "centred"] | None = Field(
        default=None,
        description="crr (Cox-Ross-Rubinstein, the default with steps) or centred (on the drift, for any vol)",
    )

    def _refusal(self, product: Contract, model: Model) -> str | None:
        if reason := grid_refusal(product, model):
            return reason
        if model._assets > 1 and model._cash(product.maturity):
            return "it takes cash_dividends on one asset only"
        from gpupricer.methods.tree.driver import size_refusal

        return size_refusal(self, product, model)

    def _array_size(self, product: Contract, model: Model) -> float:
        from gpupricer.methods.tree.driver import widest_level

        side, factors = widest_level(self, product, model)
        return float(side**factors)

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        from gpupricer.methods.tree.driver import price_trade

        return [price_trade(trade, run) for trade in trades]
