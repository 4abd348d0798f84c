"""The Rogers-Shi equation for continuous arithmetic Asians."""

from collections.abc import Sequence

from gpupricer.methods.base import Method, Points, Run, Steps, Trade
from gpupricer.models import BlackScholes, Model
from gpupricer.products import Asian, Contract
from gpupricer.result import Result

LEAST_POINTS = 16


class PDE(Method):
    """Crank-Nicolson on a grid of `steps` by `points` and on one twice as fine, extrapolated. It runs on the host."""

    _name = "pde"

    steps: Steps = None
    points: Points = None

    def _refusal(self, product: Contract, model: Model) -> str | None:
        if not (isinstance(product, Asian) and product.average == "arithmetic" and product.fixings == "continuous"):
            return "it takes only an asian with an arithmetic average and continuous fixings"
        if not isinstance(model, BlackScholes):
            return f"it takes the model black_scholes, not {model._name}"
        if self.points and self.points < LEAST_POINTS:
            return f"points must be at least {LEAST_POINTS}"
        return "it does not allow for cash_dividends" if model._cash(product.maturity) else None

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        from gpupricer.methods.pde.rogers_shi import price_trade

        return [price_trade(trade, run) for trade in trades]
