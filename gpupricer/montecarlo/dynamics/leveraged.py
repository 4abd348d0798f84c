"""A step of stochastic local vol: Heston's move, scaled by the leverage, with Milstein's term for the slope of that.

The vol is local vol x sqrt(v / E v) x correction, and the correction is 1 / sqrt(E[v | spot] / E v). So the local vol's
tables serve as they are, and what particles must find (see particles.py) is smooth, and 1 where the mixing is 0.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, clipped
from gpupricer.fusion import Stored, Table, frozen
from gpupricer.methods.timeline import Timeline, changes
from gpupricer.models import Market
from gpupricer.models.stochastic_local_vol import StochasticLocalVolMarket
from gpupricer.montecarlo.dynamics.local_vol import LocalSteps
from gpupricer.montecarlo.dynamics.lookup import Lookup
from gpupricer.montecarlo.dynamics.milstein import milstein_step
from gpupricer.montecarlo.dynamics.quadratic_exponential import QuadraticExponential
from gpupricer.montecarlo.path import Advance, ModelState, column_table
from gpupricer.numerics import TINY

# The correction's knots span this many standard deviations of the log return either way.
KNOTS, _REACH = 36, 5.0
# Each knot's node in a table, which has two flat cells at either end.
FLAT_CELLS = 2
NODE_KNOTS = np.arange(-FLAT_CELLS, KNOTS + FLAT_CELLS).clip(0, KNOTS - 1)
# The correction's second difference is mostly the particles' noise, and so is smoothed over about this many knots.
_BEND_WIDTH = 1.5
# Dividends are taken to leave this share of the forward at least, and variances to be above the second figure.
_LEAST_LEFT, _LEAST_VARIANCE = 0.05, 1e-16
# A first-order term holds only while it is small.
_MOST_LIFT = 0.1


@cache
def to_bends() -> HostArray:
    """The matrix from a table of corrections to that of their smoothed second differences."""
    nodes = np.arange(len(NODE_KNOTS))
    weights = np.exp(-0.5 * (np.subtract.outer(nodes[1:-1], nodes) / _BEND_WIDTH) ** 2)
    return np.asarray(np.diff(np.eye(len(nodes)), 2) @ (weights / weights.sum(axis=0)))


class Frame(NamedTuple):
    """A path's place in a table is origin + scale x log return. Each is shaped (nodes, assets)."""

    origin: HostArray
    scale: HostArray

    @classmethod
    def of(cls, market: Market[Any], times: HostArray, elapsed: HostArray) -> "Frame":
        """It follows the paths' centre and spread, so that the correction changes slowly."""
        timeline, variance = Timeline.of(market, times), np.maximum(market.variance(elapsed), _LEAST_VARIANCE)
        left = np.maximum(1 - np.cumsum(timeline.cash / timeline.forward, axis=0), _LEAST_LEFT)
        scale = (KNOTS - 1) / (2 * _REACH) / np.sqrt(variance)
        return cls(FLAT_CELLS + (KNOTS - 1) / 2 - scale * (np.log(left) - 0.5 * variance), scale)


def midway(timeline: Timeline) -> HostArray:
    """The years from the start to the middle of the step that ends at each node."""
    return np.asarray(timeline.clock - timeline.clock[0] - 0.5 * timeline.spans)


class _Shape(NamedTuple):
    """A factor of the vol near each path."""

    value: Array
    # That of its log.
    slope: Array
    # The share by which its root mean square over a step exceeds its value, for each unit of the step's variance.
    lift: Array

    @classmethod
    def of(cls, scale: Array, value: Array, rise: Array, bend: Array) -> "_Shape":
        """From a table with `scale` nodes to a unit of the log return."""
        slope = rise * (per_value := scale / value)
        return cls(value, slope, 0.25 * (bend * scale * per_value + slope * (slope - 1)))


@dataclass(frozen=True)
class LeveragedSteps:
    heston: QuadraticExponential
    local: LocalSteps
    corrections: Lookup
    # Their smoothed second differences, laid out as they are.
    bends: Stored
    # 1 / sqrt(E v) over each step.
    per_mean: Table

    @classmethod
    def of(
        cls, market: StochasticLocalVolMarket, timeline: Timeline, tables: HostArray, numbers: HostArray
    ) -> "LeveragedSteps":
        """`tables` has the corrections at the knots, and `numbers` says which of them each step and asset reads."""
        elapsed, spans = timeline.clock - timeline.clock[0], timeline.spans[:, None]
        # A bump leaves the knots where they were.
        origin, scale = Frame.of(market.origin or market, timeline.times, midway(timeline))
        expected = changes(np.stack([each.expected(elapsed) for each in market.variances], axis=-1))
        return cls(
            QuadraticExponential.of(market, replace(timeline, opening=None)),
            LocalSteps.of(market, timeline),
            Lookup.of(tables[:, NODE_KNOTS], numbers, origin, scale),
            Stored.of((tables[:, NODE_KNOTS] @ to_bends()).ravel()),
            column_table(np.sqrt(spans / np.maximum(expected, TINY))),
        )

    @property
    def vols(self) -> Lookup:
        return self.local.vols

    @property
    def factors(self) -> int:
        return self.heston.factors

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return self.heston.start(xp, zero)

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.local.total_vol_to_go(xp, state, node)

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        log_return, variance = state
        (move, following), integral, of_variance, _ = self.heston.advance(xp, (0.0, variance), step, normals)
        vol = _Shape.of(self.vols.scale[step], *self.vols.linear(xp, log_return, step, self.local.most_bend[step]))
        # The bend only takes out a bias of the step, and its own derivative is too small to pay for.
        bend = frozen(xp, replace(self.corrections, values=self.bends).linear(xp, log_return, step)[0])
        correction = _Shape.of(self.corrections.scale[step], *self.corrections.spline(xp, log_return, step), bend)
        root = xp.sqrt(integral + _LEAST_VARIANCE)
        leverage, slope = vol.value * correction.value * self.per_mean[step], vol.slope + correction.slope
        whole = leverage * root
        # The leverage's mean over the step, less what the local vol's table has allowed for at the mean variance.
        of_both = vol.lift + correction.lift + vol.slope * correction.slope
        lift = whole * whole * of_both - (vol.value * self.local.root_of_span[step]) ** 2 * vol.lift
        lifted = whole * (1 + clipped(xp, lift, -_MOST_LIFT, _MOST_LIFT))
        # Heston's move, less its drift, takes the place of the normal.
        moved = milstein_step(xp, log_return, lifted, 0.5 * slope * whole, (move + 0.5 * integral) / root, True)
        return Advance((*moved.state, following), moved.variance, moved.slope + leverage * of_variance)
