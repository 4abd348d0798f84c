"""Cash dividends on top of any model's dynamics."""

from dataclasses import dataclass
from functools import partial

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Table, when
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Advance, Dynamics, Layer, ModelState, column_table

# The log return of a spot that a dividend took to 0: its exponential is 0, yet sums with it stay finite.
_WIPED_OUT = -1e6
# Up to this many assets each have a branch of their own, so that one's dividend costs the others nothing.
_FEW_ASSETS = 5


@dataclass(frozen=True)
class WithDrops(Layer):
    # One for each asset or, where they are many, one for all.
    is_drop: tuple[Table, ...]
    share_of_forward: Table

    @classmethod
    def of(cls, dynamics: Dynamics, timeline: Timeline) -> "WithDrops":
        flags = timeline.cash.T > 0 if timeline.assets <= _FEW_ASSETS else [timeline.cash.any(axis=1)]
        return cls(dynamics, tuple(map(Table, flags)), column_table(timeline.cash / timeline.forward))

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        def drop(assets: slice, log_return: Array) -> Array:
            left = xp.maximum(xp.exp(log_return) - self.share_of_forward[step][assets, :], 0.0)
            return xp.maximum(xp.log(left), _WIPED_OUT)

        moved = self.dynamics.advance(xp, state, step, normals)
        size = moved.state[0].shape[0] // len(self.is_drop)
        parts = (slice(number * size, (number + 1) * size) for number in range(len(self.is_drop)))
        dropped = [
            when(is_drop[step], partial(drop, assets), moved.state[0][assets, :])
            for assets, is_drop in zip(parts, self.is_drop, strict=True)
        ]
        return moved._replace(state=(xp.concat(dropped), *moved.state[1:]))
