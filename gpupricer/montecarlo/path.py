"""Where a model and a product meet along a path, without either naming the other.

The model's `Dynamics` moves the market from one `Point` to the next, and the product's `Claim` watches each `Move`.
Both are made on the host from a `Timeline`, and hold only constants, so they can be a kernel's job.
Step k leads from node k - 1 to node k. Arrays are shaped (paths,) or (assets, paths).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpupricer.arrays import Array, HostArray, Namespace, rows
from gpupricer.fusion import Table
from gpupricer.numerics import TINY, monomials

# Each control adds a row to the Gram matrix, whose cost grows as the square of its size.
MAX_CONTROLS = 6


def column_table(per_asset: HostArray) -> Table:
    """A table whose rows broadcast against arrays shaped (assets, paths)."""
    return Table(per_asset[..., None])


# The log returns, and then any other variables of the model, each shaped (assets, paths).
ModelState: TypeAlias = tuple[Array, ...]


class StepError(NamedTuple):
    """How the bias of a time grid falls with its steps."""

    order: float
    # Extrapolating at that order may be wrong by this share of what it adds.
    relative_error: float


class NeedBumps(NamedTuple):
    """The Greeks and fields that must come from bumps, as a path's own derivative would mislead."""

    names: Sequence[str] = ()
    warning: str | None = None


class Jumped(NamedTuple):
    """A step's jumps."""

    # What they add to the log returns, and the part of that which comes at the step's start.
    size: Array
    at_start: Array
    # How many they are, how many the market expects in a year, and the step's length.
    count: Array
    intensity: Array
    years: Array


class Advance(NamedTuple):
    """A step of the model."""

    state: ModelState
    # That of the log returns over the step.
    variance: Array
    # What that gains for each unit by which the log return is higher all through the step, if anything.
    slope: Array | None = None
    jumped: Jumped | None = None


class Dynamics(Protocol):
    """The random part of a model: a frozen dataclass of constants (see fusion/jobs.py)."""

    @property
    def factors(self) -> int:
        """The independent normals that a step takes.

        The first of them, one for each asset, reach it correlated, and must be those of the spots' Brownian motions.
        """

    def start(self, xp: Namespace, zero: Array) -> ModelState: ...

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance: ...

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        """The root of the variance expected from here to maturity, never quite 0."""


@dataclass(frozen=True)
class Layer:
    """Dynamics that add something to others."""

    dynamics: Dynamics

    @property
    def factors(self) -> int:
        return self.dynamics.factors

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return self.dynamics.start(xp, zero)

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.dynamics.total_vol_to_go(xp, state, node)


def innermost(dynamics: Any) -> Any:
    """A model's own step, under any layers."""
    return innermost(dynamics.dynamics) if isinstance(dynamics, Layer) else dynamics


class Curves(NamedTuple):
    """The certain part of a market."""

    forward: Table
    discount: Table


@dataclass
class Point:
    """The market at one node of each path. Only what is asked for is computed."""

    xp: Namespace
    dynamics: Dynamics
    curves: Curves
    state: ModelState
    node: Array
    # The chance of the path's jumps so far in this market, over that as they were drawn. None stands for 1.
    likelihood: Array | None = None

    def moved(self, change: Array) -> "Point":
        """With this added to the log returns."""
        return replace(self, state=(self.log_return + change, *self.state[1:]))

    @property
    def log_return(self) -> Array:
        return self.state[0]

    @cached_property
    def growth(self) -> Array:
        """The spots over their forwards."""
        return self.xp.exp(self.log_return)

    @property
    def forward(self) -> Array:
        return self.curves.forward[self.node]

    @cached_property
    def spots(self) -> Array:
        return self.forward * self.growth

    @property
    def discount(self) -> Array:
        return self.curves.discount[self.node]

    @property
    def total_vol_to_go(self) -> Array:
        return self.dynamics.total_vol_to_go(self.xp, self.state, self.node)

    @property
    def hidden(self) -> Sequence[Array]:
        """The model's variables other than the spots, which an exercise rule should see."""
        return [row for variables in self.state[1:] for row in rows(variables)]


class Move(NamedTuple):
    start: Point
    end: Point
    # As those of an `Advance`.
    variance: Array
    slope: Array | None
    # Independent of the market, for a claim that samples what happened between the two ends.
    normal: Array
    jumped: Jumped | None = None

    @property
    def between_jumps(self) -> "Move":
        """The part of the move that is continuous, and so a Brownian bridge."""
        if self.jumped is None:
            return self
        size, at_start, *_ = self.jumped
        return self._replace(start=self.start.moved(at_start), end=self.end.moved(at_start - size), jumped=None)

    def variance_via(self, rise_from_start: Array, rise_from_end: Array) -> Array:
        """One asset's variance on those paths between the two ends that touch a level, this far above each in logs.

        Where variance moves with the spot, such a path's vol is about the mean of those at the ends and at the level.
        """
        xp, variance = self.end.xp, self.variance[0, ...]
        if self.slope is None:
            return variance
        at_level = xp.maximum(variance + 0.5 * self.slope[0, ...] * (rise_from_start + rise_from_end), 0.0)
        return 0.25 * (variance + at_level) + 0.5 * xp.sqrt(variance * at_level + TINY)


class ExerciseOffer(NamedTuple):
    """Exercise at one node, discounted to today."""

    value: Array
    # What holding on is expected to depend on, each of order 1 and shaped (paths,).
    variables: Sequence[Array]
    # Holding on is surely worth this much.
    floor: Array = 0.0


@dataclass(frozen=True)
class Claim:
    """What a product pays along a path: a frozen dataclass of constants (see fusion/jobs.py)."""

    @property
    def needs_normal(self) -> bool:
        return False

    @property
    def floor_is_european(self) -> bool:
        """Whether an offer's `floor` is the value of never exercising early. That, centred, is then the one control."""
        return False

    @property
    def is_exercised_between_dates(self) -> bool:
        """If so, its state is only what happened in the last step, and its value has a kink where it is exercised."""
        return False

    @property
    def is_replicated(self) -> bool:
        """Whether its controls make up all that is uncertain in its value, so that no noise is left."""
        return False

    def start(self, xp: Namespace, today: Point) -> Any:
        """The state: nested tuples of arrays, with one value for each path."""
        return ()

    def step(self, xp: Namespace, state: Any, move: Move) -> Any:
        return state

    def value(self, xp: Namespace, state: Any, end: Point) -> Array:
        """All that a path held to maturity has paid, discounted to today."""
        raise NotImplementedError

    def received(self, state: Any) -> Array | None:
        """The part of that value, if any, which has been paid by the state's node. Exercise does not change it."""
        return None

    def controls(self, xp: Namespace, state: Any, end: Point) -> Sequence[Array]:
        """Up to `MAX_CONTROLS` quantities that move with the value and have mean exactly 0."""
        return ()

    def offer(self, xp: Namespace, state: Any, point: Point) -> ExerciseOffer:
        raise NotImplementedError

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        """What `stopped_controls` needs to know of a node. Keeping this is cheaper than valuing them on every date."""
        return ()

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        """The controls where the holder stopped. They are martingales, so their mean is 0 wherever that is."""
        return ()

    def size(self, variables: Array) -> Array:
        """What the value of holding on is measured in when regressed, so that a few huge paths do not rule the fit."""
        return 1.0

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        """The basis on which to predict the value of holding on, from the offer's variables, stacked."""
        return monomials(rows(variables), 3 if degree is None else degree)


class Leg(NamedTuple):
    """One payoff on one of the antithetic twins, at one node."""

    claim: Claim
    state: Any
    point: Point
