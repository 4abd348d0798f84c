"""Heston's grid of spot by variance, stepped by the modified Craig-Sneyd scheme (in 't Hout and Foulon, 2010).

Early exercise is solved for exactly in the last sweep, along the spot. A field of multipliers holds the rate at which
exercise raises each value, which the next step's sweep along the variance allows for (after Ikonen and Toivanen, 2004).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, rows
from gpupricer.fusion import Buffer, Paths, Table, in_order, loop
from gpupricer.methods.pde.mesh import PATCH, Differences, neighbours, patch_around, picked, single
from gpupricer.methods.pde.rollback import Period, Rollback
from gpupricer.methods.pde.tridiagonal import Bands, solve_line
from gpupricer.models.heston import HestonMarket
from gpupricer.numerics import interpolated

# The least implicit share for which the scheme is stable at any step.
_IMPLICIT = 1 / 3
# The axis reaches this many standard deviations of the vol above its mean, and at least this multiple of the mean.
_STD_DEVS, _LEAST_REACH = 5.0, 1.5
# Its vols are evenly spaced up to this share of the mean vol.
_EVEN = 1.0


class VarianceAxis(NamedTuple):
    """Line j has the vol `even` x sinh(j x spacing). So the variances crowd at 0, where the slope is one-sided."""

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    even: Array
    spacing: Array
    # Where v0 lies before any bump, counted in lines.
    position: Array


def variance_scale(market: HestonMarket, maturity: float) -> float:
    """The chance of a high variance falls by a factor e for each step up of this size."""
    [model] = market.variances
    return 0.5 * model.xi**2 * float(model.memory(maturity))


def variance_axis(market: HestonMarket, base: HestonMarket, maturity: float, cells: int) -> VarianceAxis:
    """The axis is that of the base market, so that a bump does not move it."""
    v0, mean = base.first("v0"), float(base.variance(maturity)[0]) / maturity
    typical, even = math.sqrt(max(v0, 2 * mean - v0)), _EVEN * math.sqrt(mean)
    top = max(typical + _STD_DEVS * math.sqrt(variance_scale(base, maturity) / 2), _LEAST_REACH * typical)
    spacing, today = math.asinh(top / even) / cells, math.asinh(math.sqrt(v0) / even)
    if (line := np.floor(today / spacing)) >= PATCH // 2:
        spacing = today / line
    return VarianceAxis(*market.variances[0], even, spacing, today / spacing)


def heston_space(size: int, lines: int) -> dict[str, tuple[int, int]]:
    fields = dict.fromkeys(("multipliers", "predicted", "partial", "change"), (size * lines, 1))
    by_line = dict.fromkeys(("variances", "quanto_drifts", "ratios"), (lines, 1))
    return fields | by_line | {"variance_bands": (lines, 3)}


def roll_back_heston(paths: Paths, job: tuple[Table, Any], **buffers: Buffer) -> None:
    xp, grid, axis = paths.xp, Rollback(paths, job[0], buffers), VarianceAxis(*rows(buffers["model"].load(0)))
    variances = buffers["variances"]

    def lay(line: Any, at: Array) -> Array:
        growth = xp.exp(at * axis.spacing)
        vol = 0.5 * axis.even * (growth - 1 / growth)
        variances.store(line, xp.stack([vol**2]))
        buffers["quanto_drifts"].store(line, xp.stack([grid.today.quanto * vol]))
        return at + 1

    def weigh(line: Any, _: None) -> None:
        variance, weights = single(variances, line), Differences.at(xp, variances, line, grid.lines)
        bands = weights.bands(axis.kappa * (axis.theta - variance), 0.5 * axis.xi * axis.xi * variance)
        buffers["variance_bands"].store(line, xp.stack([*bands, axis.rho * axis.xi * variance * weights.across]))

    loop(0, grid.lines, lay, paths.zero)
    loop(0, grid.lines, weigh, None)
    loop(0, grid.size * grid.lines, lambda at, _: buffers["multipliers"].store(at, xp.stack([paths.zero])), None)
    grid.run(lambda period, step: _Step(grid, period, step.share).take())

    patch = patch_around(xp, axis.position, grid.lines)
    by_line = [grid.value_at((patch + line) * grid.size, grid.today.spot) for line in range(PATCH)]
    (value, slope, curvature), (delta, mixed, _), (gamma, _, _) = (
        interpolated(picked(variances, patch), figure, axis.v0) for figure in zip(*by_line, strict=True)
    )
    diffusion = axis.xi * axis.v0 * (0.5 * axis.xi * curvature + axis.rho * grid.today.spot * mixed)
    other_terms = axis.kappa * (axis.theta - axis.v0) * slope + diffusion
    grid.finish(value, delta, gamma, other_terms)


class _Step:
    """With A the whole operator over the step, A0 its mixed part and M the product of the two implicit factors:

    M first = A values,  and then  M change = A values + (A0 / 3 + A / 6) first.
    """

    def __init__(self, grid: Rollback, period: Period, share: Array) -> None:
        self._paths, self._grid, self._buffers = grid.paths, grid, grid.buffers
        self._rate, self._carry, self._span = share * period.rate, share * period.carry, share * period.span

    def take(self) -> None:
        grid, explicit, change = self._grid, self._buffers["predicted"], self._buffers["change"]

        def predictor(line: Any, node: Any) -> Array:
            return self._put(explicit, line * grid.size + node, self._applied(grid.values, line, node)[0])

        def corrector(line: Any, node: Any) -> Array:
            whole, mixed = self._applied(change, line, node)
            return single(explicit, line * grid.size + node) + _IMPLICIT * mixed + (0.5 - _IMPLICIT) * whole

        self._solve(predictor, is_last=False)
        self._solve(corrector, is_last=True)

    def _put(self, field: Buffer, at: Any, value: Array) -> Array:
        field.store(at, self._paths.xp.stack([value]))
        return value

    def _along_spot(self, line: Any, node: Any, share: float) -> Bands:
        variance = self._span * single(self._buffers["variances"], line)
        carry = self._carry - self._span * single(self._buffers["quanto_drifts"], line)
        return self._grid.bands(node, share * self._rate, share * carry, share * variance)

    def _along_variance(self, line: Any, share: float) -> tuple[Bands, Array]:
        before, after, across = rows(share * self._span * self._buffers["variance_bands"].load(line))
        return Bands(before, after), across

    def _applied(self, field: Buffer, line: Any, node: Any) -> tuple[Array, Array]:
        """A and A0 times a field, at one node."""
        grid = self._grid
        (below, above), (left, right) = neighbours(line, grid.lines), neighbours(node, grid.size)
        low, own, high = ([single(field, j * grid.size + i) for i in (left, node, right)] for j in (below, line, above))
        bands, across = self._along_variance(line, 1.0)
        mixed = across * grid.across(node) * ((high[2] - high[0]) - (low[2] - low[0]))
        return self._along_spot(line, node, 1.0).times(*own) + bands.times(low[1], own[1], high[1]) + mixed, mixed

    def _solve(self, right: Callable[[Any, Any], Array], is_last: bool) -> None:
        """Solve with M into `change`. Every node along the spot has one matrix along the variance, and so that sweep
        takes a whole line at a time."""
        xp, grid = self._paths.xp, self._grid
        multipliers, partial, ratios = (self._buffers[name] for name in ("multipliers", "partial", "ratios"))

        def eliminate(line: Any, ratio: Array) -> Array:
            (before, after, _), below = self._along_variance(line, _IMPLICIT)[0], neighbours(line, grid.lines)[0]
            inverse = 1 / (1 + before + after - before * ratio)

            def at_node(node: Any, _: None) -> None:
                carried = xp.where(before == 0, 0.0, before * single(partial, below * grid.size + node))
                right_side = right(line, node) + self._span * single(multipliers, line * grid.size + node)
                self._put(partial, line * grid.size + node, (right_side + carried) * inverse)

            loop(0, grid.size, at_node, None)
            return self._put(ratios, line, after * inverse)

        loop(0, grid.lines, eliminate, self._paths.zero)
        loop(0, grid.lines, lambda done, _: self._finish_line(grid.lines - 1 - done, is_last), None)

    def _finish_line(self, line: Any, is_last: bool) -> None:
        xp, grid, span, first = self._paths.xp, self._grid, self._span, line * self._grid.size
        multipliers, partial, change = (self._buffers[name] for name in ("multipliers", "partial", "change"))
        ratio, above = single(self._buffers["ratios"], line), neighbours(line, grid.lines)[1] * grid.size
        may_exercise = grid.claim.is_american * span > 0

        def unconstrained(node: Any) -> Array:
            return single(partial, first + node) - span * single(multipliers, first + node)

        def equation(node: Any) -> tuple[Bands, Array]:
            self._put(partial, first + node, single(partial, first + node) + ratio * single(partial, above + node))
            return self._along_spot(line, node, _IMPLICIT), unconstrained(node)

        def keep(node: Any, found: Array) -> Array:
            least = grid.claim.gain(single(grid.levels, node)) - single(grid.values, first + node)
            return self._put(change, first + node, in_order(xp, found, xp.where(may_exercise, least, -math.inf))[1])

        def update(node: Any, _: None) -> None:
            left, right = neighbours(node, grid.size)
            found = [single(change, first + each) for each in (left, node, right)]
            lift = found[1] - self._along_spot(line, node, _IMPLICIT).times(*found) - unconstrained(node)
            self._put(multipliers, first + node, xp.where(may_exercise, lift / span, single(multipliers, first + node)))
            if is_last:
                self._put(grid.values, first + node, single(grid.values, first + node) + found[1])

        solve_line(self._paths, grid.size, self._buffers["sweep"], equation, keep)
        loop(0, grid.size, update, None)
