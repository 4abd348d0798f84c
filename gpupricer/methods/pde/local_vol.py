"""The grid of a spot with a local vol: the lognormal one, with each node's variance looked up before each step."""

from typing import Any

import numpy as np

from gpupricer.arrays import Array, HostArray, rows
from gpupricer.field_types import SAME_TIME
from gpupricer.fusion import Buffer, Paths, Table, loop, to_index
from gpupricer.methods.pde.lognormal import step_back
from gpupricer.methods.pde.mesh import single
from gpupricer.methods.pde.rollback import Period, Rollback, Step
from gpupricer.methods.timeline import Timeline
from gpupricer.models.local_vol import LocalVolMarket

# The nodes of each expiry's table of vols.
_NODES = 1024
# A path in the tail goes this many standard deviations at the local vols on its way, and no further than the second
# figure in the log.
_TAIL, _FARTHEST = 4.5, 16.0
_DISTANCES = np.append(0.0, np.geomspace(1e-4, _FARTHEST, 128))


def local_vol_terms(market: LocalVolMarket, timeline: Timeline) -> dict[str, HostArray]:
    """The tables, and for each period, from the last: its table's first row, and the place there of a log spot."""
    from gpupricer.methods.smile.fit import slices_of

    slices = slices_of(market, 0, timeline.times[-1])
    nodes = np.array([np.linspace(each.spline.knots[0], each.spline.knots[-1], _NODES) for each in slices])
    numbers = np.searchsorted([each.time for each in slices[:-1]], timeline.times - SAME_TIME)
    lowest, spacing = nodes[numbers, 0] + np.log(timeline.forward[:, 0]), np.diff(nodes)[numbers, 0]
    vols = np.concatenate([each.at(own) for each, own in zip(slices, nodes, strict=True)])
    return {"tables": vols[:, None], "frames": np.column_stack([numbers * _NODES, lowest, 1 / spacing])[:0:-1]}


def variance_today(market: LocalVolMarket, mean: float) -> float:
    from gpupricer.methods.smile.fit import slices_of

    return float(slices_of(market, 0, 0.0)[0].at(0.0)) ** 2


def tail_variance(market: LocalVolMarket, maturity: float) -> float:
    from gpupricer.methods.smile.fit import slices_of

    slices, places = slices_of(market, 0, maturity), np.outer([-1, 1], _DISTANCES)
    spans = np.diff([0.0, *(each.time for each in slices[:-1]), maturity])
    total_vols = np.sqrt(sum(span * each.at(places) ** 2 for span, each in zip(spans, slices, strict=True)))
    std_devs = np.cumsum(np.diff(_DISTANCES, prepend=0.0) / total_vols, axis=1)
    reach = max(np.interp(_TAIL, side, _DISTANCES) for side in std_devs)
    return float(max((reach / _TAIL) ** 2 - market.variance(maturity)[0], 0.0))


def roll_back_local_vol(paths: Paths, job: tuple[Table, Any], **buffers: Buffer) -> None:
    xp, grid, logs, vols = paths.xp, Rollback(paths, job[0], buffers), buffers["logs"], buffers["vols"]
    loop(0, grid.size, lambda node, _: logs.store(node, xp.log(grid.levels.load(node))), None)

    def take(period: Period, step: Step) -> None:
        first, lowest, scale = rows(buffers["frames"].load(step.period))
        lowest, quanto_drift = lowest - step.middle * period.carry, grid.today.quanto * period.span

        def look_up(node: Any, _: None) -> None:
            place = xp.clip((single(logs, node) - lowest) * scale, 0.0, _NODES - 1.001)
            row = to_index(xp, first + (cell := xp.floor(place)), 2**30)
            below, above = (rows(buffers["tables"].pick(row + next))[0] for next in range(2))
            vol = below + (place - cell) * (above - below)
            vols.store(node, xp.stack([vol]))

        def over_period(node: Any) -> tuple[Array, Array]:
            vol = single(vols, node)
            return period.carry - quanto_drift * vol, period.span * vol * vol

        loop(0, grid.size, look_up, None)
        step_back(grid, period, step.share, over_period)

    grid.run(take)
    grid.finish(*grid.value_at(0, grid.today.spot))
