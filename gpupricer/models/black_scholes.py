"""Correlated lognormal assets."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve, accumulated, accumulated_each, shifted
from gpupricer.models.base import Model, asset_count, per_asset, to_term
from gpupricer.models.market import Market, market_of
from gpupricer.spec import MAX_ASSETS, Form, is_list, to_number, to_numbers

MAX_VOL = 5.0
# What arithmetic on a valid correlation matrix may leave in its entries and eigenvalues.
_ROUNDING = 1e-12


def _to_vol(value: Any) -> float | Curve:
    vol = to_term(value, 0.0, MAX_VOL)
    if isinstance(vol, Curve):
        variance = accumulated(vol, vol.times, power=2)
        for pillar in (np.flatnonzero(variance[1:] < variance[:-1] * (1 - _ROUNDING)) + 1).tolist():
            least = np.sqrt(variance[pillar - 1] / vol.times[pillar])
            raise ValueError(
                f"has a total variance that falls at the pillar {vol.times[pillar]:g}, "
                f"where the vol must be at least {least:.6g}"
            )
    return vol


def _to_correlation(value: Any) -> float | tuple[tuple[float, ...], ...] | None:
    if value is None:
        return None
    if not is_list(value):
        if abs(to_number(value)) > 1:
            raise ValueError("is outside -1 to 1")
        return float(value)
    listed = value if isinstance(value, Sequence) else np.asarray(value)
    rows = tuple(to_numbers(row, MAX_ASSETS) for row in listed)
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("is not a square matrix")
    matrix = np.array(rows)
    for row, column in np.argwhere(abs(matrix - matrix.T) > _ROUNDING) + 1:
        raise ValueError(f"is not symmetric at row {row}, column {column}")
    if abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise ValueError("does not have 1 all along its diagonal")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * len(rows):
        raise ValueError(f"is not positive semi-definite (it has the eigenvalue {lowest:.3g})")
    return rows


class BlackScholes(Model):
    """One lognormal asset or several correlated ones, with flat or time-dependent rates and vols."""

    _name = "black_scholes"

    vol: Annotated[float | Curve | Sequence[float | Curve], PlainValidator(per_asset(_to_vol)), Form.TERM] = Field(
        description="the volatility as a decimal (0.2 is 20%) or a curve, for all assets or one each"
    )
    correlation: Annotated[float | Sequence[Sequence[float]] | None, PlainValidator(_to_correlation), Form.MATRIX] = (
        Field(default=None, description="one correlation for every pair of assets, or a correlation matrix")
    )

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        assets, correlation = asset_count(self), self.correlation
        if correlation is None:
            if assets > 1:
                raise ValueError(
                    f"correlation is missing for {assets} assets: give a number (0 if independent) or a matrix"
                )
        elif isinstance(correlation, Sequence):
            if len(correlation) != assets:
                raise ValueError(f"correlation has {len(correlation)} rows: give {assets}, one for each spot")
        elif correlation * (assets - 1) < -1 - _ROUNDING:
            raise ValueError(
                f"correlation = {correlation:g} is impossible for every pair of {assets} assets: "
                f"give at least {-1 / (assets - 1):.6g}"
            )
        return self


class _ByIdentity:
    """A key that is quick to hash, however large its value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


@lru_cache(maxsize=8)
def _matrix(correlation: _ByIdentity, assets: int) -> HostArray:
    """Kept, since each of a trade's bumped markets asks for it, and a large one is slow to read."""
    matrix = np.full((assets, assets), correlation.value, dtype=np.float64)
    np.fill_diagonal(matrix, 1.0)
    matrix.flags.writeable = False
    return matrix


@market_of.register(BlackScholes)
class BlackScholesMarket(Market[BlackScholes]):
    is_lognormal = True

    @property
    def correlation(self) -> HostArray:
        return _matrix(_ByIdentity(self.model.correlation or 0.0), self.assets)

    def variance(self, times: ArrayLike) -> HostArray:
        return accumulated_each(self.each("vol"), times, power=2)

    def with_vol_shift(self, asset: int, size: float) -> Self:
        return self.with_entry("vol", asset, shifted(self.each("vol")[asset], size))

    def lowest_vol(self, asset: int) -> float:
        vol = self.each("vol")[asset]
        return float(min(vol.values) if isinstance(vol, Curve) else vol)
