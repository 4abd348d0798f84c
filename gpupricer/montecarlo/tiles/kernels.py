"""The path code of a tile, in the order in which it runs. Each buffer has a column for each path.

A job is told its rows of the buffers by number, so that one launch serves any number of assets, markets or trades.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpupricer.arrays import Array, total
from gpupricer.fusion import Buffer, Paths, Table, frozen, loop, watched
from gpupricer.montecarlo.estimator import features_along, residuals_along
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.noise.draws import Draws
from gpupricer.montecarlo.noise.mixing import Mixing
from gpupricer.montecarlo.noise.shared_paths import PathTree, TreeDraws
from gpupricer.montecarlo.path import Advance, Dynamics, ModelState
from gpupricer.montecarlo.walk import PathState, Walker


class Factor(NamedTuple):
    """An independent Brownian motion, which takes a row for each node."""

    seed: Array
    tree: PathTree
    first_row: Array
    steps: Array


def draw_factors(paths: Paths, factor: Factor, stream: Array, offset: Array, motions: Buffer) -> None:
    """`offset` is the number of the tile's first path."""
    draws = TreeDraws(replace(paths, index=paths.index + offset), factor.seed, stream, 1, factor.tree)

    def step(number: Array, before: Array) -> Array:
        motions.store(factor.first_row + number + 1, after := draws.draw(before, number)[0])
        return after

    loop(0, factor.steps, step, draws.start())


class Sums(NamedTuple):
    """Weighted sums of some rows of a buffer. A sum's terms are listed together, and end where `ends` says."""

    size: Array
    ends: Table
    sources: Table
    weights: Table
    targets: Table
    # Each sum is also taken for the rows that follow, up to this many in all.
    length: Array


def add_rows(paths: Paths, sums: Sums, source: Buffer, target: Buffer) -> None:
    def of_sum(number: Array, _: None) -> None:
        def of_row(row: Array, _: None) -> None:
            def term(at: Array) -> Array:
                return sums.weights[at] * source.gather(sums.sources[at] + row, paths.index)

            first, stop = sums.ends[number], sums.ends[number + 1]
            target.store(sums.targets[number] + row, loop(first + 1, stop, lambda at, own: own + term(at), term(first)))

        loop(0, sums.length, of_row, None)

    loop(0, sums.size, of_sum, None)


class Increments(NamedTuple):
    """The normals of a grid's steps, from some Brownian motions that have been stored on a finer one."""

    first_rows: tuple[Array, ...]
    # For each node: its row within a motion, and 1 / sqrt(its step's span).
    rows: Table
    scale: Table

    def of_row(self, paths: Paths, motions: Buffer, first_row: Array, number: Array) -> Array:
        start, end = (motions.gather(first_row + self.rows[node], paths.index) for node in (number, number + 1))
        return (end - start) * self.scale[number + 1]

    def normals(self, paths: Paths, motions: Buffer, number: Array) -> Array:
        return paths.xp.concat([self.of_row(paths, motions, first, number) for first in self.first_rows])


class Asset(NamedTuple):
    """One asset in one market."""

    dynamics: tuple[Dynamics]
    twins: int
    steps: Array
    increments: Increments
    # Where each node's log returns go, which is the row of the next date that a trade reads.
    rows: Table


def _along(paths: Paths, asset: Asset, normals_of: Callable[[Array], Array], observe: Callable[..., Any]) -> Any:
    """Steps an asset. `observe` takes a node, its log return for each twin, and what it last returned, at first 0."""
    xp, [dynamics] = paths.xp, asset.dynamics

    def step(number: Array, carried: tuple[list[ModelState], Any]) -> tuple[list[ModelState], Any]:
        normals = normals_of(number)
        each = enumerate(carried[0])
        states = [dynamics.advance(xp, state, number + 1, -normals if twin else normals).state for twin, state in each]
        return states, observe(number + 1, xp.concat([state[0] for state in states]), carried[1])

    return loop(0, asset.steps, step, ([dynamics.start(xp, paths.zero)] * asset.twins, paths.zero))[1]


def store_spots(paths: Paths, asset: Asset, motions: Buffer, spots: Buffer) -> None:
    def store(node: Array, log_returns: Array, zero: Array) -> Array:
        spots.store(asset.rows[node], log_returns)
        return zero

    _along(paths, asset, lambda number: frozen(paths.xp, asset.increments.normals(paths, motions, number)), store)


class Reader(NamedTuple):
    """A payoff in one market, on a grid of its own dates."""

    job: Job
    # For each asset, each node's row of the spots.
    rows: tuple[Table, ...]
    # Only controls need the normals.
    increments: Increments | None
    # Its rows of the adjoints start here, and go by node and then by asset.
    first_adjoint: Array


class _StoredDraws(Draws):
    def __init__(self, paths: Paths, reader: Reader, motions: Buffer) -> None:
        self._paths, self._reader, self._motions = paths, reader, motions

    def start(self) -> tuple[()]:
        return ()

    def draw(self, state: Any, number: Array) -> tuple[Any, Array]:
        paths, increments = self._paths, self._reader.increments
        if increments is None:
            return state, paths.xp.stack([paths.zero] * len(self._reader.rows))
        return state, increments.normals(paths, self._motions, number)


class _TileWalker(Walker):
    """The log returns come from the tile. Any companion is stepped as usual, on the assets' own Brownian motions."""

    def __init__(self, paths: Paths, reader: Reader, motions: Buffer, spots: Buffer, adjoints: Buffer | None) -> None:
        super().__init__(paths, replace(reader.job, mixings=(Mixing(None, None, False),)), 0)
        self._draws = _StoredDraws(paths, reader, motions)
        self._index, self._reader, self._spots, self._adjoints = paths.index, reader, spots, adjoints

    def _moved(self, path: PathState, node: Array, normals: Array) -> Sequence[Advance]:
        xp, reader = self.xp, self._reader
        read = [self._spots.gather(rows[node], self._index) for rows in reader.rows]
        if self._adjoints:
            first = reader.first_adjoint + node * len(read)
            read = [watched(xp, own, self._adjoints, first + asset) for asset, own in enumerate(read)]
        return [
            moved._replace(state=(xp.stack([own[twin, :] for own in read]), *moved.state[1:]))
            for twin, moved in enumerate(super()._moved(path, node, normals))
        ]


def sample(paths: Paths, reader: Reader, stream: Array, fit: Buffer, motions: Buffer, spots: Buffer) -> Array:
    return features_along(_TileWalker(paths, reader, motions, spots, None), stream, fit)


def residuals(
    paths: Paths, reader: Reader, fit: Buffer, motions: Buffer, spots: Buffer, adjoints: Buffer | None = None
) -> Array:
    return residuals_along(_TileWalker(paths, reader, motions, spots, adjoints), fit)


class Sweep(NamedTuple):
    """An asset, as the reverse sweep takes it. Its derivative to `leaning` gives those to the correlations."""

    asset: Asset
    # For each node, its row of the book's derivatives to the log returns.
    rows: Table
    # How many assets the book has, the first row of each one's motion, and how much of that is added to this one's: 0.
    others: Array
    first_rows: Table
    leaning: Table

    @property
    def dynamics(self) -> tuple[Dynamics]:
        return self.asset.dynamics


def weighted_returns(paths: Paths, sweep: Sweep, motions: Buffer, totals: Buffer) -> Array:
    """Has the same derivatives to the model's numbers as the whole book has."""
    xp, asset = paths.xp, sweep.asset

    def normals_of(number: Array) -> Array:
        def lean(other: Array, own: Array) -> Array:
            drawn = asset.increments.of_row(paths, motions, sweep.first_rows[other], number)
            return own + sweep.leaning[other] * frozen(xp, drawn)

        normals = frozen(xp, asset.increments.normals(paths, motions, number))
        return xp.concat([loop(0, sweep.others, lean, normals[:1, :]), normals[1:, :]])

    def add(node: Array, log_returns: Array, so_far: Array) -> Array:
        weights = totals.gather(sweep.rows[node], paths.index)
        return so_far + total(weights[twin, :] * log_returns[twin, :] for twin in range(asset.twins))

    return _along(paths, asset, normals_of, add)[None, :]
