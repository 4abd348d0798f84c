"""The correlation of a step's normals, which every model shares."""

from dataclasses import dataclass

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Stored, Table, by_shortcut, matrix_product
from gpupricer.methods.timeline import Timeline
from gpupricer.numerics import correlation_factor


@dataclass(frozen=True)
class Mixing:
    # A square root of the correlation. A timeline with an opening has that one's first, and each step's first row.
    factor: Stored | None
    factor_start: Table | None
    # A factor is triangular, but a nudge may turn it (see `moved_root`). Its zeros then need derivatives too.
    may_turn: bool

    @classmethod
    def of(cls, timeline: Timeline) -> "Mixing":
        nodes, start = np.arange(len(timeline.times)), None
        roots = (
            [correlation_factor(timeline.correlation) if timeline.root is None else timeline.root]
            if timeline.assets > 1
            else []
        )
        if timeline.opening and timeline.opening.root is not None:
            roots = [timeline.opening.root, *roots * (timeline.opening.steps < len(nodes) - 1)]
            start = Table((nodes > timeline.opening.steps) * timeline.assets) if roots[1:] else None
        return cls(Stored.of(np.vstack(roots)) if roots else None, start, timeline.root is not None)

    def correlate(self, xp: Namespace, step: Array, normals: Array, assets: int) -> Array:
        """The first normals, one for each asset. This is linear, so antithetic twins share it."""
        if self.factor is None:
            return normals
        first_row, own = self.factor_start[step] if self.factor_start else 0, normals[:assets, :]
        mixed = matrix_product(xp, self.factor, own, True, first_row)
        if self.may_turn:
            mixed = by_shortcut(xp, matrix_product(xp, self.factor, own, False, first_row), mixed)
        return mixed if normals.shape[0] == assets else xp.concat([mixed, normals[assets:, :]])
