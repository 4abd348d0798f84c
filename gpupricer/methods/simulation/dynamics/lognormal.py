"""Correlated lognormal assets, stepped exactly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Stored, Table, matrix_product
from gpupricer.methods.law import Law, after
from gpupricer.methods.simulation.path import ModelState, column_table
from gpupricer.models import Market
from gpupricer.numerics import TINY, correlation_factor


def lognormal_unseen(market: Market[Any], law: Law, paths: int) -> float:
    """Hoelder's bound, at its best moment."""
    deviation, reach = math.sqrt(law.variance.sum(axis=0).max()), math.sqrt(2 * math.log(paths))
    return math.exp(-0.5 * max(reach - deviation, 0.0) ** 2)


@dataclass(frozen=True)
class Lognormal:
    factors: int
    # A square root of the correlation. A law with an opening has that one's first, and each step's first row.
    factor: Stored | None
    factor_start: Table | None
    is_triangular: bool
    variance: Table
    deviation: Table
    remaining: Table

    @classmethod
    def of(cls, market: Market[Any], law: Law) -> "Lognormal":
        nodes, start = np.arange(len(law.times)), None
        roots = [correlation_factor(law.correlation) if law.root is None else law.root] if law.assets > 1 else []
        if law.opening and law.opening.root is not None:
            roots = [law.opening.root, *roots * (law.opening.steps < len(nodes) - 1)]
            start = Table((nodes > law.opening.steps) * law.assets) if roots[1:] else None
        return cls(
            factors=law.assets,
            factor=Stored.of(np.vstack(roots)) if roots else None,
            factor_start=start,
            is_triangular=law.root is None,
            variance=column_table(law.variance),
            deviation=column_table(np.sqrt(law.variance)),
            remaining=column_table(np.maximum(np.sqrt(after(law.variance)), TINY)),
        )

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (xp.stack([zero] * self.factors),)

    def correlate(self, xp: Namespace, step: Array, normals: Array) -> Array:
        first_row = self.factor_start[step] if self.factor_start else 0
        return (
            normals if self.factor is None else matrix_product(xp, self.factor, normals, self.is_triangular, first_row)
        )

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> tuple[ModelState, Array]:
        variance = self.variance[step]
        return (state[0] + (self.deviation[step] * normals - 0.5 * variance),), variance

    def variance_slope(self, step: Array) -> None:
        return None

    def deviation_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.remaining[node]
