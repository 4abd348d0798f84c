"""Sums over a book, with error bars that allow for the paths that its trades share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpupricer.book.holdings import units_of
from gpupricer.book.rows import Row
from gpupricer.curve import Curve
from gpupricer.estimate import Estimate
from gpupricer.methods.figures import Figure, entries, given_fields
from gpupricer.result import Result, estimate_of, numbers_in, price_of
from gpupricer.studies.risk.positions import Position, labels_of
from gpupricer.surface import Surface

BY_UNDERLYING, OVERALL = ("delta", "gamma", "vega"), ("rho", "theta")


class Total:
    """The sum of what is added to it."""

    def __init__(self) -> None:
        self._terms: list[tuple[float, Estimate]] = []

    def add(self, quantity: float, estimate: Estimate) -> None:
        self._terms.append((quantity, estimate))

    @cached_property
    def sum(self) -> Estimate:
        return Estimate.total(self._terms)


class NetRisk:
    def __init__(self, positions: Iterable[Position], exact: Sequence[tuple[Row, Result]]) -> None:
        """`exact` are further rows on one asset, whose figures have no error."""
        self.value, self.bias, self.overall = Total(), 0.0, {name: Total() for name in OVERALL}
        self.by_underlying: dict[str, dict[str, Total]] = defaultdict(lambda: {name: Total() for name in BY_UNDERLYING})
        self.by_input: dict[str, Total] = defaultdict(Total)
        # The inputs to which some trade has no sensitivity.
        self.gaps: set[str] = set()
        for position in positions:
            result = position.result
            assert result and result.price is not None  # noqa: PT018
            self.value.add(position.quantity, price_of(result))
            self.bias += abs(position.quantity) * (result.bias or 0.0)
            for name in OVERALL * bool(result.greeks):
                self.overall[name].add(position.quantity, _greek(result, name, 0))
            for labels, quantity in _holdings(position):
                self._add(position, result, labels, quantity)
        self._add_exact(exact)

    def _add_exact(self, pairs: Sequence[tuple[Row, Result]]) -> None:
        by_label = defaultdict(list)
        for row, result in pairs:
            by_label[labels_of(row, 1)[0]].append((units_of(row), result.price, *(result.greeks or {}).values()))
        for label, lines in by_label.items():
            units, *columns = np.array(lines, np.float64).T
            totals = (
                [self.value, *self.by_underlying[label].values(), *self.overall.values()]
                if columns[1:]
                else [self.value]
            )
            for total, column in zip(totals, columns, strict=True):
                total.add(1, Estimate(math.fsum(units * column)))

    def _add(self, position: Position, result: Result, labels: Sequence[str], quantity: float) -> None:
        for asset, label in enumerate(labels if result.greeks else ()):
            for name, total in self.by_underlying[label].items():
                total.add(quantity, _greek(result, name, asset))
        for field, terms in given_fields(position.trade.market).items() if result.sensitivities else ():
            for place, _ in entries(terms):
                if field == "correlation" and place and place[0] >= place[1]:
                    continue
                value, stderr = (
                    _at(table, field, place) for table in (result.sensitivities, result.sensitivities_stderr)
                )
                figure = Figure("delta", place or (0,)) if field == "spot" else Figure(field, place, is_field=True)
                name = _input_name(labels, field, terms, place)
                self.by_input[name].add(quantity, estimate_of(result, figure, value, stderr))
                self.gaps |= {name} if value is None else set()


def _holdings(position: Position) -> Iterator[tuple[Sequence[str], float]]:
    if position.names:
        yield position.names, position.quantity
    else:
        yield from ((labels_of(row, position.trade.market.assets), units_of(row)) for row in position.rows.values())


def _greek(result: Result, name: str, asset: int) -> Estimate:
    value, stderr = (
        numbers_in(table[name])[asset] if table else None for table in (result.greeks, result.greeks_stderr)
    )
    return estimate_of(result, Figure(name, (asset,)), value, stderr)


def _at(table: Any, field: str, place: Sequence[int]) -> Any:
    entry = table and table[field]
    for index in place:
        entry = entry and entry[index]
    return entry


def _input_name(labels: Sequence[str], field: str, terms: Any, place: Sequence[int]) -> str:
    """Pillars and quotes go by their times and strikes, so that only the same ones are netted."""
    if field == "correlation":
        return f"{'|'.join(sorted(labels[asset] for asset in place))}.{field}" if place else field
    if isinstance(terms, tuple):
        labels, terms, place = labels[place[0] :][:1] if terms[1:] else labels, terms[place[0]], place[1:]
    name = field if field == "rate" else f"{'|'.join(labels)}.{field}"
    if isinstance(terms, Surface):
        return f"{name}[{terms.times[place[0]]:g}, {terms.strikes[place[1]]:g}]"
    return f"{name}[{terms.times[place[0]]:g}]" if isinstance(terms, Curve) else name
