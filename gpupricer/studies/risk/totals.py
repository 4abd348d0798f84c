"""Sums over a book, with error bars that allow for the paths that its trades share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from operator import mul
from typing import Any

from gpupricer.curve import Curve
from gpupricer.estimate import Estimate
from gpupricer.methods.figures import Figure, entries, given_fields
from gpupricer.result import GREEK_NAMES, Result, Results, estimate_of, numbers_in, price_of
from gpupricer.studies.risk.positions import Position, Positions
from gpupricer.surface import Surface

BY_UNDERLYING, OVERALL = ("delta", "gamma", "vega"), ("rho", "theta")


class Totals:
    """Sums by name. Each is rounded once, so amounts that offset each other leave exactly 0."""

    def __init__(self, *names: str) -> None:
        self._amounts: dict[str, list[float]] = defaultdict(list, {name: [] for name in names})
        self._estimates: dict[str, list[tuple[float, Estimate]]] = defaultdict(list)

    def add(self, name: str, quantity: float, estimate: Estimate) -> None:
        self._amounts[name].append(quantity * estimate.value)
        self._estimates[name].append((quantity, estimate))

    def add_exact(self, names: Iterable[str], amounts: Iterable[float]) -> None:
        for name, amount in zip(names, amounts, strict=True):
            self._amounts[name].append(amount)

    def values(self) -> dict[str, float]:
        return {name: math.fsum(amounts) + 0.0 for name, amounts in self._amounts.items()}

    def stderrs(self) -> dict[str, float]:
        sampled = {name: Estimate.total(terms).stderr for name, terms in self._estimates.items()}
        return dict.fromkeys(self._amounts, 0.0) | sampled


class NetRisk:
    def __init__(self, positions: Positions, results: Results) -> None:
        self.overall, self.bias = Totals("value", *OVERALL), 0.0
        # For each Greek, its totals by underlying.
        self.by_underlying = {name: Totals() for name in BY_UNDERLYING}
        # For each underlying, its cross gammas with each other one.
        self.by_pair = defaultdict[str, Totals](Totals)
        self.by_input = Totals()
        # For each surface's underlying and each expiry, the name of the sum over its quotes.
        self.by_expiry = defaultdict[str, dict[float, str]](dict)
        # The inputs to which some trade has no sensitivity.
        self.gaps: set[str] = set()
        for position in positions.priced:
            result, quantity = position.result, position.quantity
            assert result and result.price is not None  # noqa: PT018
            self.overall.add("value", quantity, price_of(result))
            self.bias += abs(quantity) * (result.bias or 0.0)
            for name in OVERALL if result.greeks else ():
                self.overall.add(name, quantity, _greek(result, name, 0))
            for labels, held in _holdings(position):
                self._add(position, result, labels, held)
        self._add_blocks(positions, results)

    def _add_blocks(self, positions: Positions, results: Results) -> None:
        """The rows that were priced by column are in no position. Each is on one asset, and its figures are exact."""
        holdings, held = positions.holdings, {at for position in positions.priced for at in position.rows}
        prices, greeks = results.column("price"), results.column("greeks")
        rows = [at for at, price in enumerate(prices) if price is not None and at not in held]
        labels, units = [holdings.labels(at, 1)[0] for at in rows], [holdings.units[at] for at in rows]
        self.overall.add_exact(["value"], [math.fsum(map(mul, units, [prices[at] for at in rows]))])
        for name in GREEK_NAMES if rows and greeks[rows[0]] else ():
            amounts = map(mul, units, [greeks[at][name] for at in rows])
            if name in BY_UNDERLYING:
                self.by_underlying[name].add_exact(labels, amounts)
            else:
                self.overall.add_exact([name], [math.fsum(amounts)])

    def _add(self, position: Position, result: Result, labels: Sequence[str], quantity: float) -> None:
        for asset, label in enumerate(labels if result.greeks else ()):
            for name, totals in self.by_underlying.items():
                totals.add(label, quantity, _greek(result, name, asset))
        for row, column in product(range(len(labels) if result.cross_gammas else 0), repeat=2):
            value, stderr = (entry_at(own, row, column) for own in (result.cross_gammas, result.cross_gammas_stderr))
            figure = Figure("gamma", tuple(sorted({row, column})))
            self.by_pair[labels[row]].add(labels[column], quantity, estimate_of(result, figure, value, stderr))
        for field, terms in given_fields(position.trade.market).items() if result.sensitivities else ():
            for place, _ in entries(terms):
                if field == "correlation" and place and place[0] >= place[1]:
                    continue
                value, stderr = (
                    entry_at(table, field, *place) for table in (result.sensitivities, result.sensitivities_stderr)
                )
                figure = Figure("delta", place or (0,)) if field == "spot" else Figure(field, place, is_field=True)
                (name, expiry), estimate = (
                    _input_name(labels, field, terms, place),
                    estimate_of(result, figure, value, stderr),
                )
                names = [name]
                if expiry is not None:
                    whose = name.rpartition(f".{field}[")[0]
                    names.append(self.by_expiry[whose].setdefault(expiry, f"{whose}.{field}[{expiry:g}]"))
                for name in names:
                    self.by_input.add(name, quantity, estimate)
                self.gaps.update(names if value is None else ())


def _holdings(position: Position) -> Iterator[tuple[Sequence[str], float]]:
    if position.names:
        yield position.names, position.quantity
    else:
        holdings, assets = position.holdings, position.trade.market.assets
        yield from ((holdings.labels(at, assets), holdings.units[at]) for at in position.rows)


def _greek(result: Result, name: str, asset: int) -> Estimate:
    value, stderr = (
        numbers_in(table[name])[asset] if table else None for table in (result.greeks, result.greeks_stderr)
    )
    return estimate_of(result, Figure(name, (asset,)), value, stderr)


def entry_at(table: Any, *place: str | int) -> Any:
    entry = table
    for index in place:
        entry = entry and entry[index]
    return entry


def _input_name(labels: Sequence[str], field: str, terms: Any, place: Sequence[int]) -> tuple[str, float | None]:
    """With a quote's expiry. Pillars and quotes go by their times and strikes, so that only the same are netted."""
    if field == "correlation":
        return f"{'|'.join(sorted(labels[asset] for asset in place))}.{field}" if place else field, None
    if isinstance(terms, tuple):
        labels, terms, place = labels[place[0] :][:1] if terms[1:] else labels, terms[place[0]], place[1:]
    name = field if field in ("rate", "funding_spread") else f"{'|'.join(labels)}.{field}"
    if isinstance(terms, Surface):
        return f"{name}[{terms.times[place[0]]:g}, {terms.strikes[place[1]]:g}]", float(f"{terms.times[place[0]]:g}")
    return f"{name}[{terms.times[place[0]]:g}]" if isinstance(terms, Curve) else name, None
