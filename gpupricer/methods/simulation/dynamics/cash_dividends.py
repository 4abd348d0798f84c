"""Cash dividends on top of any model's dynamics."""

from dataclasses import dataclass

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table, when
from gpupricer.methods.law import Law
from gpupricer.methods.simulation.path import Advance, Dynamics, ModelState, column_table

# The log return of a spot that a dividend took to 0: its exponential is 0, yet sums with it stay finite.
_WIPED_OUT = -1e6


@dataclass(frozen=True)
class WithDrops:
    dynamics: Dynamics
    is_drop: Table
    share_of_forward: Table

    @classmethod
    def of(cls, dynamics: Dynamics, law: Law) -> "WithDrops":
        return cls(dynamics, Table(law.cash.any(axis=1)), column_table(law.cash / law.forward))

    @property
    def factors(self) -> int:
        return self.dynamics.factors

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return self.dynamics.start(xp, zero)

    def deviation_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.dynamics.deviation_to_go(xp, state, node)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        def drop(log_return: Array) -> Array:
            left = xp.maximum(xp.exp(log_return) - self.share_of_forward[step], 0.0)
            return xp.maximum(xp.log(left), _WIPED_OUT)

        moved = self.dynamics.advance(xp, state, step, normals)
        return moved._replace(state=(when(self.is_drop[step], drop, moved.state[0]), *moved.state[1:]))
