"""The grid of a lognormal spot, stepped by TR-BDF2: of second order and L-stable, so that no kink or digital rings."""

import math
from collections.abc import Callable
from typing import Any

from gpupricer.arrays import Array
from gpupricer.fusion import Buffer, Paths, Table, in_order, when
from gpupricer.methods.pde.mesh import single
from gpupricer.methods.pde.rollback import ANY_BAND, Period, Rollback
from gpupricer.methods.pde.tridiagonal import Bands, solve_line

# With the trapezoid taken over 2 - sqrt(2) of the step, both stages solve with this share of the step's operator.
# The second starts from the first's result, carried on by the other share of the change that it made.
_IMPLICIT, _CARRIED_ON = 1 - math.sqrt(0.5), math.sqrt(0.5) - 0.5


def roll_back_lognormal(paths: Paths, job: tuple[Table, Any], **buffers: Buffer) -> None:
    grid = Rollback(paths, job[0], buffers)
    grid.run(lambda period, step: step_back(grid, period, step.share, lambda _: (period.carry, period.variance)))
    grid.finish(*grid.value_at(0, grid.today.spot))


def step_back(grid: Rollback, period: Period, share: Array, at_node: Callable[[Any], tuple[Array, Array]]) -> None:
    """Over a share of the period. `at_node` gives a node's carry and variance over the whole of it."""
    paths, bounds, sweep = grid.paths, grid.buffers["held"], grid.buffers["sweep"]
    xp, implicit, any_band = paths.xp, _IMPLICIT * share, grid.counts[ANY_BAND]
    strike = xp.where(grid.claim.is_american * share > 0, grid.claim.sign * grid.claim.strike, math.inf)

    def solve(floor: Callable[[Any], Array], keep: Callable[[Any, Array], None]) -> None:
        """One sweep is exact on one side of a band of exercise, and too low on the other. So where there may be a
        band, a sweep the other way first raises the floor (after Le Floc'h's double sweep)."""

        def equation(node: Any) -> tuple[Bands, Array]:
            market = (implicit * total for total in (period.rate, *at_node(node)))
            return grid.bands(node, *market), single(grid.values, node)

        def mirrored(place: Any) -> tuple[Bands, Array]:
            (before, after, decay), right = equation(grid.size - 1 - place)
            return Bands(after, before, decay), right

        def bound(place: Any, found: Array) -> Array:
            node = grid.size - 1 - place
            bounds.store(node, xp.stack([found := in_order(xp, found, floor(node))[1]]))
            return found

        def finish(node: Any, found: Array) -> Array:
            def raised(least: Array) -> Array:
                return xp.where(grid.claim.may_have_band > 0, single(bounds, node), least)

            keep(node, found := in_order(xp, found, when(any_band, raised, floor(node)))[1])
            return found

        when(any_band, lambda _: solve_line(paths, grid.size, sweep, mirrored, bound), None)
        solve_line(paths, grid.size, sweep, equation, finish)

    def payoff(node: Any) -> Array:
        return grid.claim.sign * single(grid.levels, node) - strike

    def carry_on(node: Any, mean: Array) -> None:
        before = single(grid.values, node)
        grid.values.store(node, xp.stack([before + 2 * (1 + _CARRIED_ON) * (mean - before)]))

    # The trapezoid solves for the mean of the values before and after it.
    solve(lambda node: 0.5 * (payoff(node) + single(grid.values, node)), carry_on)
    solve(payoff, lambda node, value: grid.values.store(node, xp.stack([value])))
