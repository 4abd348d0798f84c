"""The correlation of several assets: the field, its checks and its matrix."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from gpupricer.arrays import HostArray
from gpupricer.field_types import MAX_ASSETS, Form, is_list, to_number, to_numbers

# What arithmetic on a valid correlation matrix may leave in its entries and eigenvalues.
ROUNDING = 1e-12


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
    for row, column in np.argwhere(abs(matrix - matrix.T) > ROUNDING) + 1:
        raise ValueError(f"is not symmetric at row {row}, column {column}")
    if abs(np.diag(matrix) - 1).max() > ROUNDING:
        raise ValueError("does not have 1 all along its diagonal")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING * len(rows):
        raise ValueError(f"is not positive semi-definite (it has the eigenvalue {lowest:.3g})")
    return rows


Correlation = Annotated[
    float | Sequence[Sequence[float]] | None,
    PlainValidator(_to_correlation),
    Form.MATRIX,
    Field(description="one correlation for every pair of assets, or a correlation matrix"),
]


def check_correlation(correlation: Correlation, assets: int) -> None:
    if correlation is None:
        if assets > 1:
            raise ValueError(
                f"correlation is missing for {assets} assets: give a number (0 if independent) or a matrix"
            )
    elif isinstance(correlation, Sequence):
        if len(correlation) != assets:
            raise ValueError(f"correlation has {len(correlation)} rows: give {assets}, one for each spot")
    elif correlation * (assets - 1) < -1 - ROUNDING:
        raise ValueError(
            f"correlation = {correlation:g} is impossible for every pair of {assets} assets: "
            f"give at least {-1 / (assets - 1):.6g}"
        )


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


def matrix_of(correlation: Correlation, assets: int) -> HostArray:
    return _matrix(_ByIdentity(correlation or 0.0), assets)
