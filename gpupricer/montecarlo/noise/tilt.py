"""Importance sampling: paths whose normals drift, and the weight that undoes the drift.

A path takes one of a few drifts, or its opposite, or none. Weighed against that whole mixture (Hesterberg, 1995), no
path counts for more than 1 / `_UNTILTED` plain ones, so a drift that is of no use does little harm.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, rows, total
from gpupricer.fusion import Paths, Table, frozen
from gpupricer.montecarlo.noise.draws import TILT_CHOICE, Draws
from gpupricer.numerics import random_words

_UNTILTED = 0.2
# A kernel has a drift for each of at most so many assets.
MOST_TILTED_ASSETS = 16


@dataclass(frozen=True)
class Tilt:
    # Shaped (drifts, factors): how far each takes the factors, in standard deviations.
    drifts: Array
    half_squares: Array
    # Each step's share of a drift, whose squares sum to 1. With a fade of 1 the drift falls to 0 by maturity.
    pace: Table
    fade: float
    # An amount of about the price's size. The weight less 1, times this, is a control.
    unit: float

    @classmethod
    def of(cls, drifts: HostArray, spans: HostArray, unit: float, fade: float) -> "Tilt":
        pace = np.sqrt(spans) * (1 - fade * (np.cumsum(spans) - 0.5 * spans) / spans.sum())
        return cls(drifts, 0.5 * (drifts**2).sum(axis=1, keepdims=True), Table(pace / np.linalg.norm(pace)), fade, unit)


class _Tilted(NamedTuple):
    plain: Any
    # Each is shaped (factors, paths): the path's own drift, and where its factors have got to.
    drift: Array
    reached: Array


@dataclass(frozen=True)
class TiltedDraws(Draws):
    """The mixture is symmetric, so an antithetic twin has the opposite drift and the same weight."""

    plain: Draws
    tilt: Tilt
    paths: Paths
    seed: Array
    stream: Array

    def start(self) -> _Tilted:
        xp, zero, drifts = self.paths.xp, self.paths.zero, rows(self.tilt.drifts)
        words = random_words(self.seed, self.stream, self.paths.index, TILT_CHOICE)
        # Choosing by whole numbers gives every dtype the same paths.
        chosen = origin = xp.stack([zero] * drifts[0].shape[0])
        for number, drift in enumerate(drifts):
            share_before = _UNTILTED + (1 - _UNTILTED) * number / len(drifts)
            chosen = xp.where(words[0] >= int(share_before * 2**32), drift[:, None], chosen)
        return _Tilted(self.plain.start(), frozen(xp, xp.where(words[1] >= 2**31, chosen, -chosen)), origin)

    def draw(self, state: _Tilted, number: Array) -> tuple[_Tilted, Array]:
        xp, (plain, normals) = self.paths.xp, self.plain.draw(state.plain, number)
        pace = self.tilt.pace[number + 1]
        normals = normals + pace * state.drift
        return _Tilted(plain, state.drift, frozen(xp, state.reached + pace * normals)), normals

    def weight(self, state: _Tilted) -> Array:
        xp, tilt = self.paths.xp, self.tilt
        along = xp.stack([drift @ state.reached for drift in rows(tilt.drifts)])
        density = total(rows(xp.exp(along - tilt.half_squares) + xp.exp(-along - tilt.half_squares)))
        own = self.plain.weight(state.plain)
        return (1.0 if own is None else own) / (_UNTILTED + (1 - _UNTILTED) / (2 * along.shape[0]) * density)
