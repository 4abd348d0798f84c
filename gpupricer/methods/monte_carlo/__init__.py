"""Monte Carlo, with Longstaff-Schwartz for early exercise."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.backends.site import GPU_SPEEDUP, Site
from gpupricer.methods.base import Method, Run, Seed, Steps, Trade
from gpupricer.models import Model
from gpupricer.products import Asian, Contract, Exercisable
from gpupricer.result import Result
from gpupricer.spec import MAX_PATHS, Count, Flag, Form, OptionalCount, OptionalNumber, to_numbers

Basis: TypeAlias = Callable[[Namespace, Array], Sequence[Array]]

SCRAMBLES = 16
_MOST_SOBOL_PATHS = SCRAMBLES * 2**32
_MOST_NODES_TIMES_ASSETS = 4_000_000
_REGRESSION = ("training_paths", "degree", "basis", "regress_on", "in_the_money_only")
_EARLY_EXERCISE = (*_REGRESSION, "thresholds", "upper_bound", "outer_paths", "inner_paths")
# The draws in a batch of trades: enough to fill the device, yet Ctrl-C loses only seconds of finished work.
_CPU_BATCH, _MOST_TRADES = 2**28, 1024


def _to_thresholds(value: Any) -> tuple[float, ...] | None:
    return None if value is None else to_numbers(value)


class MonteCarlo(Method):
    """Simulation. The same seed gives the same paths on every backend, in both dtypes."""

    _name = "mc"

    paths: Count = Field(
        default=2**20,
        ge=4,
        le=MAX_PATHS,
        description="the number of paths (antithetic twins count as two); with target_error, the most to use",
    )
    seed: Seed = 0
    antithetic: Flag = Field(default=True, description="true to pair each path with its mirror image, or false")
    control_variate: Flag = Field(default=True, description="true to use control variates, or false")
    sampler: Literal["pseudo", "sobol"] = Field(default="pseudo", description="pseudo or sobol")
    target_error: OptionalNumber = Field(default=None, gt=0, description="a positive standard error to reach")
    dtype: Literal["float64", "float32"] = Field(default="float64", description="float64 or float32")
    scheme: Literal["bridge", "trapezoid", "riemann"] | None = Field(
        default=None, description="how a continuous average is summed: bridge (the default), trapezoid or riemann"
    )
    steps: Steps = None
    training_paths: OptionalCount = Field(
        default=None, ge=4, le=2**26, description="the number of paths that the exercise rule is fitted to"
    )
    degree: OptionalCount = Field(default=None, ge=0, le=12, description="the degree of the regression polynomials")
    basis: Basis | None = Field(default=None, description="a function of (xp, spots) that returns the regressors")
    regress_on: Literal["premium", "cash_flow", "value"] = Field(
        default="premium", description="what the regression predicts: premium, cash_flow or value"
    )
    in_the_money_only: Flag = Field(
        default=True, description="true to regress only on paths where exercise could pay, or false"
    )
    upper_bound: Flag = Field(default=False, description="true to add the dual upper bound, or false")
    outer_paths: OptionalCount = Field(
        default=None, ge=2, le=2**21, description="the number of paths that the upper bound is averaged over"
    )
    inner_paths: OptionalCount = Field(
        default=None, ge=2, le=2**17, description="the number of paths nested in each date of the upper bound"
    )
    thresholds: Annotated[Sequence[float] | None, PlainValidator(_to_thresholds), Form.NUMBERS] = Field(
        default=None, description="a Bermudan's exercise level on each date between today and maturity"
    )

    def _given(self, names: Sequence[str]) -> str | None:
        """The first of these settings that is not at its default."""
        fields = type(self).model_fields
        return next((name for name in names if getattr(self, name) != fields[name].default), None)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.basis and self.degree is not None:
            raise ValueError("degree does not apply to a basis of your own: remove one of the two")
        if self.thresholds is not None and (name := self._given(_REGRESSION)):
            raise ValueError(f"{name} does not apply, since thresholds replace the regression: remove one of the two")
        if not self.upper_bound and (name := self._given(("outer_paths", "inner_paths"))):
            raise ValueError(f"{name} applies only to the upper bound: set upper_bound to true, or remove it")
        if self.sampler == "sobol" and self.paths > _MOST_SOBOL_PATHS:
            raise ValueError(f"paths = {self.paths:,} is more than sobol has: give at most {_MOST_SOBOL_PATHS:,}")
        return self

    def _steps(self, product: Contract, model: Model) -> int:
        return self.steps or max(
            product._steps(partial(model._scale, product.maturity)), model._steps(product.maturity)
        )

    def _grid(self, product: Contract, model: Model) -> HostArray:
        return model._grid(product._dates(), product.maturity, self._steps(product, model))

    def _refusal(self, product: Contract, model: Model) -> str | None:
        if not product._is_early and (name := self._given(_EARLY_EXERCISE)):
            return f"{name} applies only to early exercise, so remove it"
        if self.scheme and not (isinstance(product, Asian) and product.fixings == "continuous"):
            return "scheme applies only to an Asian with continuous fixings, so remove it"
        if self.thresholds is not None:
            if not isinstance(product, Exercisable) or product.exercise != "bermudan" or model.cash_dividends:
                return "thresholds applies only to a Bermudan with no cash dividends, so remove it"
            if len(self.thresholds) != (wanted := np.count_nonzero(product._exercise_dates) - 1):
                return f"thresholds has {len(self.thresholds)} entries, and needs {wanted}: one a date before maturity"
        if (
            model._assets > 10
            and (len(product._dates()) + (self.steps or 0)) * model._assets > _MOST_NODES_TIMES_ASSETS
        ):
            return f"dates x assets is above the limit of {_MOST_NODES_TIMES_ASSETS:,}, so use fewer dates or steps"
        return None

    def _work(self, product: Contract, model: Model) -> float:
        # However few its paths, a trade's tables cost about as much to make as 2^12 of them.
        paths = math.inf if self.target_error else self.paths + 4 * (self.training_paths or 0) + 2**12
        return paths * max(len(product._dates()), self._steps(product, model)) * model._assets

    def _array_size(self, product: Contract, model: Model) -> float:
        return math.inf  # However few the paths, they take only a few launches.

    @classmethod
    def _batches(cls, trades: Sequence[Trade], site: Site) -> Iterator[list[int]]:
        costs = [settings._work(product, model) for product, model, settings, _ in trades]
        budget: float = _CPU_BATCH * (GPU_SPEEDUP if site.has_gpus else 1)
        if site.workers > 1:
            # Two batches for each GPU, where the book allows, so that they all have work and finish together.
            budget = min(budget, max(sum(filter(math.isfinite, costs)) / (2 * site.workers), _CPU_BATCH))
        batches: dict[object, list[int]] = defaultdict(list)
        work: dict[object, float] = defaultdict(float)
        for position, (product, model, settings, _) in enumerate(trades):
            key = (type(product), type(model), model._assets, *(value for name, value in settings if name != "seed"))
            batches[key].append(position)
            work[key] += costs[position]
            if work[key] >= budget or len(batches[key]) == _MOST_TRADES:
                del work[key]
                yield batches.pop(key)
        yield from batches.values()

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        from gpupricer.methods.monte_carlo.driver import price_batch

        return price_batch(trades, run)
