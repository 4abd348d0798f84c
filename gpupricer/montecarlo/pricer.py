"""What Monte Carlo accepts, and how it groups a book's trades."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from gpupricer.backends import GPU_SPEEDUP, Executor
from gpupricer.methods.base import Pricer, PricingContext, Trade, entry_for, not_in_table
from gpupricer.models.base import asset_count
from gpupricer.montecarlo.batch import price_batch
from gpupricer.montecarlo.dynamics.table import DYNAMICS
from gpupricer.montecarlo.payoffs.table import CLAIMS
from gpupricer.montecarlo.plan import equal_steps, plans_for
from gpupricer.montecarlo.tiles.grids import suits_tile
from gpupricer.products import Exercisable, event_dates, exercise_dates, is_early
from gpupricer.result import Result
from gpupricer.settings import REGRESSION_SETTINGS, first_given

_EARLY_EXERCISE_SETTINGS = (*REGRESSION_SETTINGS, "thresholds", "upper_bound", "outer_paths", "inner_paths")
# A trade's tables have a few numbers for each date and asset, so this keeps them to a few hundred megabytes.
_MOST_DATES_TIMES_ASSETS = 4_000_000
# The draws in a batch of trades on one core: enough to fill it, yet Ctrl-C loses only seconds of finished work.
_CPU_BATCH, _MOST_TRADES, _MOST_GPU_TRADES = 2**28, 1024, 8192
# A training path costs about as much as this many priced ones, and a trade's tables as much as this many.
_TRAINING_COST, _SET_UP_COST = 4, 2**12


class MonteCarloPricer(Pricer):
    def refusal(self, trade: Trade) -> str | None:
        product, model, settings = trade[:3]
        if not ((recipe := entry_for(CLAIMS, product)) and entry_for(DYNAMICS, model)):
            return not_in_table(trade)
        if not is_early(product) and (name := first_given(settings, _EARLY_EXERCISE_SETTINGS)):
            return f"{name} applies only to early exercise, so remove it"
        if settings.scheme and not recipe.takes_scheme(product):
            return "scheme applies only to an Asian with continuous fixings, so remove it"
        if settings.thresholds is not None:
            if not isinstance(product, Exercisable) or product.exercise != "bermudan" or model.cash_dividends:
                return "thresholds applies only to a Bermudan with no cash dividends, so remove it"
            if len(settings.thresholds) != (wanted := np.count_nonzero(exercise_dates(product)) - 1):
                return (
                    f"thresholds has {len(settings.thresholds)} entries, and needs {wanted}: one a date before maturity"
                )
        if (len(event_dates(product)) + (settings.steps or 0)) * asset_count(model) > _MOST_DATES_TIMES_ASSETS:
            return f"dates x assets is above the limit of {_MOST_DATES_TIMES_ASSETS:,}, so use fewer dates or steps"
        return None

    def draws(self, trade: Trade) -> float:
        settings = trade.method
        paths = settings.paths + _TRAINING_COST * (settings.training_paths or 0) + _SET_UP_COST
        steps = max(len(event_dates(trade.product)), equal_steps(trade, trade.market))
        return math.inf if settings.target_error else paths * steps * asset_count(trade.model)

    def array_size(self, trades: Sequence[Trade]) -> float:
        return math.inf  # However few the paths, they take only a few launches.

    def batches(self, trades: Sequence[Trade], executor: Executor) -> Iterator[list[int]]:
        costs = list(map(self.draws, trades))
        budget: float = _CPU_BATCH * (GPU_SPEEDUP if executor.has_gpus else 1)
        if executor.workers > 1:
            # Two batches for each GPU, where the book allows, so that they all have work and finish together.
            budget = min(budget, max(sum(filter(math.isfinite, costs)) / (2 * executor.workers), _CPU_BATCH))
        batches: dict[object, list[int]] = defaultdict(list)
        work: dict[object, float] = defaultdict(float)
        most = _MOST_GPU_TRADES if executor.has_gpus else _MOST_TRADES
        for position, (product, model, settings, _, shared, _) in enumerate(trades):
            alike = (value for name, value in vars(settings).items() if name != "seed")
            is_given = "paths" in settings.model_fields_set
            is_tiled = shared and _on_tile(trades[position])
            kind = (shared.seed, shared.dates) if shared and is_tiled else (type(product), asset_count(model))
            batches[key := (*kind, type(model), is_given, *alike)].append(position)
            # The more trades a tile has, the less each costs.
            work[key] += 0.0 if is_tiled else costs[position]
            # A trade's scenarios share their draws, and so stay together.
            goes_on = shared and math.isfinite(work[key]) and position + 1 < len(trades)
            goes_on = goes_on and trades[position + 1].shared == shared and trades[position + 1].product is product
            if (work[key] >= budget and not goes_on) or len(batches[key]) == most:
                del work[key]
                yield batches.pop(key)
        yield from batches.values()

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        executor, wanted, results = context.executor, context.wanted, dict[int, Result]()
        if _on_tile(trades[0]):
            from gpupricer.montecarlo.tiles.batch import price_on_tile

            results = price_on_tile(executor, trades, wanted, context.progress)
        if rest := [at for at in range(len(trades)) if at not in results]:
            plans, progress = (
                plans_for([trades[at] for at in rest]),
                (lambda share: None) if results else context.progress,
            )
            results |= zip(rest, price_batch(executor, plans, wanted, progress), strict=True)
        return [results[at] for at in range(len(trades))]


def _on_tile(trade: Trade) -> bool:
    return bool(trade.shared and trade.shared.grids and suits_tile(trade))
