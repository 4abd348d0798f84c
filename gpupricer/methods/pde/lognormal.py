"""The grid of a lognormal spot, stepped by TR-BDF2: of second order and L-stable, so that no kink or jump rings."""

import math
from typing import Any

from gpupricer.arrays import Array
from gpupricer.fusion import Buffer, Paths, Table, in_order
from gpupricer.methods.pde.mesh import single
from gpupricer.methods.pde.rollback import Period, Rollback
from gpupricer.methods.pde.tridiagonal import Bands, solve_line

# With the trapezoid taken over 2 - sqrt(2) of the step, both stages solve with this share of the step's operator.
# The second starts from the first's result, carried on by the other share of the change that it made.
_IMPLICIT, _CARRIED_ON = 1 - math.sqrt(0.5), math.sqrt(0.5) - 0.5


def roll_back_lognormal(paths: Paths, job: tuple[Table, Any], **buffers: Buffer) -> None:
    xp, grid = paths.xp, Rollback(paths, job[0], buffers)

    def step(period: Period, share: Array) -> None:
        market = [_IMPLICIT * share * total for total in (period.rate, period.carry, period.variance)]
        barred = xp.where(grid.claim.is_american * share > 0, paths.zero, -math.inf)

        def equation(node: Any) -> tuple[Bands, Array]:
            return grid.bands(node, *market), single(grid.values, node)

        def floor(node: Any) -> Array:
            return grid.claim.gain(single(grid.levels, node)) + barred

        def trapezoid(node: Any, mean: Array) -> Array:
            """What is solved for is the mean of the values before and after this stage."""
            before = single(grid.values, node)
            mean = in_order(xp, mean, 0.5 * (floor(node) + before))[1]
            grid.values.store(node, xp.stack([before + 2 * (1 + _CARRIED_ON) * (mean - before)]))
            return mean

        def backward_difference(node: Any, value: Array) -> Array:
            grid.values.store(node, xp.stack([value := in_order(xp, value, floor(node))[1]]))
            return value

        solve_line(paths, grid.size, buffers["sweep"], equation, trapezoid)
        solve_line(paths, grid.size, buffers["sweep"], equation, backward_difference)

    grid.run(step)
    buffers["results"].store(0, grid.figures(*grid.value_at(0, grid.today.spot)))
