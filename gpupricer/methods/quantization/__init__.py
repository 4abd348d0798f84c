"""Quantization: the Snell recursion on a Markov chain between grids."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from gpupricer.methods.base import Method, Points, Run, Seed, Steps, Trade
from gpupricer.methods.grids import grid_refusal
from gpupricer.models import Model
from gpupricer.products import Contract, Exercisable
from gpupricer.result import Result
from gpupricer.spec import OptionalCount

_MOST_ASSETS, _MOST_DATES = 5, 2_000
# Where transitions are counted, and where they are integrated.
DEFAULT_PATHS, FEWEST_DEFAULT_POINTS = 2**18, 400


class Quantization(Method):
    """A grid on each date, with transitions between their Voronoi cells.

    For one asset and optimal grids the transitions are integrated; otherwise they are counted on simulated
    paths. `result.details` holds the value function on each grid.
    """

    _name = "quantization"

    points: Points = None
    grid: Literal["optimal", "random"] = Field(
        default="optimal", description="optimal (least distortion) or random (drawn from the paths, and biased high)"
    )
    paths: OptionalCount = Field(default=None, ge=4, le=2**24, description="the paths on which transitions are counted")
    seed: Seed = 0
    steps: Steps = None

    def _refusal(self, product: Contract, model: Model) -> str | None:
        if reason := grid_refusal(product, model):
            return reason
        assert isinstance(product, Exercisable)
        if model._cash(product.maturity):
            return "it does not allow for cash_dividends"
        if model._assets > _MOST_ASSETS:
            return f"spot has {model._assets} assets, and no grid covers more than {_MOST_ASSETS}"
        if max(len(product._dates()), self.steps or 0) > _MOST_DATES:
            return f"it takes up to {_MOST_DATES:,} exercise_times or steps"
        if self.steps and product.exercise != "american":
            return "steps applies only to American exercise, so remove it"
        if not self._is_sampled(model) and (self.paths or self.seed):
            return "paths and seed do not apply, as one asset's transitions are integrated, so remove them"
        if self.paths and self.paths < (self.points or 0):
            return "paths must be at least points"
        return None

    def _is_sampled(self, model: Model) -> bool:
        return model._assets > 1 or self.grid == "random"

    def _array_size(self, product: Contract, model: Model) -> float:
        return self.paths or DEFAULT_PATHS if self._is_sampled(model) else (self.points or FEWEST_DEFAULT_POINTS) ** 2

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        from gpupricer.methods.quantization.driver import price_trade

        return [price_trade(trade, run) for trade in trades]
