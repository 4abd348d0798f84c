"""The independent normals of each step, from Philox or from Sobol points in Brownian-bridge order."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, rows
from gpupricer.field_types import SAME_TIME
from gpupricer.fusion import Buffer, Paths, Table, chosen, loop, stack_groups, when
from gpupricer.numerics import normals, random_words
from gpupricer.numerics.sobol import sobol_word, word_to_normal

# Streams of one seed, which share no draw. Groups of paths count up from PRICING and PROBING.
PRICING, PROBING, PILOT, TRAINING, _SCRAMBLE_KEYS = 0, 128, 255, 256, 257
# A leverage's systems of particles count up from this.
PARTICLES = 512
# The dual bound takes a range of this many streams, one for each date, for each group of outer paths.
DUAL_STREAMS = 2**18
# The draw that chooses a path's tilt, far past those of any step.
TILT_CHOICE = 2**32 - 1
# A widened normal has this variance, so that its weight falls straight to 0 at each end of the unit interval.
_WIDENED = 2.0
# Halving at most 2^19 steps nests no deeper than this.
_BRIDGE_DEPTH = 20


class Draws:
    def start(self) -> Any:
        raise NotImplementedError

    def draw(self, state: Any, number: Array) -> tuple[Any, Array]:
        """The next state, and the normals shaped (factors, paths) of a step. Steps count from 0, in order."""
        raise NotImplementedError

    def weight(self, state: Any) -> Array | None:
        """What a finished path counts for, where its normals were not drawn as standard ones."""
        return None


@dataclass(frozen=True)
class PhiloxDraws(Draws):
    """One call of Philox gives four normals. With one or two factors, the spare ones wait for later steps."""

    paths: Paths
    seed: Array
    stream: Array
    factors: int
    single_step: bool
    # The number of the first step that will be drawn.
    first: Array = 0

    @property
    def _steps_per_call(self) -> int:
        return 1 if self.single_step else max(4 // self.factors, 1)

    def _normals(self, group: Array, count: int) -> Array:
        xp, calls = self.paths.xp, math.ceil(count / 4)

        def of_call(call: Array) -> list[Array]:
            words = random_words(self.seed, self.stream, self.paths.index, group * calls + call)
            return normals(xp, words, min(count - 4 * call, 4) if isinstance(call, int) else 4, self.paths.zero.dtype)

        return stack_groups(xp, count, 4, of_call)

    def start(self) -> list[Array]:
        return [self.paths.zero] * 4 if self._steps_per_call > 1 else []

    def draw(self, state: list[Array], number: Array) -> tuple[list[Array], Array]:
        xp, steps = self.paths.xp, self._steps_per_call
        if steps == 1:
            return state, self._normals(number, self.factors)
        place = number & (steps - 1)
        # A path may be taken up again in the middle of a group.
        is_due = (place == 0) | (number == self.first)
        group = when(is_due, lambda _: rows(self._normals(number >> (steps // 2), 4)), state)
        own = [chosen(xp, group[factor :: self.factors], place) for factor in range(self.factors)]
        return group, own[0][None, :] if self.factors == 1 else xp.stack(own)


@dataclass(frozen=True)
class Bridge:
    """A Brownian bridge as a list of splits, ordered so that the steps come out in time order.

    A split turns the normal of a run of steps, and one new normal, into the normals of its two halves by
    a rotation. The second half waits on a stack, so a path holds log2(steps) numbers and never all of them.
    """

    # Whether the whole path's normal is drawn too wide, and weighted. Where it is all that matters, a scramble's error
    # is otherwise that of its one outermost point, or of the one at a discontinuity: too skewed for Student's t.
    is_widened: bool
    # For each step: the stack slot where its run waits, and its first split.
    waiting: Table
    first_split: Table
    # For each split: its rank by importance, the slot for its second half, and the rotation.
    rank: Table
    slot: Table
    cosine: Table
    sine: Table

    @classmethod
    def over(cls, spans: HostArray, is_widened: bool = False) -> "Bridge":
        # A dividend's step has no length, so each is given a sliver, and no share is 0 / 0.
        clock = np.cumsum([0.0, *(spans + SAME_TIME * spans.mean())]).tolist()
        # The first split makes the whole path's normal, or passes a widened one on. Rows are (depth, first share).
        splits, waiting, first_split = [(0, float(is_widened))], [], [0]
        runs = [(0, len(spans), 0)]
        while runs:
            begin, end, depth = runs.pop()
            waiting.append(depth)
            while end - begin > 1:
                middle, depth = (begin + end) // 2, depth + 1
                splits.append((depth, (clock[middle] - clock[begin]) / (clock[end] - clock[begin])))
                runs.append((middle, end, depth))
                end = middle
            first_split.append(len(splits))
        depths, shares = map(np.array, zip(*splits, strict=True))
        ranks = np.argsort(np.argsort(depths, kind="stable"))
        columns = (np.array(waiting), np.array(first_split), ranks, depths, np.sqrt(shares), np.sqrt(1 - shares))
        return cls(is_widened, *map(Table, columns))


class SobolDraws(Draws):
    def __init__(
        self, paths: Paths, seed: Array, scramble: Array, factors: int, bridge: Bridge, tables: Buffer
    ) -> None:
        self._paths, self._seed, self._scramble = paths, seed, scramble
        self._factors, self._bridge, self._tables = factors, bridge, tables
        self._stack = paths.scratch(_BRIDGE_DEPTH, factors)

    def _normal(self, dimension: Array, is_turned: bool = False) -> Array:
        """Turning the points round the unit interval puts a discontinuity at a random place in its cell."""
        xp = self._paths.xp
        words = random_words(self._seed, _SCRAMBLE_KEYS, self._scramble, dimension)[:3]
        *keys, turn = (word if isinstance(word, int) else xp.astype(word, xp.uint32) for word in words)
        word = sobol_word(self._tables, dimension, self._paths.index, keys)
        return word_to_normal(xp, word + turn if is_turned else word, self._paths.zero.dtype)

    def start(self) -> tuple[Array, ...]:
        widened = (math.sqrt(_WIDENED) * self._normal(0, is_turned=True),) if self._bridge.is_widened else ()
        self._stack.store(0, self._paths.xp.stack(widened or [self._paths.zero] * self._factors))
        return widened

    def weight(self, state: tuple[Array, ...]) -> Array | None:
        return math.sqrt(_WIDENED) * self._paths.xp.exp((0.5 / _WIDENED - 0.5) * state[0] ** 2) if state else None

    def draw(self, state: tuple[Array, ...], number: Array) -> tuple[tuple[Array, ...], Array]:
        bridge = self._bridge

        def split(which: Array, whole: Array) -> Array:
            first = bridge.rank[which] * self._factors
            fresh = stack_groups(self._paths.xp, self._factors, 1, lambda factor: [self._normal(first + factor)])
            self._stack.store(bridge.slot[which], bridge.sine[which] * whole - bridge.cosine[which] * fresh)
            return bridge.cosine[which] * whole + bridge.sine[which] * fresh

        run = self._stack.load(bridge.waiting[number])
        return state, loop(bridge.first_split[number], bridge.first_split[number + 1], split, run)
