"""The correlation of a step's normals, which every model shares."""

from dataclasses import dataclass

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Stored, Table, by_shortcut, matrix_product
from gpupricer.methods.law import Law
from gpupricer.numerics import correlation_factor


@dataclass(frozen=True)
class Mixing:
    # A square root of the correlation. A law with an opening has that one's first, and each step's first row.
    factor: Stored | None
    factor_start: Table | None
    # A factor is triangular, but a nudge may turn it (see `moved_root`). Its zeros then need derivatives too.
    may_turn: bool

    @classmethod
    def of(cls, law: Law) -> "Mixing":
        nodes, start = np.arange(len(law.times)), None
        roots = [correlation_factor(law.correlation) if law.root is None else law.root] if law.assets > 1 else []
        if law.opening and law.opening.root is not None:
            roots = [law.opening.root, *roots * (law.opening.steps < len(nodes) - 1)]
            start = Table((nodes > law.opening.steps) * law.assets) if roots[1:] else None
        return cls(Stored.of(np.vstack(roots)) if roots else None, start, law.root is not None)

    def correlate(self, xp: Namespace, step: Array, normals: Array, assets: int) -> Array:
        """The first normals, one for each asset. This is linear, so antithetic twins share it."""
        if self.factor is None:
            return normals
        first_row, own = self.factor_start[step] if self.factor_start else 0, normals[:assets, :]
        mixed = matrix_product(xp, self.factor, own, True, first_row)
        if self.may_turn:
            mixed = by_shortcut(xp, matrix_product(xp, self.factor, own, False, first_row), mixed)
        return mixed if normals.shape[0] == assets else xp.concat([mixed, normals[assets:, :]])
