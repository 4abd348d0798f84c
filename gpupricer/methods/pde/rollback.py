"""What every model's grid does along the spot: the payoff, the dates, and the walk back from maturity. Kernel code.

Time is cut into periods, within which the market is constant and nothing is observed. A cash dividend is a period
of its own, with no steps. Kinks and discontinuities are averaged over a cell either side. That makes the error a
smooth multiple of the squared spacing wherever they fall, which is what extrapolation needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpupricer.arrays import Array, Namespace, rows
from gpupricer.fusion import Buffer, Paths, Table, loop, when
from gpupricer.methods.pde.mesh import Differences, Mesh, neighbours, patch_around, picked, single
from gpupricer.methods.pde.tridiagonal import Bands
from gpupricer.numerics import interpolated

# The counts are the nodes along the spot, the lines of those, whether any claim `may_have_band`, and the periods. Then
# each period has its steps, and whether it is a dividend.
SIZE, LINES, ANY_BAND, PERIODS, FIRST_PERIOD = range(5)
# This is added to every value. Without it the tails decay into subnormal numbers, which some processors crawl through.
ABOVE_SUBNORMAL = 1e-100


class GridClaim(NamedTuple):
    """At maturity it pays `constant`, and cash + units x sign x (S - strike) where sign x (S - strike) > 0."""

    sign: Array
    strike: Array
    units: Array = 1.0
    cash: Array = 0.0
    constant: Array = 0.0
    # Flags are 0 or 1. A forward is not optional, and is paid on both sides of the strike.
    is_optional: Array = 1.0
    is_american: Array = 0.0
    # With a negative rate or yield, an American may be held both above and below a band of spots.
    may_have_band: Array = 0.0
    # It lives while side x (S - barrier) > 0, and otherwise pays the rebate. A continuous barrier is node 0.
    side: Array = 0.0
    barrier: Array = 0.0
    rebate: Array = 0.0
    is_continuous: Array = 0.0
    # A second barrier, above the first. If continuous it is the last node.
    ceiling: Array = math.inf

    def gain(self, level: Array) -> Array:
        return self.sign * (level - self.strike)


class Today(NamedTuple):
    """The spot, and the market's rates per year."""

    spot: Array
    rate: Array
    carry: Array
    variance: Array
    # The market's `path_quanto`, or 0. The carry falls by this times the vol at each node.
    quanto: Array


class Period(NamedTuple):
    # The market, in totals over the period. `carry` is the rate less the yield.
    span: Array
    rate: Array
    carry: Array
    variance: Array
    # What happens at its later end. A flag sees the spot after the drop.
    drop: Array
    is_monitored: Array
    is_exercisable: Array
    # At 0 the steps are equal. At 1 they grow from the later end like odd numbers, to follow what a kink sets off.
    grading: Array
    steps: Array


class Step(NamedTuple):
    # Its period's number, counted from the last.
    period: Any
    # The shares of that period that it takes, and that lie between its middle and the later end.
    share: Array
    middle: Array


def _smoothed_max(xp: Namespace, x: Array, cell: Array) -> Array:
    """max(x, 0), averaged under a hat that reaches a cell either side."""
    inside = xp.maximum(cell - xp.abs(x), 0.0)
    return xp.maximum(x, 0.0) + inside * (inside / (cell + ABOVE_SUBNORMAL)) ** 2 * (1 / 6)


def _smoothed_step(xp: Namespace, x: Array, cell: Array) -> Array:
    """1 where x > 0, averaged likewise."""
    tail = 0.5 * xp.maximum(1 - xp.abs(x) / cell, 0.0) ** 2
    return xp.where(x > 0, 1 - tail, tail)


def spot_space(size: int, lines: int) -> dict[str, tuple[int, int]]:
    """The buffers that a `Rollback` works in."""
    along = {"levels": 1, "weights": len(Differences._fields) + 1, "held": 1, "sweep": 2}
    return {name: (size, width) for name, width in along.items()} | {"values": (size * lines, 1)}


class Rollback:
    """`values` has a line of nodes along the spot for each value of the model's other variable, if it has one."""

    def __init__(self, paths: Paths, counts: Table, buffers: dict[str, Buffer]) -> None:
        self.paths, self.counts, self.buffers, self._xp = paths, counts, buffers, paths.xp
        self.size, self.lines = counts[SIZE], counts[LINES]
        self.levels, self.values = buffers["levels"], buffers["values"]
        self._weights, self._held = buffers["weights"], buffers["held"]
        self.claim = GridClaim(*rows(buffers["claim"].load(0)))
        self.today, self._mesh = Today(*rows(buffers["today"].load(0))), Mesh(*rows(buffers["mesh"].load(0)))
        self._mesh.lay(paths.xp, self.today.spot, self.size, self.levels)
        loop(0, self.size, self._weigh, None)

    def _weigh(self, node: Any, _: None) -> None:
        xp, level = self._xp, single(self.levels, node)
        is_free = when(node == 0, lambda one: one - self.claim.is_continuous, self.paths.zero + 1)
        is_capped = xp.where(self.claim.ceiling < math.inf, self.claim.is_continuous, 0.0)
        is_free = when(node == self.size - 1, lambda one: one - is_capped, is_free)
        weights = Differences.at(xp, self.levels, node, self.size)
        scaled = weights.scaled(is_free * level, is_free * 0.5 * level * level, level)
        self._weights.store(node, xp.stack([*scaled, is_free]))

    def bands(self, node: Any, rate: Array, carry: Array, variance: Array) -> Bands:
        """The Black-Scholes operator. The variance is asked for at each node, so it may depend on the spot."""
        *weights, is_free = rows(self._weights.load(node))
        return Bands(*Differences(*weights).bands(carry, variance), is_free * rate)

    def across(self, node: Any) -> Array:
        """The weight that makes the spot times a slope, out of the value after a node less the one before."""
        return Differences(*rows(self._weights.load(node))[:-1]).across

    def run(self, take: Callable[[Period, Step], None]) -> None:
        """`take` takes the values back over a step, and must do nothing where its share is 0."""
        xp = self._xp

        def through(number: Any, _: None) -> None:
            period, place = Period(*rows(self.buffers["periods"].load(number))), FIRST_PERIOD + 2 * number
            is_last, has_drop = number == 0, self.counts[place + 1] > 0
            loop(0, self.lines, lambda line, _: self._observe(line * self.size, period, is_last, has_drop), None)

            def one_step(_: Any, done: Array) -> Array:
                even = 1 / xp.maximum(period.steps, 1.0)
                share = even * (1 + period.grading * ((2 * done + 1) * even - 1))
                passed = done * even * (1 + period.grading * (done * even - 1))
                take(period, Step(number, xp.where(done < period.steps, share, 0.0), passed + 0.5 * share))
                return done + 1

            loop(0, self.counts[place], one_step, self.paths.zero)

        loop(0, self.counts[PERIODS], through, None)

    def _after_drop(self, node: Any, drop: Array) -> tuple[Array, Array]:
        """What a node's spot drops to, and the size of its cell."""
        xp, claim, level = self._xp, self.claim, single(self.levels, node)
        before, after = (single(self.levels, each) for each in neighbours(node, self.size))
        cell, floor = 0.5 * xp.abs(after - before), xp.where(claim.side > 0, claim.is_continuous * claim.barrier, 0.0)
        return xp.where(drop > 0, floor + _smoothed_max(xp, level - drop - floor, cell), level), cell

    def _observe(self, first: Any, period: Period, is_last: Any, has_drop: Any) -> None:
        """Takes a line from just after the period's later end to just before it."""
        xp, claim = self._xp, self.claim

        def hold(node: Any, _: None) -> None:
            seen, cell = self._after_drop(node, period.drop)

            def across_drop(value: Array) -> Array:
                lowest = xp.minimum(single(self.levels, 0), single(self.levels, self.size - 1))
                there, slope, _ = self.value_at(first, inside := xp.maximum(seen, lowest))
                return xp.where(period.drop > 0, there + slope * (seen - inside), value)

            def payoff(_: Array) -> Array:
                gain = claim.gain(seen)
                paid = claim.units * _smoothed_max(xp, gain, cell) + claim.cash * _smoothed_step(xp, gain, cell)
                paid = xp.where(claim.is_optional > 0, paid, gain) + claim.constant
                # A dividend at maturity may take the spot through a continuous barrier, where no value yet says so.
                above = _smoothed_step(xp, single(self.levels, node) - period.drop - claim.barrier, cell)
                alive = xp.where(period.drop * claim.is_continuous * claim.side > 0, above, 1.0)
                return alive * paid + (1 - alive) * claim.rebate + ABOVE_SUBNORMAL

            held = when(is_last, payoff, when(has_drop, across_drop, single(self.values, first + node)))
            self._held.store(node, xp.stack([held]))

        def excess(node: Any) -> Array:
            return claim.gain(self._after_drop(node, period.drop)[0]) - single(self._held, node)

        def decide(node: Any, _: None) -> None:
            (seen, cell), held = self._after_drop(node, period.drop), single(self._held, node)
            before, after = map(excess, neighbours(node, self.size))
            value = held + period.is_exercisable * _smoothed_max(xp, excess(node), 0.5 * xp.abs(after - before))
            within = _smoothed_step(xp, claim.side * (seen - claim.barrier), cell)
            alive = xp.where(period.is_monitored > 0, within * _smoothed_step(xp, claim.ceiling - seen, cell), 1.0)
            alive = alive * self._weights.load(node)[-1, ...]
            self.values.store(first + node, xp.stack([alive * value + (1 - alive) * (claim.rebate + ABOVE_SUBNORMAL)]))

        loop(0, self.size, hold, None)
        loop(0, self.size, decide, None)

    def value_at(self, first: Any, level: Array) -> tuple[Array, Array, Array]:
        """The value, delta and gamma at a level of the spot, on the line that starts at `first`."""
        position, _ = self._mesh.position(self._xp, self._xp.log(level / self.today.spot))
        patch = patch_around(self._xp, position, self.size)
        return interpolated(picked(self.levels, patch), picked(self.values, patch + first), level)

    def finish(self, value: Array, delta: Array, gamma: Array, other_terms: Array = 0.0) -> None:
        """Stores those three, and theta from the pricing equation, in which a second variable has `other_terms`."""
        spot, rate, carry, variance, quanto = self.today
        carry = carry - quanto * self._xp.sqrt(variance)
        theta = rate * value - carry * spot * delta - 0.5 * variance * spot * spot * gamma - other_terms
        self.buffers["results"].store(0, self._xp.stack([value, delta, gamma, theta]))
