"""Steps a model and a claim along the same paths: the one loop that every Monte Carlo kernel uses."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, stack_rows
from gpupricer.backends import host_paths
from gpupricer.errors import InputError
from gpupricer.fusion import Buffer, Paths, frozen, loop, map_state, state_arrays
from gpupricer.methods.law import Law
from gpupricer.montecarlo.noise.draws import PRICING, Bridge, Draws, PhiloxDraws, SobolDraws
from gpupricer.montecarlo.noise.merging import MergedDraws, Merging
from gpupricer.montecarlo.noise.shared_paths import PathTree, TreeDraws
from gpupricer.montecarlo.noise.tilt import Tilt, TiltedDraws
from gpupricer.montecarlo.path import Claim, ModelState, Move, PathMarket, Point
from gpupricer.numerics.sobol import MAX_DIMENSIONS
from gpupricer.settings import MonteCarlo


class Scenario(NamedTuple):
    market: PathMarket
    claim: Claim
    # Whether it exercises when the base scenario does. The rule is fitted to the base market, and near the
    # boundary a bump of vol or rate would swamp its margin. To first order the stopping time does not matter.
    follows_base: bool = False


@dataclass(frozen=True)
class PathGenerator:
    """Scenarios on shared draws: the base market first, then any bumped ones.

    Each scenario and its antithetic twin are *legs* of one sample, ordered by scenario and then by twin.
    """

    scenarios: tuple[Scenario, ...]
    seed: Array
    # None where there is just one, which then needs no loop and no spare normals.
    steps: Array | None
    antithetic: bool
    # Sobol points are taken in the order of this Brownian bridge. None for pseudo-random paths.
    bridge: Bridge | None = None
    tilt: Tilt | None = None
    # Where the draws, with their bridge and tilt, are those of a finer grid.
    merging: Merging | None = None
    # Where pseudo-random paths are those of other trades too.
    tree: PathTree | None = None

    @classmethod
    def of(cls, scenario: Scenario, law: Law, settings: MonteCarlo, ends_only: bool = False) -> "PathGenerator":
        """`ends_only` says that no date but maturity matters, and that paths may have weights."""
        steps = len(law.times) - 1
        plain = cls((scenario,), np.uint64(settings.seed), np.uint64(steps) if steps > 1 else None, settings.antithetic)
        if settings.sampler == "pseudo":
            return plain
        if steps * plain.factors > MAX_DIMENSIONS:
            raise InputError(
                f"sampler = 'sobol' has {MAX_DIMENSIONS:,} dimensions, and this needs {steps * plain.factors:,}: "
                "use fewer dates or steps, or set sampler to pseudo"
            )
        return replace(plain, bridge=Bridge.over(law.spans[1:], is_widened=ends_only and plain.factors == 1))

    @property
    def twins(self) -> int:
        return 2 if self.antithetic else 1

    @property
    def factors(self) -> int:
        market, claim, _ = self.scenarios[0]
        return market.dynamics.factors + claim.needs_normal

    @property
    def last_node(self) -> Array:
        return 1 if self.steps is None else self.steps

    def plain(self) -> "PathGenerator":
        """The base scenario alone, on independent pseudo-random paths."""
        return replace(self, scenarios=self.scenarios[:1], antithetic=False, bridge=None, tree=None)


class PathState(NamedTuple):
    """Where some paths have got to: the state of their draws, of their markets and of their claims."""

    draws: Any
    # Scenarios that differ only in spot or rate have one model state between them, which is stepped once.
    models: tuple[ModelState, ...]
    claims: tuple[Any, ...]


class Leg(NamedTuple):
    """One scenario on one of the antithetic twins, at one node."""

    claim: Claim
    state: Any
    point: Point


class Walker:
    """Steps every leg of some paths. It holds no state of theirs, which is passed in and out as a `PathState`."""

    def __init__(
        self, paths: Paths, generator: PathGenerator, stream: Array, sobol: Buffer | None = None, first_node: Array = 0
    ) -> None:
        self.xp, self._zero, self._generator = paths.xp, paths.zero, generator
        seed, factors = generator.seed, generator.factors
        self._draws: Draws
        if generator.bridge and sobol:
            self._draws = SobolDraws(paths, seed, stream, factors, generator.bridge, sobol)
        elif generator.tree:
            self._draws = TreeDraws(paths, seed, stream, factors, generator.tree)
        else:
            self._draws = PhiloxDraws(paths, seed, stream, factors, generator.steps is None, first_node)
        if generator.tilt:
            self._draws = TiltedDraws(self._draws, generator.tilt, paths, seed, stream)
        if generator.merging:
            self._draws = MergedDraws(self._draws, generator.merging, paths, factors)
        twins = range(generator.twins)
        # Scenarios that hold the very same dynamics and mixing share their steps.
        keys = [(id(market.dynamics), id(market.mixing)) for market, _, _ in generator.scenarios]
        distinct = {key: scenario.market for key, scenario in zip(keys, generator.scenarios, strict=True)}
        self._markets = [(market, twin) for market in distinct.values() for twin in twins]
        self._legs = [
            (scenario, list(distinct).index(key) * len(twins) + twin)
            for key, scenario in zip(keys, generator.scenarios, strict=True)
            for twin in twins
        ]

    def _points(self, models: tuple[ModelState, ...], node: Array) -> list[Point]:
        return [Point(self.xp, scenario.market, models[which], node) for scenario, which in self._legs]

    def legs(self, path: PathState, node: Array) -> list[Leg]:
        matched = zip(self._legs, path.claims, self._points(path.models, node), strict=True)
        return [Leg(scenario.claim, state, point) for (scenario, _), state, point in matched]

    @property
    def deciders(self) -> list[int]:
        """For each leg, the leg whose decision to exercise it takes."""
        twins = self._generator.twins
        return [leg % twins if scenario.follows_base else leg for leg, (scenario, _) in enumerate(self._legs)]

    def start(self) -> PathState:
        models = tuple(market.dynamics.start(self.xp, self._zero) for market, _ in self._markets)
        today = zip(self._legs, self._points(models, 0), strict=True)
        claims = tuple(scenario.claim.start(self.xp, point) for (scenario, _), point in today)
        return PathState(self._draws.start(), models, claims)

    def advance(self, path: PathState, from_node: Array, to_node: Array) -> PathState:
        return loop(from_node, to_node, self._step, path)

    def _step(self, number: Array, path: PathState) -> PathState:
        xp, node, factors = self.xp, number + 1, self._markets[0][0].dynamics.factors
        draws, normals = self._draws.draw(path.draws, number)
        normals, assets = frozen(xp, normals), path.models[0][0].shape[0]
        mixings = {id(market.mixing): market.mixing for market, _ in self._markets}
        correlated = {key: each.correlate(xp, node, normals[:factors, :], assets) for key, each in mixings.items()}

        def of_twin(twin: int, drawn: Array) -> Array:
            return -drawn if twin else drawn

        moved = [
            market.dynamics.advance(xp, state, node, of_twin(twin, correlated[id(market.mixing)]))
            for (market, twin), state in zip(self._markets, path.models, strict=True)
        ]
        models, spare = tuple(each.state for each in moved), normals[-1, ...]
        matched = zip(self.legs(path, number), self._points(models, node), self._legs, strict=True)
        claims = tuple(
            leg.claim.step(xp, leg.state, Move(leg.point, end, *moved[at][1:], of_twin(self._markets[at][1], spare)))
            for leg, end, (_, at) in matched
        )
        return PathState(draws, models, claims)

    def weight(self, end: PathState) -> Array | None:
        """What all the legs of a finished path count for, if not 1."""
        weight = self._draws.weight(end.draws)
        return None if weight is None else frozen(self.xp, weight)

    def pack(self, path: PathState) -> Array:
        """All that a path needs to go on from here, shaped (width, paths). Draws can be made again."""
        return stack_rows(self.xp, state_arrays((path.models, path.claims)))

    def unpack(self, packed: Array) -> PathState:
        xp, template, used = self.xp, self.start(), 0

        def restore(like: Array) -> Array:
            nonlocal used
            first, used = used, used + math.prod(like.shape[:-1])
            return xp.astype(xp.reshape(packed[first:used, :], like.shape), like.dtype, copy=False)

        return PathState(template.draws, *map_state(restore, (template.models, template.claims)))


def host_walker(generator: PathGenerator) -> Walker:
    """One path of the base scenario on the host, from which to learn shapes and today's values."""
    return Walker(host_paths(1), generator.plain(), PRICING)
