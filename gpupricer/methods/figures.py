"""The derivatives that may be asked for: their names, and the tables in which a result holds them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupricer.curve import Curve
from gpupricer.models import Market
from gpupricer.result import GREEK_NAMES, Result, amended, numbers_in
from gpupricer.surface import Surface

Place = tuple[int, ...]
# A correlation with a smaller eigenvalue than this has no room to move, and a price may have no derivative there.
_SINGULAR = 1e-6


class Wanted(NamedTuple):
    greeks: bool = False
    sensitivities: bool = False
    cross_gammas: bool = False

    @property
    def greek_names(self) -> tuple[str, ...]:
        """The other two tables take the spots' entries from delta and gamma."""
        return GREEK_NAMES if self.greeks else ("delta",) * self.sensitivities + ("gamma",) * self.cross_gammas

    @property
    def more_than_greeks(self) -> bool:
        return self.sensitivities or self.cross_gammas


class Figure(NamedTuple):
    """One derivative. A Greek's place is its asset, and a cross gamma is a gamma with two."""

    name: str
    place: Place = (0,)
    # Whether `name` is a field of the model. Heston has a rho and a theta of its own.
    is_field: bool = False

    def __str__(self) -> str:
        if self.is_field:
            return f"the sensitivity to {self.name}"
        return f"cross {self.name}" if len(self.place) > 1 else self.name


def given_fields(market: Market[Any]) -> dict[str, Any]:
    model = market.model
    return {name: value for name, value in model if name in model.model_fields_set and value is not None}


def _parts(value: Any) -> Any:
    """A curve's values, a surface's rows, or a tuple's own entries."""
    return value.values if isinstance(value, Curve) else value.vols if isinstance(value, Surface) else value


def entries(value: Any, place: Place = ()) -> Iterator[tuple[Place, float]]:
    """Each number in a field, with its place there."""
    if isinstance(value, tuple | Curve | Surface):
        for number, part in enumerate(_parts(value)):
            yield from entries(part, (*place, number))
    elif value is not None:
        yield place, value


def with_entry_moved(value: Any, place: Place, size: float) -> Any:
    if not place:
        return value + size
    parts = list(_parts(value))
    parts[place[0]] = with_entry_moved(parts[place[0]], place[1:], size)
    if isinstance(value, Surface):
        return value.model_copy(update={"vols": tuple(parts)})
    return Curve(value.times, parts) if isinstance(value, Curve) else tuple(parts)


def least_eigenvalue(market: Market[Any]) -> float:
    return float(np.linalg.eigvalsh(market.correlation)[0])


def is_singular(market: Market[Any]) -> bool:
    return least_eigenvalue(market) < _SINGULAR


def from_greeks(greeks: Mapping[str, Any]) -> dict[Figure, float]:
    """Those of a trade on one asset."""
    return {Figure(name): value for name, value in greeks.items()}


def with_figures(
    result: Result,
    market: Market[Any],
    wanted: Wanted,
    values: Mapping[Figure, float],
    errors: Mapping[Figure, float] | None = None,
) -> Result:
    """With the tables that were asked for, and no others. A sensitivity that has no figure is None, with a warning."""
    tables: dict[str, Any] = {"greeks": None, **_tables(market, wanted, values)}
    if errors is not None:
        tables |= {f"{name}_stderr": table for name, table in _tables(market, wanted, errors).items()}
    gaps = [
        name for name, table in tables.get("sensitivities", {}).items() if _has_gap(table, getattr(market.model, name))
    ]
    warnings = [f"a sensitivity to {name} is missing, since {_OBSTACLES.get(name, _AT_A_LIMIT)}" for name in gaps]
    return amended(result, warnings=[*result.warnings, *warnings], **tables)


_AT_A_LIMIT = "it can move neither way and stay valid: move it off its limit"
_OBSTACLES = {
    "correlation": "the correlation is singular: move it a little towards 0",
    "cash_dividends": "an amount is 0: give a small one",
}


def _has_gap(table: Any, value: Any) -> bool:
    if not isinstance(table, list):
        return table is None and value is not None
    return None in numbers_in(table) and any(map(_has_gap, table, _parts(value)))


def _tables(market: Market[Any], wanted: Wanted, values: Mapping[Figure, float]) -> dict[str, Any]:
    assets = range(market.assets)

    def number(name: str, place: Place, is_field: bool = False) -> float | None:
        value = values.get((name, place, is_field))  # type: ignore[call-overload]  # A plain tuple is quicker.
        return None if value is None else float(value) + 0.0  # Adding 0 makes a negative zero plain.

    def greek(name: str) -> Any:
        is_by_asset = market.assets > 1 and name not in ("rho", "theta")
        return [number(name, (asset,)) for asset in assets] if is_by_asset else number(name, (0,))

    def sensitivity(name: str, value: Any, place: Place = ()) -> Any:
        if name == "correlation" and isinstance(value, tuple):
            pairs = ((row, column) for row in assets for column in assets[row + 1 :])
            upper = {pair: number(name, pair, is_field=True) for pair in pairs}
            return [
                [upper.get((row, column) if row < column else (column, row), 0.0) for column in assets]
                for row in assets
            ]
        if isinstance(value, tuple | Curve | Surface):
            parts = enumerate(_parts(value))
            return [sensitivity(name, part, (*place, index)) for index, part in parts]
        return number("delta", place or (0,)) if name == "spot" else number(name, place, is_field=True)

    tables: dict[str, Any] = {}
    if wanted.greeks:
        tables["greeks"] = {name: greek(name) for name in GREEK_NAMES}
    if wanted.sensitivities:
        tables["sensitivities"] = {name: sensitivity(name, value) for name, value in given_fields(market).items()}
    if wanted.cross_gammas:
        tables["cross_gammas"] = [
            [number("gamma", tuple(sorted({row, column}))) for column in assets] for row in assets
        ]
    return tables
