"""Correlated lognormal assets, stepped exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Stored, Table, triangular_product
from gpupricer.methods.law import Law, after
from gpupricer.methods.simulation.path import ModelState, column_table
from gpupricer.models import Market
from gpupricer.numerics import TINY, correlation_factor


@dataclass(frozen=True)
class Lognormal:
    factors: int
    # The correlation's factor. A law with an opening has that one first, and each step's first row.
    factor: Stored | None
    factor_start: Table | None
    variance: Table
    deviation: Table
    remaining: Table

    @classmethod
    def of(cls, market: Market[Any], law: Law) -> "Lognormal":
        steps, correlations = len(law.times) - 1, [law.correlation]
        if opening := law.opening:
            correlations = [opening.correlation, *correlations * (opening.steps < steps)]
        has_two = opening and law.assets > 1 and len(correlations) > 1
        return cls(
            factors=law.assets,
            factor=Stored.of(np.vstack(list(map(correlation_factor, correlations)))) if law.assets > 1 else None,
            factor_start=Table((np.arange(steps + 1) > opening.steps) * law.assets) if opening and has_two else None,
            variance=column_table(law.variance),
            deviation=column_table(np.sqrt(law.variance)),
            remaining=column_table(np.maximum(np.sqrt(after(law.variance)), TINY)),
        )

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (xp.stack([zero] * self.factors),)

    def correlate(self, xp: Namespace, step: Array, normals: Array) -> Array:
        first_row = self.factor_start[step] if self.factor_start else 0
        return normals if self.factor is None else triangular_product(xp, self.factor, normals, first_row)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> tuple[ModelState, Array]:
        variance = self.variance[step]
        return (state[0] + (self.deviation[step] * normals - 0.5 * variance),), variance

    def deviation_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.remaining[node]
