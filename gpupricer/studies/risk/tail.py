"""Value at risk and expected shortfall, from scenarios that are taken to be equally likely."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from gpupricer.errors import listed
from gpupricer.pricing import RunOptions
from gpupricer.studies.risk.positions import Position
from gpupricer.studies.risk.revaluation import Outcome, outcomes_of
from gpupricer.studies.risk.scenarios import Scenario

LEVELS = (0.95, 0.975, 0.99)
CONVENTION = (
    "Value at risk is the least loss that is passed in at most 1 - level of the scenarios, with no interpolation. "
    "Expected shortfall is the mean loss in that worst share of them, of which the last may count in part."
)


def tail_size(count: int, level: float) -> Fraction:
    """In scenarios, exactly: in floats, 1 - 0.99 of 100 is not 1."""
    return count * (1 - Fraction(str(level)))


def tail_losses(changes: Sequence[float], level: float) -> tuple[float, float]:
    """The value at risk and the expected shortfall. A loss is positive."""
    losses, size = sorted((0.0 - change for change in changes), reverse=True), tail_size(len(changes), level)
    whole = math.floor(size)
    return losses[whole], (math.fsum(losses[:whole]) + float(size - whole) * losses[whole]) / float(size)


def tail_figures(
    history: Sequence[tuple[Scenario, Outcome]], positions: Sequence[Position], run: RunOptions, warnings: list[str]
) -> dict[str, Any]:
    """A trade that fails in any scenario is left out of them all, so that every loss is of the same book."""
    if impossible := [str(scenario.name) for scenario, outcome in history if outcome.error and not outcome.failed]:
        warnings.append(f"the value at risk leaves out these scenarios, which have no value: {listed(impossible)}")
    history = [(scenario, outcome) for scenario, outcome in history if outcome.failed or not outcome.error]
    failing = list({id(each): each for _, outcome in history for each in outcome.failed_positions}.values())
    changes, left_out = [outcome.change for _, outcome in history], [name for each in failing for name in each.ids]
    if not history or (failing and len(failing) == sum(bool(each.quantity) for each in positions)):
        warnings.append("there is no value at risk, since no trade has a value in every scenario")
        return {}
    if failing:
        theirs = outcomes_of(failing, [scenario for scenario, _ in history], run, lambda share: None)
        changes = [change - outcome.change for change, outcome in zip(changes, theirs, strict=True)]
        warnings.append(f"the value at risk leaves out these trades, which fail in some scenario: {listed(left_out)}")
    losses = {level: tail_losses([change.value for change in changes], level) for level in LEVELS}
    if thin := [level for level in LEVELS if tail_size(len(history), level) < 1]:
        warnings.append(f"{len(history):,} scenarios are too few for a level of {thin[0]:.1%}, which is just the worst")
    worst = sorted(changes, key=lambda change: change.value)[: int(tail_size(len(history), LEVELS[0])) + 1]
    return {
        "value_at_risk": {level: pair[0] for level, pair in losses.items()},
        "expected_shortfall": {level: pair[1] for level, pair in losses.items()},
        "tail_stderr": max(change.stderr for change in worst),
        "tail_convention": CONVENTION,
        "tail_left_out": left_out,
    }
