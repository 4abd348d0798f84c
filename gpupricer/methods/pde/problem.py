"""Sets a trade up for the grid, on the host: its periods, its steps and where its nodes go."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import shifted
from gpupricer.methods.base import Trade, entry_for
from gpupricer.methods.pde.claims import PARTS, Part
from gpupricer.methods.pde.mesh import PATCH, Mesh
from gpupricer.methods.pde.rollback import Period, Today
from gpupricer.methods.pde.schemes import SCHEMES, Scheme
from gpupricer.methods.timeline import Timeline, changes, market_grid
from gpupricer.models import Market
from gpupricer.products import event_dates

# The grid reaches this many standard deviations past the forward. Its ends are taken to be straight, which is nearly
# true too.
_STD_DEVS = 4.5
# Where dividends could take all of the spot, it reaches down to this share of the spot at least.
_LEAST_LEFT = 1e-3
# Nodes crowd within these shares of a standard deviation: at the spot, of that up to the first date, at the strike, of
# that up to maturity, and at a barrier, of that between its dates. Halving or doubling them barely changes the error.
_AT_SPOT, _AT_STRIKE, _AT_BARRIER = 0.5, 0.5, 1.0
# They never crowd closer than this share of the whole standard deviation.
_CLOSEST = 0.005
# Vega and rho are differences on one grid, so the bumps can be tiny: this share of the vol, and this change of rate.
_VOL_BUMP, RATE_BUMP = 1e-5, 1e-6
# A model that follows the spot is fitted again either side of it, by this share of the standard deviation up to its
# first expiry.
_SPOT_BUMP = 0.05


class GridProblem(NamedTuple):
    """One claim on its coarsest grid. `terms` has a lane for the market, and with Greeks one for each bump."""

    scheme: Scheme
    weight: float
    cells: int
    second_cells: int
    # False where the user chose the grid.
    is_refined: bool
    terms: dict[str, HostArray]
    bumps: tuple[float, ...]
    spot: float
    # What errors are measured against: the spot, or a digital's 1.
    size: float
    # The trade is surely worth this much.
    least: float


def greek_moves(trade: Trade) -> list[tuple[Market[Any], float]]:
    market, maturity = trade.market, trade.product.maturity
    of_vol = _VOL_BUMP * math.sqrt(market.variance(maturity)[0] / maturity)
    spot, scheme = market.first("spot"), entry_for(SCHEMES, trade.model)
    first = market.pillars(maturity).min(initial=maturity)
    of_spot = spot * min(_SPOT_BUMP * math.sqrt(market.variance(first)[0]), market.largest_spot_bump)
    refits = (of_spot, -of_spot) if scheme and scheme.follows_spot else ()
    return [
        (market.with_vol_shift(0, of_vol), of_vol),
        (market.bumped(rate=shifted(market.model.rate, RATE_BUMP)), RATE_BUMP),
        *((market.with_entry("spot", 0, spot + change), change) for change in refits),
    ]


def grid_problems(trade: Trade, moves: Sequence[tuple[Market[Any], float]]) -> list[GridProblem]:
    """`moves` are none, or bumped markets with the size of each bump: two, and then any with the spot up and down.

    Each has the base market's spot on the grid, so of the last two only the model's fit counts.
    """
    product, market, settings = trade.product, trade.market, trade.method
    scheme, parts, maturity = entry_for(SCHEMES, trade.model), entry_for(PARTS, product), product.maturity
    assert scheme and parts  # noqa: PT018  # The pricer has refused any other trade.
    # Given settings are those of the middle grid of three.
    cells, steps = (settings.points or 2 * scheme.cells) // 2, math.ceil((settings.steps or 2 * scheme.steps) / 2)
    second_cells = scheme.second_cells and max(math.ceil(scheme.second_cells * cells / scheme.cells), PATCH)
    is_refined = not (settings.points or settings.steps)
    timeline = Timeline.of(market, market_grid(market, event_dates(product), maturity))
    markets, bumps = [market, *(moved for moved, _ in moves)], tuple(size for _, size in moves)
    timelines = [timeline, *(Timeline.of(each, timeline.times) for each in markets[1:])]
    totals = np.array(
        [[timeline.spans, -changes(np.log(each.discount)), *_drifts(each), each.cash[:, 0]] for each in timelines]
    )
    first = totals[:, 1:4, 1] / timeline.spans[1]
    shared = {
        "today": [
            Today(timeline.reference[0], rate, carry, scheme.variance_today(each, variance), _quanto(each))
            for each, (rate, carry, variance) in zip(markets, first.tolist(), strict=True)
        ],
        "model": [scheme.model_terms(each, market, maturity, second_cells) for each in markets],
    }
    by_market = list(map(scheme.tables, markets, timelines))
    tables = {name: np.array([own[name] for own in by_market]) for name in by_market[0]}
    problems, spot = [], float(timeline.reference[0])
    widening = 1 + scheme.tail_variance(market, maturity) / timeline.variance.sum()
    for part in parts(product, timeline):
        mesh = _mesh(part, timeline, widening, cells, scheme)
        own = {"claim": [part.claim] * len(markets), "mesh": [mesh] * len(markets)}
        terms = {name: np.array(values, np.float64)[:, None] for name, values in (shared | own).items()} | tables
        terms["periods"] = _periods(part, timeline, totals, steps, scheme.needs_grading)
        size = part.claim.units * spot + part.claim.cash
        grid = scheme, part.weight, cells, second_cells, is_refined, terms, bumps
        problems.append(GridProblem(*grid, spot, size, _least(part, spot)))
    return problems


def _quanto(market: Market[Any]) -> float:
    return 0.0 if (quanto := market.path_quanto) is None else float(quanto[0])


def _least(part: Part, spot: float) -> float:
    if not part.claim.is_optional:
        return -math.inf
    return max(float(part.claim.gain(spot)), 0.0) if part.claim.is_american or 0 in part.exercisable else 0.0


def _drifts(timeline: Timeline) -> tuple[HostArray, HostArray]:
    return changes(np.log(timeline.forward[:, 0])), timeline.variance[:, 0]


def _periods(part: Part, timeline: Timeline, totals: HostArray, steps: int, needs_grading: bool) -> HostArray:
    """Shaped (markets, periods, fields), from the last period to the first.

    A period has steps for its share of the time up to its end, since what happens early is felt most at today's spot.
    """
    periods = np.zeros((len(totals), len(Period._fields), len(timeline.times)))
    periods[:, : totals.shape[1]] = totals
    fields = Period(*periods.swapaxes(0, 1))
    fields.grading[:] = needs_grading or part.claim.is_american
    fields.is_monitored[:, part.monitored] = fields.is_exercisable[:, part.exercisable] = 1.0
    share = timeline.spans[1:] / timeline.times[1:]
    fields.steps[:, 1:] = np.ceil(steps * (np.sqrt(share) if fields.grading[0, 0] else share))
    return periods[..., :0:-1].swapaxes(1, 2)


def _reach(log_forward: HostArray, variance: float, cash: float) -> tuple[float, float]:
    """How far the log spot may fall and rise. `cash` is the dividends as a share of the spot."""
    spread = _STD_DEVS * math.sqrt(variance)
    lowest, highest = math.exp(log_forward.min() - spread), float(log_forward.max()) + spread
    return math.log(max(lowest - cash * math.exp(-log_forward.min()), min(lowest, _LEAST_LEFT))), highest


def _mesh(part: Part, timeline: Timeline, widening: float, cells: int, scheme: Scheme) -> Mesh:
    """A node lies on the nearer barrier or, with none, on the spot. The last nodes are where the option pays."""
    claim, spot, passed = part.claim, float(timeline.reference[0]), timeline.variance[:, 0].cumsum()
    log_forward, cash = np.log(timeline.forward[:, 0] / spot), timeline.cash.sum() / spot
    total_vol = math.sqrt(passed[-1])
    low, high = _reach(log_forward, widening * passed[-1], cash)
    dates = [node for node in (*part.monitored, *part.exercisable, *np.flatnonzero(timeline.cash), -1) if node]
    if scheme.follows_spot:  # Gamma then turns on the shape of the vol up to the first expiry.
        dates.append(1)
    near = max(_AT_SPOT * math.sqrt(passed[dates].min()), _CLOSEST * total_vol)
    centre, width = math.log(max(claim.strike / spot, math.exp(low))), _AT_STRIKE * total_vol
    anchor, direction = 0.0, claim.sign
    if claim.side:
        anchor, ceiling, direction = math.log(claim.barrier / spot), math.log(claim.ceiling / spot), claim.side
        gaps = np.diff(passed[[0, *part.monitored]])
        if claim.is_continuous:
            low, high = (anchor, ceiling if ceiling < math.inf else high) if claim.side > 0 else (low, anchor)
        elif ceiling < -anchor:
            anchor = ceiling
        if low <= anchor <= high and abs(anchor) < _STD_DEVS * total_vol + cash + np.ptp(log_forward):
            centre = anchor
            width = width if claim.is_continuous else max(_AT_BARRIER * math.sqrt(gaps.mean()), _CLOSEST * total_vol)

    def u(x: float) -> float:
        return math.asinh(x / near) + math.asinh((x - centre) / width)

    start, end = (low, high) if direction > 0 else (high, low)
    spacing, anchor = (u(end) - u(start)) / cells, anchor if low <= anchor <= high else 0.0
    return Mesh(near, centre, width, u(anchor) - round((u(anchor) - u(start)) / spacing) * spacing, spacing, start)
