"""Steps a model and a claim along the same paths: the one loop that every Monte Carlo kernel uses."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array
from gpupricer.errors import InputError
from gpupricer.fusion.control import loop, map_state, state_arrays
from gpupricer.fusion.kernel import Buffer, Paths
from gpupricer.market import Claim, Law, Market, Move, NoiseState, Point
from gpupricer.methods.monte_carlo import MonteCarlo
from gpupricer.methods.monte_carlo.draws import Bridge, Draws, PhiloxDraws, SobolDraws
from gpupricer.numerics.elementwise import stack_rows
from gpupricer.numerics.sobol import MAX_DIMENSIONS


class Scenario(NamedTuple):
    market: Market
    claim: Claim
    # Whether it exercises when the base scenario does. The rule is fitted to the base market, and near the
    # boundary a bump of vol or rate would swamp its margin. To first order the stopping time does not matter.
    follows_base: bool = False


@dataclass(frozen=True)
class Simulation:
    """Scenarios on shared draws: the base market first, then any bumped ones.

    Each scenario and its antithetic twin are *legs* of one sample, ordered by scenario and then by twin.
    """

    scenarios: tuple[Scenario, ...]
    seed: Array
    # None where there is just one, which then needs no loop and no spare normals.
    steps: Array | None
    antithetic: bool
    bridge: Bridge | None

    @classmethod
    def of(cls, scenario: Scenario, law: Law, settings: MonteCarlo) -> "Simulation":
        steps = len(law.times) - 1
        plain = cls(
            (scenario,), np.uint64(settings.seed), np.uint64(steps) if steps > 1 else None, settings.antithetic, None
        )
        if settings.sampler == "pseudo":
            return plain
        if steps * plain.factors > MAX_DIMENSIONS:
            raise InputError(
                f"sampler = 'sobol' has {MAX_DIMENSIONS:,} dimensions, and this needs {steps * plain.factors:,}: "
                "use fewer dates or steps, or set sampler to pseudo"
            )
        return replace(plain, bridge=Bridge.over(law.spans[1:]))

    @property
    def twins(self) -> int:
        return 2 if self.antithetic else 1

    @property
    def factors(self) -> int:
        market, claim, _ = self.scenarios[0]
        return market.noise.factors + claim.needs_normal

    @property
    def last_node(self) -> Array:
        return 1 if self.steps is None else self.steps

    def plain(self) -> "Simulation":
        """The base scenario alone, on independent pseudo-random paths."""
        return replace(self, scenarios=self.scenarios[:1], antithetic=False, bridge=None)


class Cursor(NamedTuple):
    draws: Any
    # Scenarios that differ only in spot or rate have one noise between them, which is stepped once.
    noises: tuple[NoiseState, ...]
    claims: tuple[Any, ...]


class Leg(NamedTuple):
    claim: Claim
    state: Any
    point: Point


class Walker:
    def __init__(
        self, paths: Paths, simulation: Simulation, stream: Array, sobol: Buffer | None = None, first_node: Array = 0
    ) -> None:
        self.xp, self._zero, self._simulation = paths.xp, paths.zero, simulation
        seed, factors = simulation.seed, simulation.factors
        self._draws: Draws = (
            SobolDraws(paths, seed, stream, factors, simulation.bridge, sobol)
            if simulation.bridge and sobol
            else PhiloxDraws(paths, seed, stream, factors, simulation.steps is None, first_node)
        )
        twins = range(simulation.twins)
        noises = {id(market.noise): market.noise for market, _, _ in simulation.scenarios}
        self._noises = [(noise, twin) for noise in noises.values() for twin in twins]
        self._legs = [
            (scenario, list(noises).index(id(scenario.market.noise)) * len(twins) + twin)
            for scenario in simulation.scenarios
            for twin in twins
        ]

    def _points(self, noises: tuple[NoiseState, ...], node: Array) -> list[Point]:
        return [Point(self.xp, scenario.market, noises[which], node) for scenario, which in self._legs]

    def legs(self, cursor: Cursor, node: Array) -> list[Leg]:
        matched = zip(self._legs, cursor.claims, self._points(cursor.noises, node), strict=True)
        return [Leg(scenario.claim, state, point) for (scenario, _), state, point in matched]

    @property
    def deciders(self) -> list[int]:
        """For each leg, the leg whose decision to exercise it takes."""
        twins = self._simulation.twins
        return [leg % twins if scenario.follows_base else leg for leg, (scenario, _) in enumerate(self._legs)]

    def start(self) -> Cursor:
        noises = tuple(noise.start(self.xp, self._zero) for noise, _ in self._noises)
        today = zip(self._legs, self._points(noises, 0), strict=True)
        claims = tuple(scenario.claim.start(self.xp, point) for (scenario, _), point in today)
        return Cursor(self._draws.start(), noises, claims)

    def advance(self, cursor: Cursor, from_node: Array, to_node: Array) -> Cursor:
        return loop(from_node, to_node, self._step, cursor)

    def _step(self, number: Array, cursor: Cursor) -> Cursor:
        xp, node, base = self.xp, number + 1, self._noises[0][0]
        draws, normals = self._draws.draw(cursor.draws, number)
        correlated, spare = base.correlate(xp, normals[: base.factors, :]), normals[-1, ...]
        by_twin = [(correlated, spare), *([(-correlated, -spare)] if self._simulation.antithetic else [])]
        moved = [
            noise.advance(xp, state, node, by_twin[twin][0])
            for (noise, twin), state in zip(self._noises, cursor.noises, strict=True)
        ]
        noises = tuple(state for state, _ in moved)
        claims = tuple(
            leg.claim.step(xp, leg.state, Move(leg.point, end, moved[which][1], by_twin[which % len(by_twin)][1]))
            for leg, end, (_, which) in zip(
                self.legs(cursor, number), self._points(noises, node), self._legs, strict=True
            )
        )
        return Cursor(draws, noises, claims)

    def pack(self, cursor: Cursor) -> Array:
        """All that a path needs to go on from here, shaped (width, paths). Draws can be made again."""
        return stack_rows(self.xp, state_arrays((cursor.noises, cursor.claims)))

    def unpack(self, packed: Array) -> Cursor:
        xp, template, used = self.xp, self.start(), 0

        def restore(like: Array) -> Array:
            nonlocal used
            first, used = used, used + math.prod(like.shape[:-1])
            return xp.astype(xp.reshape(packed[first:used, :], like.shape), like.dtype, copy=False)

        return Cursor(template.draws, *map_state(restore, (template.noises, template.claims)))
