"""Lays out a tile for some payoffs: which assets to step in which markets, and where each number is kept."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.fusion import Table
from gpupricer.methods.base import entry_for
from gpupricer.methods.timeline import Timeline, changes, first_nodes, last_nodes, market_grid
from gpupricer.models import Market
from gpupricer.montecarlo.companion import AccompaniedDynamics
from gpupricer.montecarlo.dynamics.table import DYNAMICS, DynamicsRecipe
from gpupricer.montecarlo.job import Job, PathMarket
from gpupricer.montecarlo.noise.shared_paths import Projection, distinct_dates, path_tree, to_normals
from gpupricer.montecarlo.path import Dynamics
from gpupricer.montecarlo.tiles import kernels
from gpupricer.montecarlo.tiles.tile import Call, taking

# A Brownian motion, as the number and the weight of each of the book's independent factors that is in it.
Motion: TypeAlias = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class AssetMarket:
    """One asset's paths in one market. Those that are equal are stepped once."""

    market: Market[Any] = field(compare=False)
    terms: Hashable
    # That of the spot, and those of any other variables.
    motions: tuple[Motion, ...]
    grid: bytes
    # For theta: the years that have passed, and the time by which the steps must have lost them.
    start: float = 0.0
    horizon: float = 0.0

    @property
    def recipe(self) -> DynamicsRecipe:
        recipe = entry_for(DYNAMICS, self.market.model)
        assert recipe
        return recipe

    def in_market(self, market: Market[Any], start: float = 0.0, horizon: float = 0.0) -> "AssetMarket":
        terms = terms_of(market)
        # A bumped model is fitted from where the first one ended, and so is not quite that model alone.
        own = self if terms == self.terms else replace(self, market=market, terms=(self.terms, terms))
        return replace(own, start=start, horizon=horizon) if start else own

    def timeline(self, is_fine: bool = False) -> Timeline:
        """The fine one has each step cut in two."""
        times = np.frombuffer(self.grid)
        times = (
            market_grid(self.market, np.append(times, (times[1:] + times[:-1]) / 2), times[-1]) if is_fine else times
        )
        return Timeline.of(self.market, times, self.start, shortened=max(int(first_nodes(times, self.horizon)), 1))

    def dynamics(self, timeline: Timeline) -> Dynamics:
        return PathMarket.of(self.recipe.build(self.market, timeline), timeline, self.market.has_random_vol).dynamics


def terms_of(market: Market[Any]) -> Hashable:
    return type(market), *vars(market.model).values()


class Leg(NamedTuple):
    """A trade's payoff in one market. Its job is on the grid of its own dates."""

    job: Job
    times: HostArray
    assets: tuple[AssetMarket, ...]


class Steps:
    """Remembers each asset's timeline and dynamics, from one run of a tile to the next."""

    def __init__(self) -> None:
        self.timeline = cache(AssetMarket.timeline)
        self.dynamics = cache(lambda asset, is_fine: asset.dynamics(self.timeline(asset, is_fine)))


class Layout:
    def __init__(self, legs: Sequence[Leg], steps: Steps, dates: tuple[float, ...], is_fine: bool) -> None:
        """`dates` are those over which the tree of Brownian paths is laid."""
        self._steps, self._is_fine, self.noise = steps, is_fine, legs[0].job.noise
        self._nodes: dict[tuple[AssetMarket, bytes], NDArray[np.intp]] = {}
        wanted = defaultdict(list)
        for asset, times in dict.fromkeys((asset, leg.times.tobytes()) for leg in legs for asset in leg.assets):
            nodes = self._nodes[asset, times] = _nodes_in(self.timeline(asset).times, np.frombuffer(times))
            wanted[asset].append(nodes[1:])
        # For each asset, the nodes that some payoff reads, and the first of their rows.
        self.read = {asset: np.unique(np.concatenate(nodes)) for asset, nodes in wanted.items()}
        *firsts, spots = np.cumsum([0, *map(len, self.read.values())]).tolist()
        self.first_spots: dict[AssetMarket, int] = dict(zip(self.read, firsts, strict=True))

        grids = {asset.grid: self.timeline(asset).times for asset in self.read}
        self._times = np.array([0.0, *distinct_dates(np.concatenate([*grids.values()]))])
        self._tree = path_tree(dates, self._times, 1)
        used = dict.fromkeys(motion for asset in self.read for motion in asset.motions)
        factors = dict.fromkeys(((factor, 1.0),) for motion in used for factor, _ in motion)
        self.first_rows = {motion: np.uint64(at * len(self._times)) for at, motion in enumerate(factors | used)}
        self._factors, self._mixed = list(factors), [motion for motion in used if motion not in factors]
        self.shapes = {"motions": (len(self.first_rows) * len(self._times), 1), "spots": (spots, self.noise.twins)}
        self._spot_rows, self._increments = cache(self._spot_rows_of), cache(self._increments_of)

    def timeline(self, asset: AssetMarket) -> Timeline:
        return self._steps.timeline(asset, self._is_fine)

    def stages(self) -> list[list[Call]]:
        """Those that fill the tile with spots."""
        return [
            [
                Call(kernels.draw_factors, self._factor(each), taking("stream", "offset", "motions"))
                for each in self._factors
            ],
            [
                Call(kernels.add_rows, self._mix(each), taking(source="motions", target="motions"))
                for each in self._mixed
            ],
            [Call(kernels.store_spots, self.asset(each), taking("motions", "spots")) for each in self.read],
        ]

    def _factor(self, motion: Motion) -> kernels.Factor:
        assert self._tree
        tree = replace(self._tree, projection=Projection(None, None, (np.uint64(motion[0][0]),)))
        return kernels.Factor(self.noise.seed, tree, self.first_rows[motion], np.uint64(len(self._times) - 1))

    def _mix(self, motion: Motion) -> kernels.Sums:
        sources = np.array([self.first_rows[(factor, 1.0),] for factor, _ in motion])
        tables = np.array([0, len(motion)]), sources, np.array(motion)[:, 1], np.array([self.first_rows[motion]])
        return kernels.Sums(np.uint64(1), *map(Table, tables), np.uint64(len(self._times)))  # type: ignore[call-arg]

    def _increments_of(self, motions: tuple[Motion, ...], grid: bytes) -> kernels.Increments:
        times = np.frombuffer(grid)
        firsts = tuple(self.first_rows[motion] for motion in motions)
        return kernels.Increments(firsts, Table(last_nodes(self._times, times)), to_normals(times))

    def asset(self, asset: AssetMarket) -> kernels.Asset:
        times, read = self.timeline(asset).times, self.read[asset]
        rows = Table(self.first_spots[asset] + read.searchsorted(np.arange(read[-1] + 1)))
        dynamics, increments = (
            self._steps.dynamics(asset, self._is_fine),
            self._increments(asset.motions, times.tobytes()),
        )
        return kernels.Asset((dynamics,), self.noise.twins, np.uint64(read[-1]), increments, rows)

    def _spot_rows_of(self, asset: AssetMarket, times: bytes) -> Table:
        return Table(self.first_spots[asset] + self.read[asset].searchsorted(self._nodes[asset, times]))

    def reader(self, leg: Leg, first_adjoint: int = 0) -> kernels.Reader:
        times, has_companion = leg.times.tobytes(), isinstance(leg.job.dynamics[0], AccompaniedDynamics)
        increments = self._increments(tuple(each.motions[0] for each in leg.assets), times) if has_companion else None
        rows = tuple(self._spot_rows(asset, times) for asset in leg.assets)
        return kernels.Reader(leg.job, rows, increments, np.uint64(first_adjoint))


def _nodes_in(grid: HostArray, times: HostArray) -> NDArray[np.intp]:
    """A time that a trade has twice is before a dividend's drop, and then after it."""
    return np.where(np.append(changes(times)[1:] == 0, False), first_nodes(grid, times), last_nodes(grid, times))
