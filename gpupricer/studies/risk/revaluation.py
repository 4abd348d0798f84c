"""The book's change in each scenario. Work goes in blocks, so that memory grows only with the report."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import compress
from operator import not_
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpupricer.book.market import MarketTable
from gpupricer.book.shocks import (
    INVALID_CORRELATION,
    Move,
    after_time,
    as_it_stands,
    correlation_shocks,
    moves_of,
    shocked,
)
from gpupricer.errors import InputError, listed
from gpupricer.estimate import Estimate
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.models import Model
from gpupricer.models.correlation import ROUNDING
from gpupricer.pricing import RunOptions, price_all
from gpupricer.progress import Report, stage
from gpupricer.result import Result, price_of
from gpupricer.studies.risk.positions import Position, Positions
from gpupricer.studies.risk.scenarios import Scenario

Made = TypeVar("Made")

# About so many valuations are held at once. A block has at least so many scenarios, to price together.
_AT_ONCE, _FEWEST_SCENARIOS = 2**14, 64
# The most warnings that one scenario keeps.
_MOST_WARNINGS = 5


class Outcome:
    """What one scenario does to the book."""

    def __init__(self, error: str | None = None) -> None:
        self.change, self.bias = Estimate(), 0.0
        self.failed: list[str] = []
        self.failed_positions: list[Position] = []
        self.error = error
        self._warnings: list[str] = []
        self._more_warnings = 0

    def add(self, position: Position, quantity: float, result: Result, unmoved: Result | None = None) -> None:
        """`unmoved` is the price in today's market on the scenarios' own paths."""
        base = unmoved if unmoved and unmoved.paths and result.paths else position.result
        assert base and base.price is not None  # noqa: PT018
        if result.price is None:
            self.failed += position.ids
            self.failed_positions.append(position)
            self.error = self.error or f"{position.ids[0]}: {result.error}"
            return
        self.change = Estimate.total([(1, self.change), (quantity, price_of(result)), (-quantity, price_of(base))])
        self.bias += abs(quantity) * max(result.bias or 0.0, base.bias or 0.0)
        for warning in result.warnings:
            if warning not in base.warnings:
                is_kept = len(self._warnings) < _MOST_WARNINGS
                if is_kept:
                    self._warnings.append(f"{position.ids[0]}: {warning}")
                self._more_warnings += not is_kept

    @property
    def warnings(self) -> list[str]:
        return self._warnings + ([f"and {self._more_warnings:,} more warnings"] if self._more_warnings else [])


class _Valuation(NamedTuple):
    position: Position
    quantity: float
    trade: Trade
    # Those of the scenarios that move the trade's market in this way. With none, the market is today's.
    outcomes: list[Outcome]


def outcomes_on(
    market: MarketTable | None, positions: Positions, scenarios: Sequence[Scenario], run: RunOptions, report: Report
) -> Iterator[Outcome]:
    """As `outcomes_of`. A matrix of correlations may be impossible as a whole, though no one trade's part of it is."""
    names = sorted({name for position in positions.priced if position.names[1:] for name in position.names})
    is_shocked = any(target.field == "correlation" for scenario in scenarios for target in scenario.shocks)
    matrix = market.correlation_of(names) if market and names and is_shocked else None

    def is_valid(added: Any) -> bool:
        return matrix is None or bool(np.linalg.eigvalsh(matrix + added)[0] > -ROUNDING)

    is_checked = is_shocked and is_valid(0.0)
    fails = [is_checked and not is_valid(correlation_shocks(each.shocks, names)) for each in scenarios]
    outcomes = outcomes_of(positions.priced, [*compress(scenarios, map(not_, fails))], run, report)
    for is_impossible in fails:
        yield Outcome(f"{INVALID_CORRELATION} for {listed(names)} together") if is_impossible else next(outcomes)


def outcomes_of(
    positions: Sequence[Position], scenarios: Sequence[Scenario], run: RunOptions, report: Report
) -> Iterator[Outcome]:
    held = [position for position in positions if position.quantity]
    size = max(_AT_ONCE // max(len(held), 1), _FEWEST_SCENARIOS)
    for first in range(0, len(scenarios), size):
        block = scenarios[first : first + size]
        outcomes, step = [Outcome() for _ in block], max(_AT_ONCE // len(block), 1)
        of_block = stage(report, first / len(scenarios), len(block) / len(scenarios))
        for start in range(0, len(held), step):
            part = held[start : start + step]
            valuations = list(_valuations(part, block, outcomes))
            own = run._replace(wanted=Wanted(), progress=stage(of_block, start / len(held), len(part) / len(held)))
            # In the book's order, so that the sums do not depend on which trades finish first.
            results = price_all([valuation.trade for valuation in valuations], own)
            unmoved = {id(each.position): results[at] for at, each in enumerate(valuations) if not each.outcomes}
            for number, (position, quantity, _, moved) in enumerate(valuations):
                for outcome in moved:
                    outcome.add(position, quantity, results[number], unmoved.get(id(position)))
        yield from outcomes


def _valuations(
    positions: Sequence[Position], scenarios: Sequence[Scenario], outcomes: Sequence[Outcome]
) -> Iterator[_Valuation]:
    """A trade is priced once for each distinct move of its own underlyings, and not at all where they stand still."""

    @cache
    def by_moves(names: tuple[str | None, ...]) -> dict[tuple[Move, ...], list[Outcome]]:
        found = defaultdict(list)
        for scenario, outcome in zip(scenarios, outcomes, strict=True):
            if any(map(any, moves := moves_of(scenario.shocks, names))):
                found[moves].append(outcome)
        return found

    @cache
    def markets(model: Model, names: tuple[str | None, ...], felt: tuple[str, ...]) -> list[Model | Result]:
        return [_or_failed(shocked, model, moves, felt) for moves in by_moves(names)]

    for position in positions:
        (trade, felt), quantity = as_it_stands(position.trade), position.quantity
        names = position.names or (None,) * trade.market.assets
        if trade.shared and position.result and by_moves(names):
            from gpupricer.montecarlo.sharing import for_scenarios

            trade = trade._replace(shared=for_scenarios(trade.shared, position.result))
            yield _Valuation(position, quantity, trade, [])
        for model, (moves, moved) in zip(markets(trade.model, names, felt), by_moves(names).items(), strict=True):
            later = model if isinstance(model, Result) else _or_failed(after_time, trade._replace(model=model), moves)
            if isinstance(later, Result):
                for outcome in moved:
                    outcome.add(position, quantity, later)
            else:
                yield _Valuation(position, quantity, later, moved)


def _or_failed(make: Callable[..., Made], *arguments: Any) -> Made | Result:
    try:
        return make(*arguments)
    except InputError as error:
        return Result(error=str(error))
