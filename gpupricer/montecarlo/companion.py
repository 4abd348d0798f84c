"""Controls for a model that has no formulas: the product's own, in a lognormal market on the same normals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.montecarlo.dynamics.lognormal import Lognormal
from gpupricer.montecarlo.path import MAX_CONTROLS, Advance, Claim, Layer, ModelState, Move, Point


@dataclass(frozen=True)
class AccompaniedDynamics(Layer):
    """The companion's log returns come last in the state."""

    companion: Lognormal

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return *self.dynamics.start(xp, zero), *self.companion.start(xp, zero)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        moved, of_spots = self.dynamics.advance(xp, state[:-1], step, normals), normals[: self.companion.factors, :]
        return moved._replace(state=moved.state + self.companion.advance(xp, state[-1:], step, of_spots).state)

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.dynamics.total_vol_to_go(xp, state[:-1], node)


@dataclass(frozen=True)
class AccompaniedClaim(Claim):
    own: Claim
    # The product's claim under the lognormal dynamics, and its value there if that is known.
    companion: Claim
    price: float | None

    @property
    def needs_normal(self) -> bool:
        return self.own.needs_normal

    def _cast(self, point: Point) -> Point:
        return Point(point.xp, _lognormal(point), point.curves, point.state[-1:], point.node)

    def start(self, xp: Namespace, today: Point) -> tuple[Any, Any]:
        return self.own.start(xp, today), self.companion.start(xp, self._cast(today))

    def step(self, xp: Namespace, state: tuple[Any, Any], move: Move) -> tuple[Any, Any]:
        variance = _lognormal(move.end).variance[move.end.node]
        cast = Move(self._cast(move.start), self._cast(move.end), variance, None, move.normal)
        return self.own.step(xp, state[0], move), self.companion.step(xp, state[1], cast)

    def value(self, xp: Namespace, state: tuple[Any, Any], end: Point) -> Array:
        return self.own.value(xp, state[0], end)

    def controls(self, xp: Namespace, state: tuple[Any, Any], end: Point) -> Sequence[Array]:
        cast = self._cast(end)
        whole = [] if self.price is None else [self.companion.value(xp, state[1], cast) - self.price]
        controls = [*whole, *self.own.controls(xp, state[0], end), *self.companion.controls(xp, state[1], cast)]
        return controls[:MAX_CONTROLS]


def _lognormal(point: Point) -> Lognormal:
    assert isinstance(point.dynamics, AccompaniedDynamics)
    return point.dynamics.companion
