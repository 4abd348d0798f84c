"""Jumps on top of any model's dynamics. Their counts come with the noise (see noise/arrivals.py).

The nodes are exact. To a claim that watches between them, a step's jumps come all at its start or all at its end, by
turns. That is Strang's splitting, whose bias falls faster than that of either choice alone.
"""

from dataclasses import dataclass

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table
from gpupricer.methods.timeline import Timeline, after, changes
from gpupricer.montecarlo.path import Advance, Dynamics, Jumped, Layer, ModelState, column_table


@dataclass(frozen=True)
class WithJumps(Layer):
    # Each is shaped (assets, 1).
    mean: Array
    vol: Array
    compensator: Table
    # A step's expected jumps are these two multiplied. For theta it is the intensity that changes.
    intensity: Table
    years: Table
    # 1 where the jumps come first. They do in the last step, so that a bridge follows every jump.
    comes_first: Table
    # The variance of the jumps from each node to maturity.
    remaining: Table

    @classmethod
    def of(cls, dynamics: Dynamics, timeline: Timeline) -> "WithJumps":
        jumps, spans, years = timeline.jumps, timeline.spans, changes(timeline.times)
        assert jumps
        return cls(
            dynamics,
            mean=jumps.mean[:, None],
            vol=jumps.vol[:, None],
            compensator=column_table(np.outer(spans, jumps.compensator)),
            intensity=column_table(np.outer(np.divide(spans, years, out=0 * years, where=years > 0), jumps.intensity)),
            years=column_table(np.outer(years, np.ones(timeline.assets))),
            comes_first=Table(1 - after(np.sign(years)) % 2),
            remaining=column_table(np.outer(after(spans), jumps.intensity * (jumps.mean**2 + jumps.vol**2))),
        )

    @property
    def factors(self) -> int:
        return int(self.dynamics.factors + 2 * self.mean.shape[0])

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return xp.sqrt(self.dynamics.total_vol_to_go(xp, state, node) ** 2 + self.remaining[node])

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        assets = self.mean.shape[0]
        own, counts, sizes = (normals[part * assets : (part + 1) * assets, :] for part in range(3))
        if self.dynamics.factors > assets:
            own = xp.concat([own, normals[3 * assets :, :]])
        # An antithetic twin has the same counts, but is given them negated.
        moved, count = self.dynamics.advance(xp, state, step, own), xp.abs(counts)
        size, (log_return, *others) = self.mean * count + self.vol * sizes, moved.state
        jumped = Jumped(size, self.comes_first[step] * size, count, self.intensity[step], self.years[step])
        return moved._replace(state=(log_return + (size - self.compensator[step]), *others), jumped=jumped)
