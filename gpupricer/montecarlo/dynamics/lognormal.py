"""Correlated lognormal assets, stepped exactly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table
from gpupricer.methods.law import Law, after
from gpupricer.models import Market
from gpupricer.montecarlo.path import Advance, ModelState, column_table
from gpupricer.numerics import TINY


def lognormal_unseen(market: Market[Any], law: Law, paths: int) -> float:
    """Hoelder's bound, at its best moment."""
    deviation, reach = math.sqrt(law.variance.sum(axis=0).max()), math.sqrt(2 * math.log(paths))
    return math.exp(-0.5 * max(reach - deviation, 0.0) ** 2)


@dataclass(frozen=True)
class Lognormal:
    factors: int
    variance: Table
    deviation: Table
    remaining: Table

    @classmethod
    def of(cls, market: Market[Any], law: Law) -> "Lognormal":
        return cls(
            factors=law.assets,
            variance=column_table(law.variance),
            deviation=column_table(np.sqrt(law.variance)),
            remaining=column_table(np.maximum(np.sqrt(after(law.variance)), TINY)),
        )

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (xp.stack([zero] * self.factors),)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        variance = self.variance[step]
        return Advance((state[0] + (self.deviation[step] * normals - 0.5 * variance),), variance)

    def deviation_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.remaining[node]
