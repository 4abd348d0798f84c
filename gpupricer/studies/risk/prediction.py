"""What a book's earlier derivatives say of a step in its explain."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.methods.figures import entries, given_fields
from gpupricer.result import numbers_in
from gpupricer.studies.risk.positions import Position, Positions
from gpupricer.studies.risk.totals import entry_at


def predicted(
    step: str,
    fields: Sequence[str],
    today: Positions,
    before: Mapping[int, Position],
    after: Mapping[int, Position],
    years: Mapping[int, float],
    is_dated: Mapping[int, bool],
) -> float | None:
    """None where some trade has no derivative to what moved. The mappings are by the book's rows."""
    if step == "other":
        return None
    terms = []
    for at, old in before.items():
        greeks = (old.result and old.result.greeks) or {}
        if step == "time":
            change: float | None = sum(numbers_in(greeks["theta"])) * years[at] * is_dated[at]
        else:
            change = _of_spots(old, after[at]) if step == "spot" else _of_fields(fields, old, after[at])
        if change is None:
            return None
        terms.append(today.holdings.units[at] * change)
    return math.fsum(terms) + 0.0


def _of_spots(old: Position, new: Position) -> float:
    assert old.result and old.result.greeks  # noqa: PT018
    moves, greeks = new.trade.market.spots - old.trade.market.spots, old.result.greeks
    gammas = old.result.cross_gammas or np.diag(numbers_in(greeks["gamma"]))
    return float(moves @ (numbers_in(greeks["delta"]) + 0.5 * moves @ gammas))


def _of_fields(fields: Sequence[str], old: Position, new: Position) -> float | None:
    """A field must have kept its form: the same number of pillars, and the same strikes."""
    total, (earlier, later) = 0.0, (given_fields(each.trade.market) for each in (old, new))
    for name in fields:
        first, second = (dict(entries(each.get(name))) for each in (earlier, later))
        if first.keys() != second.keys() or _strikes(earlier.get(name)) != _strikes(later.get(name)):
            return None
        for place, number in first.items():
            # A correlation's two entries move together, and each has the derivative to both.
            if (move := second[place] - number) and not (name == "correlation" and place and place[0] > place[1]):
                if (slope := entry_at(old.result and old.result.sensitivities, name, place)) is None:
                    return None
                total += slope * move
    return total


def _strikes(value: Any) -> Any:
    return list(map(_strikes, value)) if isinstance(value, tuple) else getattr(value, "strikes", None)
