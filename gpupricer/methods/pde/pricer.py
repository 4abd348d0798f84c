"""Which equation a trade is solved by, and what its result says of the error."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.backends import GPU_SPEEDUP, Executor, LaneRunner
from gpupricer.methods.base import Pricer, PricingContext, Trade, entry_for, not_in_table
from gpupricer.methods.columns import DELTA, FEWEST_GPU_TRADES, PRICE, Columns, Figures, is_flat
from gpupricer.methods.directions import directions
from gpupricer.methods.figures import Figure, Wanted, from_greeks, with_figures
from gpupricer.methods.pde import rogers_shi
from gpupricer.methods.pde.american import price_americans
from gpupricer.methods.pde.claims import PARTS
from gpupricer.methods.pde.problem import GridProblem, greek_moves, grid_problems
from gpupricer.methods.pde.refinement import allowed_errors, solve
from gpupricer.methods.pde.schemes import SCHEMES
from gpupricer.models import BlackScholes, Model
from gpupricer.models.local_vol import LocalVolMarket, rows_of
from gpupricer.products import Asian, Vanilla, event_dates
from gpupricer.result import GREEK_NAMES, Result, amended

_LEAST_POINTS = 16
# A grid needs diffusion: a standard deviation of the log spot in this range, and a drift of at most so many standard
# deviations.
_LEAST_TOTAL_VOL, _MOST_TOTAL_VOL, _MOST_DRIFT = 1e-6, 6.0, 12.0
# Where the vol itself moves, the standard deviation of a path in the tail may be this much more.
_MOST_TAIL_TOTAL_VOL = 20.0
# A dividend can take the spot to 0, and a grid follows it only to well below this share of today's.
_LEAST_LEVEL = 0.01
# Past these a trade is refused, as it would take gigabytes or minutes.
_MOST_NODES, _MOST_NODE_STEPS = 2**18, 3e8
# A sensitivity is a difference on one grid, so it takes only this share of the usual bump.
_NUDGE = 5e-4
# The columns of vega and rho, which two moved markets give.
_MOVED = [DELTA + 2, DELTA + 3]
# A trade counts as one more in its batch for each so many dates.
_DATES_PER_TRADE = 16


def _suits_grid(total_vol: Any, drift: Any) -> Any:
    return (total_vol >= _LEAST_TOTAL_VOL) & (total_vol <= _MOST_TOTAL_VOL) & (drift <= _MOST_DRIFT * total_vol)


def _scheme_for(trade: Trade) -> Any:
    return entry_for(PARTS, trade.product) and entry_for(SCHEMES, trade.model)


def _is_asian(trade: Trade) -> bool:
    """It has an equation of its own, which is solved on the host one trade at a time."""
    return isinstance(trade.product, Asian) and isinstance(trade.model, BlackScholes)


def _is_plain_american(trade: Trade) -> bool:
    product, market, settings = trade.product, trade.market, trade.method
    is_american = getattr(product, "exercise", None) == "american" and not (settings.points or settings.steps)
    return is_american and market.is_lognormal and is_flat(market, product.maturity)


def _is_quoted_european(trade: Trade) -> bool:
    product, market, settings = trade.product, trade.market, trade.method
    if not (isinstance(market, LocalVolMarket) and type(product) is Vanilla) or settings.points or settings.steps:
        return False
    from gpupricer.methods.pde.dupire import is_within_reach

    is_plain = product.exercise == "european" and product.type != "forward" and market.quanto is None
    return is_plain and is_within_reach(product, market)


class PdePricer(Pricer):
    def refusal(self, trade: Trade) -> str | None:
        if not (_is_asian(trade) or _scheme_for(trade)):
            return not_in_table(trade)
        if (trade.method.points or math.inf) < _LEAST_POINTS:
            return f"points must be at least {_LEAST_POINTS}"
        return rogers_shi.refusal(trade) if _is_asian(trade) else _grid_refusal(trade)

    def needs_fusing(self, trade: Trade) -> bool:
        """Eagerly, a grid takes a few dozen array operations for each node and step."""
        return bool(_scheme_for(trade)) and not _is_plain_american(trade)

    def batches(self, trades: Sequence[Trade], executor: Executor) -> Iterator[list[int]]:
        keys = [trade.model if _is_quoted_european(trade) else _scheme_for(trade) for trade in trades]
        for positions in positions_by(keys):
            if isinstance(scheme := keys[positions[0]], Model):
                yield positions
                continue
            size = scheme.batch if scheme else 1
            if scheme and len(positions) >= FEWEST_GPU_TRADES and executor.has_gpus:
                size *= GPU_SPEEDUP
            weights = [1 + len(event_dates(trades[at].product)) // _DATES_PER_TRADE for at in positions]
            cuts = np.flatnonzero(np.diff((np.cumsum(weights) - 1) // size)) + 1
            yield from (batch.tolist() for batch in np.split(np.array(positions), cuts))

    def array_size(self, trades: Sequence[Trade]) -> float:
        return math.inf if len(trades) >= FEWEST_GPU_TRADES else 0.0

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        if _is_asian(trades[0]):
            result = rogers_shi.result_of(trades[0], context.wanted)
            elsewhere = [f"the PDE ran on the host, not on {context.backend.name}"] * (context.backend.name != "numpy")
            return [amended(result, warnings=[*result.warnings, *elsewhere])]
        results = self._by_column({at: one for at, one in enumerate(trades) if _is_plain_american(one)}, context)
        finished = _by_forward_equation(trades, context.wanted) if _is_quoted_european(trades[0]) else {}
        results |= finished
        if rest := {at: trade for at, trade in enumerate(trades) if at not in results}:
            results |= zip(rest, _on_grids(rest.values(), context), strict=True)
        for at in results.keys() - finished.keys() if context.wanted.more_than_greeks else ():
            results[at] = _with_tables(results[at], trades[at], context)
        return [results[at] for at in range(len(trades))]

    def price_columns(self, like: Trade, trades: Columns, context: PricingContext) -> Figures:
        """Americans. Those for which the integral equation has not settled are left to the grid."""
        figures = price_americans(context.backend, trades, any(context.wanted), context.progress)
        total_vol, drift = trades.vol * np.sqrt(trades.maturity), abs(trades.rate - trades.dividend) * trades.maturity
        is_settled = figures.errors <= SCHEMES[BlackScholes].tolerance * trades.spot
        figures.values[~(is_settled & _suits_grid(total_vol, drift))] = np.nan
        return figures


def _grid_refusal(trade: Trade) -> str | None:
    product, market, settings, scheme = trade.product, trade.market, trade.method, _scheme_for(trade)
    if reason := scheme.refusal(product, market):
        return str(reason)
    total_vol = math.sqrt(market.variance(product.maturity)[0])
    if not _suits_grid(total_vol, abs(market.carry(product.maturity)[0])):
        return (
            f"vol x sqrt(maturity) is {total_vol:.3g}, and a grid needs it from {_LEAST_TOTAL_VOL:g} to "
            f"{_MOST_TOTAL_VOL:g} and at least 1/{_MOST_DRIFT:g} of (rate - dividend) x maturity"
        )
    if not scheme.follows_spot and scheme.tail_variance(market, product.maturity) > _MOST_TAIL_TOTAL_VOL**2:
        return "xi is so large for this maturity that the spot's tails reach past any grid"
    level = min(getattr(product, "strike", math.inf), np.min(getattr(product, "barrier", math.inf)))
    if level < _LEAST_LEVEL * market.first("spot") and market.cash(product.maturity):
        return f"with cash_dividends it needs the strike and any barrier to be at least {_LEAST_LEVEL:.0%} of the spot"
    # The finest of the three grids that are always solved.
    size = 2 * (settings.points or 2 * scheme.cells)
    nodes = size * max(size * scheme.second_cells / scheme.cells, 1)
    steps = 2 * (settings.steps or 2 * scheme.steps) + 4 * len(event_dates(product))
    if nodes > _MOST_NODES or nodes * steps > _MOST_NODE_STEPS:
        return f"a grid of {nodes:,.0f} nodes by {steps:,} steps is too large, so use fewer points, steps or dates"
    return None


def _by_forward_equation(trades: Sequence[Trade], wanted: Wanted) -> dict[int, Result]:
    """For Europeans on one market. One that has not settled, as a very short one may not, is left to its own grid."""
    from gpupricer.methods.pde.dupire import Europeans, bump_for

    market: Any = trades[0].market
    results, spot, scheme = {}, market.spots, _scheme_for(trades[0])
    bumps = [bump_for(market, trade.product.maturity) if any(wanted) else None for trade in trades]
    for alike in positions_by(bumps):
        europeans = Europeans([trades[at].product for at in alike], market)
        values, errors = europeans.figures(bumps[alike[0]])
        values[:, PRICE] = np.where(errors[:, PRICE] > scheme.target * spot, np.nan, np.maximum(values[:, PRICE], 0.0))
        is_off = errors[:, DELTA:] > (allowed_errors(values[:, DELTA:], spot, spot) if any(wanted) else 0.0)
        more = europeans.sensitivities() if wanted.sensitivities else [{}] * len(alike)
        found = Figures(values, errors[:, PRICE], backend="numpy").results()
        for at, result, own, misses, flags in zip(alike, found, more, errors[:, DELTA:], is_off, strict=True):
            if result:
                result = amended(result, warnings=_warnings(GREEK_NAMES, misses.tolist(), flags.tolist()))
                results[at] = with_figures(result, market, wanted, from_greeks(result.greeks or {}) | own)
    return results


def _with_tables(result: Result, trade: Trade, context: PricingContext) -> Result:
    """The fields are moved two at a time, in the places that the vol and the rate have among the Greeks."""
    figures, wanted = from_greeks(result.greeks or {}), Wanted(sensitivities=context.wanted.sensitivities)
    every = directions(trade.product, trade.market, wanted)[1:]
    figures |= dict.fromkeys(_later_quotes(trade) if every else (), 0.0)
    if fields := [each for each in every if each.figure not in figures]:
        moves = [(each.at(_NUDGE * each.bump).market, _NUDGE * each.bump) for each in (*fields, fields[0])]
        pairs, size = list(zip(moves[::2], moves[1::2], strict=False)), _scheme_for(trade).batch
        batches = (pairs[first : first + size] for first in range(0, len(pairs), size))
        runner = LaneRunner(context.backend)
        solved = [_solved(runner, [grid_problems(trade, pair) for pair in batch], context) for batch in batches]
        values, errors, allowed = np.hstack(solved)[..., _MOVED].reshape(3, -1)[:, : len(fields)]
        figures |= zip((each.figure for each in fields), values.tolist(), strict=True)
        names = np.array([str(each.figure) for each in fields])
        # A field is judged as a whole, since a surface has many entries that are next to nothing.
        worst = {name: errors[names == name].max() for name in dict.fromkeys(names.tolist())}
        is_off = [error > allowed[names == name].max() for name, error in worst.items()]
        result.warnings.extend(_warnings(list(worst), list(worst.values()), is_off))
    return with_figures(result, trade.market, context.wanted, figures)


def _later_quotes(trade: Trade) -> list[Figure]:
    """Those of the expiries that its fit does not reach."""
    if not isinstance(market := trade.market, LocalVolMarket):
        return []
    from gpupricer.methods.smile.fit import count_until, quote_figures

    rows = rows_of(market.quoted(0))[: count_until(market.quoted(0), trade.product.maturity)]
    return quote_figures(market, 0)[sum(len(row.vols) for row in rows) :]


def _solved(runner: LaneRunner, by_trade: Sequence[Sequence[GridProblem]], context: PricingContext) -> HostArray:
    """The figures, their errors, and the errors that are allowed, each with a row for each trade."""
    problems = [problem for own in by_trade for problem in own]
    starts = np.cumsum([0, *map(len, by_trade[:-1])])
    values, errors = solve(runner, problems, context.progress)
    values = np.add.reduceat(values * np.array([[problem.weight] for problem in problems]), starts)
    sizes, spots, least = np.array([(own[0].size, own[0].spot, own[0].least) for own in by_trade]).T
    # Extrapolation must not undercut what can be had for certain.
    values[:, PRICE] = np.maximum(values[:, PRICE], least)
    allowed = problems[0].scheme.tolerance * sizes[:, None]
    if any(context.wanted):
        allowed = np.hstack([allowed, allowed_errors(values[:, DELTA:], sizes, spots)])
    return np.array([values, np.add.reduceat(errors, starts), allowed])


def _on_grids(trades: Iterable[Trade], context: PricingContext) -> list[Result]:
    problems = [grid_problems(trade, greek_moves(trade) if any(context.wanted) else ()) for trade in trades]
    values, errors, allowed = _solved(runner := LaneRunner(context.backend), problems, context)
    results = Figures(values, errors[:, PRICE], context.backend.fuse, runner.ran_on).results()
    return [
        amended(result or Result(price=math.nan), warnings=_warnings(("the price", *GREEK_NAMES), misses, is_off))
        for result, misses, is_off in zip(results, errors.tolist(), (errors > allowed).tolist(), strict=True)
    ]


def _warnings(names: Sequence[str], errors: list[float], is_off: list[bool]) -> list[str]:
    off = [f"{name} by about {error:.1g}" for name, error, wanted in zip(names, errors, is_off, strict=False) if wanted]
    return [f"the grid has not settled, and may miss {', '.join(off)}: give more points and steps"] if off else []
