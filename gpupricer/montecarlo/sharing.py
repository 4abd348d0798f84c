"""Puts a book's simulated trades on the same Brownian paths, where their assets share a market."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.methods.base import SharedPaths, Trade
from gpupricer.methods.timeline import market_grid
from gpupricer.montecarlo.importance import WIDE
from gpupricer.montecarlo.noise.shared_paths import distinct_dates
from gpupricer.montecarlo.plan import equal_steps
from gpupricer.montecarlo.tiles.grids import suits_tile, tile_grids
from gpupricer.numerics import correlation_factor
from gpupricer.products import event_dates
from gpupricer.result import Result

Names: TypeAlias = tuple[str, ...]

# Off a tile, a trade draws up to a normal for every asset of its market. Past this many, that would more than double
# the time of a lognormal book, so it shares paths only with the trades on the same assets.
_MOST_ASSETS = 8
# A correlation matrix is filled in by up to so many rounds, each of which lifts its eigenvalues to the second figure.
_ROUNDS, _LIFTED = 200, 0.02


def shared_paths(trades: Sequence[Trade], underlyings: Sequence[Names]) -> list[SharedPaths]:
    """For live trades by Monte Carlo. `underlyings` has each one's distinct names for its assets."""
    found = dict[int, SharedPaths]()

    def share(positions: Sequence[int], grids: dict[str, tuple[float, ...]]) -> None:
        own = _sharing([trades[at] for at in positions], [underlyings[at] for at in positions], grids)
        found.update(zip(positions, own, strict=True))

    for market in _markets(trades, underlyings):
        tiled = [at for at in market if suits_tile(trades[at])]
        grids = tile_grids([trades[at] for at in tiled], [underlyings[at] for at in tiled])
        is_small = len({name for at in market for name in underlyings[at]}) <= _MOST_ASSETS
        if together := market if is_small else tiled if grids else []:
            share(together, grids)
        apart = [at for at in market if at not in found]
        for alike in positions_by(underlyings[at] for at in apart):
            share([apart[at] for at in alike], {})
    return [found[position] for position in range(len(trades))]


def _markets(trades: Sequence[Trade], underlyings: Sequence[Names]) -> Iterator[list[int]]:
    """The trades with one seed whose assets are linked by baskets. Sobol's points cannot be split by asset."""
    leaders: dict[object, object] = {}

    def leader(key: object) -> object:
        while leaders.setdefault(key, key) != key:
            leaders[key] = leaders[leaders[key]]
            key = leaders[key]
        return key

    keys = [
        [(trade.method.seed, part) for part in (names if trade.method.sampler == "pseudo" else [names])]
        for trade, names in zip(trades, underlyings, strict=True)
    ]
    for first, *others in keys:
        leaders |= {leader(other): leader(first) for other in others}
    return iter(positions_by(leader(own[0]) for own in keys))


def _sharing(
    trades: Sequence[Trade], underlyings: Sequence[Names], grids: dict[str, tuple[float, ...]]
) -> Iterator[SharedPaths]:
    own = [market_grid(trade.market, event_dates(trade.product), trade.product.maturity) for trade in trades]
    dates, is_mixed = distinct_dates(np.concatenate([*own, *grids.values()])), len(set(underlyings)) > 1
    if len(dates) == 1 and max(map(len, own)) == 2 and not is_mixed:
        dates = () if all(equal_steps(each, each.market) == 1 for each in trades) else dates
    names = tuple(sorted(set().union(*underlyings))) if is_mixed else underlyings[0]
    key, numbers = (trades[0].method.seed, ascii(names)), {name: number for number, name in enumerate(names)}
    seed = int.from_bytes(hashlib.blake2b(ascii(key).encode(), digest_size=8).digest())
    places = [tuple(numbers[name] for name in each) for each in underlyings]
    root = correlation_factor(_correlation(trades, places, len(names))) if is_mixed else None
    packed = {name: np.array(grid).tobytes() for name, grid in grids.items()}
    for trade, assets, named in zip(trades, places, underlyings, strict=True):
        loadings = () if root is None else tuple(map(tuple, root[list(assets)].tolist()))
        on_tile = tuple(packed[name] for name in named) if grids and suits_tile(trade) else ()
        yield SharedPaths(seed, dates, assets, loadings, on_tile)


def _correlation(trades: Sequence[Trade], places: Sequence[Sequence[int]], size: int) -> HostArray:
    """That of all the assets, filled in for the pairs that no trade has. It only decides how well noise nets."""
    known = np.where(np.eye(size), 1.0, np.nan)
    for trade, own in zip(trades[::-1], places[::-1], strict=True):
        known[np.ix_(own, own)] = trade.market.correlation
    is_gap = np.isnan(known)
    matrix = np.where(is_gap, np.nanmean(known[~np.eye(size, dtype=bool)]).clip(0.0), known)
    for _ in range(_ROUNDS if is_gap.any() else 0):
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > _LIFTED / 2:
            break
        matrix = np.where(is_gap, (vectors * np.maximum(values, _LIFTED)) @ vectors.T, known)
    return np.asarray(matrix)


def for_scenarios(shared: SharedPaths, base: Result) -> SharedPaths:
    """Where the base price is not rare, a scenario's that is adds next to nothing to the error of the change."""
    std_dev = (base.stderr or 0.0) * math.sqrt((base.paths or 0) * (base.variance_reduction or 0.0))
    return shared._replace(minds_rarity=std_dev > WIDE * abs(base.price or 0.0), is_scenario=True)
