"""A quanto's drift on top of any dynamics whose vol is random."""

from dataclasses import dataclass

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Advance, Dynamics, Layer, ModelState, column_table


@dataclass(frozen=True)
class WithQuanto(Layer):
    # What the log return loses for each unit of the step's standard deviation.
    drag: Table

    @classmethod
    def of(cls, dynamics: Dynamics, timeline: Timeline) -> "WithQuanto":
        assert timeline.quanto is not None
        return cls(dynamics, column_table(np.outer(np.sqrt(timeline.spans), timeline.quanto)))

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        moved = self.dynamics.advance(xp, state, step, normals)
        log_return, *others = moved.state
        return moved._replace(state=(log_return - self.drag[step] * xp.sqrt(moved.variance), *others))
