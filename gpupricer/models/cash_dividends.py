"""Cash dividends on top of any model's noise."""

from dataclasses import dataclass

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.control import when
from gpupricer.fusion.program import Table
from gpupricer.market import Law, Noise, NoiseState, column_table

# The log return of a spot that a dividend took to 0: its exponential is 0, yet sums with it stay finite.
_WIPED_OUT = -1e6


@dataclass(frozen=True)
class WithDrops:
    noise: Noise
    is_drop: Table
    share_of_forward: Table

    @classmethod
    def of(cls, noise: Noise, law: Law) -> "WithDrops":
        return cls(noise, Table(law.cash.any(axis=1)), column_table(law.cash / law.forward))

    @property
    def factors(self) -> int:
        return self.noise.factors

    def start(self, xp: Namespace, zero: Array) -> NoiseState:
        return self.noise.start(xp, zero)

    def correlate(self, xp: Namespace, normals: Array) -> Array:
        return self.noise.correlate(xp, normals)

    def deviation_to_go(self, xp: Namespace, state: NoiseState, node: Array) -> Array:
        return self.noise.deviation_to_go(xp, state, node)

    def advance(self, xp: Namespace, state: NoiseState, step: Array, normals: Array) -> tuple[NoiseState, Array]:
        def drop(log_return: Array) -> Array:
            left = xp.maximum(xp.exp(log_return) - self.share_of_forward[step], 0.0)
            return xp.maximum(xp.log(left), _WIPED_OUT)

        (log_return, *others), variance = self.noise.advance(xp, state, step, normals)
        return (when(self.is_drop[step], drop, log_return), *others), variance
