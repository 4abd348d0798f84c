"""Sums over a book, with error bars that allow for the paths that its trades share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.holdings import units_of
from gpupricer.curve import Curve
from gpupricer.methods.figures import Figure, entries, given_fields
from gpupricer.result import Result, noise_in, numbers_in
from gpupricer.studies.risk.positions import Position, labels_of
from gpupricer.surface import Surface

BY_UNDERLYING, OVERALL = ("delta", "gamma", "vega"), ("rho", "theta")


class Total:
    """The part of each error that has no `noise` may go either way, so all those parts are taken to add up."""

    def __init__(self) -> None:
        self._terms: list[float] = []
        self._noise: Any = 0.0
        self._rest = 0.0

    def add(self, quantity: float, value: float, noise: HostArray | None = None, rest: float = 0.0) -> None:
        self._terms.append(quantity * value)
        self._rest += abs(quantity) * rest
        if noise is not None:
            self._noise = self._noise + quantity * noise

    def add_figure(self, quantity: float, value: float, stderr: float | None, noise: HostArray | None) -> None:
        sampled = 0.0 if noise is None else float(noise @ noise)
        self.add(quantity, value, noise, math.sqrt(max((stderr or 0.0) ** 2 - sampled, 0.0)))

    @property
    def value(self) -> float:
        return math.fsum(self._terms) + 0.0

    @property
    def stderr(self) -> float:
        return math.hypot(float(np.linalg.norm(self._noise)), self._rest)


def price_error(result: Result) -> tuple[HostArray | None, float]:
    """Its noise, or else its standard error."""
    noise = noise_in(result).get(None)
    return noise, (result.stderr or 0.0) * (noise is None)


class NetRisk:
    def __init__(self, positions: Iterable[Position]) -> None:
        self.value, self.bias, self.overall = Total(), 0.0, {name: Total() for name in OVERALL}
        self.by_underlying: dict[str, dict[str, Total]] = defaultdict(lambda: {name: Total() for name in BY_UNDERLYING})
        self.by_input: dict[str, Total] = defaultdict(Total)
        # The inputs to which some trade has no sensitivity.
        self.gaps: set[str] = set()
        for position in positions:
            result = position.result
            assert result and result.price is not None  # noqa: PT018
            self.value.add(position.quantity, result.price, *price_error(result))
            self.bias += abs(position.quantity) * (result.bias or 0.0)
            for name in OVERALL * bool(result.greeks):
                self.overall[name].add_figure(position.quantity, *_greek(result, name, 0))
            for labels, quantity in _holdings(position):
                self._add(position, result, labels, quantity)

    def _add(self, position: Position, result: Result, labels: Sequence[str], quantity: float) -> None:
        for asset, label in enumerate(labels if result.greeks else ()):
            for name, total in self.by_underlying[label].items():
                total.add_figure(quantity, *_greek(result, name, asset))
        for field, terms in given_fields(position.trade.market).items() if result.sensitivities else ():
            for place, _ in entries(terms):
                if field == "correlation" and place and place[0] >= place[1]:
                    continue
                value, stderr = (
                    _at(table, field, place) for table in (result.sensitivities, result.sensitivities_stderr)
                )
                figure = Figure("delta", place or (0,)) if field == "spot" else Figure(field, place, is_field=True)
                name = _input_name(labels, field, terms, place)
                self.by_input[name].add_figure(quantity, value or 0.0, stderr, noise_in(result).get(figure))
                self.gaps |= {name} if value is None else set()


def _holdings(position: Position) -> Iterator[tuple[Sequence[str], float]]:
    if position.names:
        yield position.names, position.quantity
    else:
        yield from ((labels_of(row, position.trade.market.assets), units_of(row)) for row in position.rows.values())


def _greek(result: Result, name: str, asset: int) -> tuple[float, float | None, HostArray | None]:
    value, stderr = (table and numbers_in(table[name])[asset] for table in (result.greeks, result.greeks_stderr))
    return value or 0.0, stderr or None, noise_in(result).get(Figure(name, (asset,)))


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
