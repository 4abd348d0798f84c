"""Correlated lognormal assets, stepped exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.curve import Curve, accumulated, shifted
from gpupricer.fusion.primitives import triangular_product
from gpupricer.fusion.program import Stored, Table
from gpupricer.market import Law, NoiseState, after, column_table
from gpupricer.models.base import Model, per_asset, to_term
from gpupricer.numerics.black import TINY
from gpupricer.numerics.linalg import correlation_factor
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
    _is_lognormal = True

    vol: Annotated[float | Curve | Sequence[float | Curve], PlainValidator(per_asset(_to_vol)), Form.TERM] = Field(
        description="the volatility as a decimal (0.2 is 20%) or a curve, for all assets or one each"
    )
    correlation: Annotated[float | Sequence[Sequence[float]] | None, PlainValidator(_to_correlation), Form.MATRIX] = (
        Field(default=None, description="one correlation for every pair of assets, or a correlation matrix")
    )

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        assets, correlation = self._assets, self.correlation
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

    @property
    def _correlation(self) -> HostArray:
        matrix = np.full((self._assets, self._assets), self.correlation or 0.0, dtype=np.float64)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def _variance(self, times: ArrayLike) -> HostArray:
        return np.array([accumulated(vol, times, power=2) for vol in self._each("vol")]).T

    def _noise(self, law: Law) -> "Lognormal":
        return Lognormal(
            factors=law.assets,
            factor=Stored.of(correlation_factor(law.correlation)) if law.assets > 1 else None,
            variance=column_table(law.variance),
            deviation=column_table(np.sqrt(law.variance)),
            remaining=column_table(np.maximum(np.sqrt(after(law.variance)), TINY)),
        )

    def _with_vol_shift(self, asset: int, size: float) -> Self:
        vols = list(self._each("vol"))
        vols[asset] = shifted(vols[asset], size)
        return self.model_copy(update={"vol": tuple(vols) if isinstance(self.spot, tuple) else vols[0]})

    def _lowest_vol(self, asset: int) -> float:
        vol = self._each("vol")[asset]
        return float(min(vol.values) if isinstance(vol, Curve) else vol)


@dataclass(frozen=True)
class Lognormal:
    factors: int
    factor: Stored | None
    variance: Table
    deviation: Table
    remaining: Table

    def start(self, xp: Namespace, zero: Array) -> NoiseState:
        return (xp.stack([zero] * self.factors),)

    def correlate(self, xp: Namespace, normals: Array) -> Array:
        return normals if self.factor is None else triangular_product(xp, self.factor, normals)

    def advance(self, xp: Namespace, state: NoiseState, step: Array, normals: Array) -> tuple[NoiseState, Array]:
        variance = self.variance[step]
        return (state[0] + (self.deviation[step] * normals - 0.5 * variance),), variance

    def deviation_to_go(self, xp: Namespace, state: NoiseState, node: Array) -> Array:
        return self.remaining[node]
