"""Correlated lognormal assets, stepped exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table
from gpupricer.methods.timeline import Timeline, after
from gpupricer.models import Market
from gpupricer.montecarlo.path import Advance, ModelState, column_table
from gpupricer.numerics import TINY


@dataclass(frozen=True)
class Lognormal:
    factors: int
    variance: Table
    std_dev: Table
    remaining: Table

    @classmethod
    def of(cls, market: Market[Any], timeline: Timeline) -> "Lognormal":
        return cls(
            factors=timeline.assets,
            variance=column_table(timeline.variance),
            std_dev=column_table(np.sqrt(timeline.variance)),
            remaining=column_table(np.maximum(np.sqrt(after(timeline.variance)), TINY)),
        )

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (xp.stack([zero] * self.factors),)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        variance = self.variance[step]
        return Advance((state[0] + (self.std_dev[step] * normals - 0.5 * variance),), variance)

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.remaining[node]
