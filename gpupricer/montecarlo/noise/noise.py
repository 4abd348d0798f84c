"""All that decides the normals of a job's paths."""

from dataclasses import dataclass, replace

import numpy as np

from gpupricer.arrays import Array
from gpupricer.errors import InputError
from gpupricer.fusion import Buffer, Paths
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.noise.arrivals import ArrivalDraws, Arrivals
from gpupricer.montecarlo.noise.draws import Bridge, Draws, PhiloxDraws, SobolDraws
from gpupricer.montecarlo.noise.merging import MergedDraws, Merging
from gpupricer.montecarlo.noise.shared_paths import PathTree, TreeDraws
from gpupricer.montecarlo.noise.tilt import Tilt, TiltedDraws
from gpupricer.numerics.sobol import MAX_DIMENSIONS
from gpupricer.settings import SCRAMBLES, MonteCarlo

# The groups of paths whose means give an error bar. With this many, a normal 95% interval covers 94.5% of the time.
GROUPS = 64
# Added to a seed for other paths. It is 2^64 over the golden ratio, so no few steps come near a seed that a user gives.
_SEED_STEP = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Noise:
    seed: Array
    # The normals in a step.
    factors: int
    # None where there is just one, which then needs no loop and no spare normals.
    steps: Array | None
    antithetic: bool
    # Sobol points are taken in the order of this Brownian bridge. None for pseudo-random paths.
    bridge: Bridge | None = None
    tilt: Tilt | None = None
    arrivals: Arrivals | None = None
    # Where the draws, with their bridge, tilt and arrivals, are those of a finer grid.
    merging: Merging | None = None
    # Where pseudo-random paths are those of other trades too.
    tree: PathTree | None = None

    @classmethod
    def of(cls, settings: MonteCarlo, timeline: Timeline, factors: int, ends_only: bool = False) -> "Noise":
        """`ends_only` says that no date but maturity matters, and that paths may have weights."""
        steps = len(timeline.times) - 1
        plain = cls(np.uint64(settings.seed), factors, np.uint64(steps) if steps > 1 else None, settings.antithetic)
        plain = replace(plain, arrivals=Arrivals.of(timeline)) if timeline.jumps else plain
        if settings.sampler == "pseudo":
            return plain
        if steps * factors > MAX_DIMENSIONS:
            raise InputError(
                f"sampler = 'sobol' has {MAX_DIMENSIONS:,} dimensions, and this needs {steps * factors:,}: "
                "use fewer dates or steps, or set sampler to pseudo"
            )
        return replace(plain, bridge=Bridge.over(timeline.spans[1:], is_widened=ends_only and factors == 1))

    @property
    def twins(self) -> int:
        return 2 if self.antithetic else 1

    @property
    def groups(self) -> int:
        """The independent groups into which its paths can be cut."""
        return SCRAMBLES if self.bridge else GROUPS

    @property
    def last_node(self) -> Array:
        return 1 if self.steps is None else self.steps

    @property
    def normals(self) -> int:
        """In one path."""
        return self.factors * int(self.merging.nodes[-1] if self.merging else self.last_node)

    def plain(self) -> "Noise":
        """Independent pseudo-random paths."""
        return replace(self, antithetic=False, bridge=None, tree=None)

    @property
    def is_weighed(self) -> bool:
        return bool(self.arrivals and self.arrivals.is_weighed)

    def weighed(self, timeline: Timeline) -> "Noise":
        """For markets whose jumps may be more or less frequent than the timeline's."""
        return replace(self, arrivals=Arrivals.of(timeline, is_weighed=True))

    def reseeded(self) -> "Noise":
        return replace(self, seed=np.uint64((int(self.seed) + _SEED_STEP) % 2**64), tree=None)

    def draws(self, paths: Paths, stream: Array, sobol: Buffer | None, first_node: Array) -> Draws:
        draws: Draws
        if self.bridge and sobol:
            draws = SobolDraws(paths, self.seed, stream, self.factors, self.bridge, sobol)
        elif self.tree:
            draws = TreeDraws(paths, self.seed, stream, self.factors, self.tree)
        else:
            draws = PhiloxDraws(paths, self.seed, stream, self.factors, self.steps is None, first_node)
        if self.tilt:
            draws = TiltedDraws(draws, self.tilt, paths, self.seed, stream)
        if self.arrivals:
            draws = ArrivalDraws(draws, self.arrivals, paths.xp)
        added = self.arrivals.own_rows if self.arrivals else range(0)
        return MergedDraws(draws, self.merging, paths, self.factors, added) if self.merging else draws
