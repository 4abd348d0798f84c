"""A local vol's steps. Each reads the vol that is expected over it from a table (see smile/over_step.py)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.field_types import MAX_DATES, SAME_TIME
from gpupricer.fusion import Table
from gpupricer.methods.figures import Figure
from gpupricer.methods.timeline import Timeline, after
from gpupricer.models.local_vol import LocalVolMarket
from gpupricer.models.market import RATES
from gpupricer.montecarlo.dynamics.lookup import Lookup
from gpupricer.montecarlo.dynamics.milstein import milstein_step, needs_limits
from gpupricer.montecarlo.path import Advance, ModelState, NeedBumps, StepError, column_table
from gpupricer.numerics import TINY

if TYPE_CHECKING:
    from gpupricer.methods.smile.over_step import StepVols

# The nodes of each expiry's table. An asset's tables come in multiples of the second figure, so few kernels are needed.
_NODES, _TABLES_AT_ONCE = 256, 4
# A path's derivative is scaled by a bend times (Z^2 - 1) on each step, and would have wild tails with larger ones.
_MOST_BEND = 0.08
# Up to this variance, derivatives agreed with the grid's, on market quotes and on smooth ones with noise added. Past it
# they missed by up to the second figure for each unit.
_MOST_DERIVATIVE_VARIANCE, _MISS_PER_VARIANCE = 1.0, 0.03
_FEWEST_STEPS, _STEPS_PER_YEAR = 32, 64
# The step is of second order, but a barrier's bridge and an uneven fit make the bias fall more slowly.
LOCAL_VOL_STEP_ERROR = StepError(order=1.5, relative_error=0.5)


def local_vol_steps(market: LocalVolMarket, maturity: float) -> int:
    return int(np.clip(np.ceil(_STEPS_PER_YEAR * maturity), _FEWEST_STEPS, MAX_DATES))


def _tables(market: LocalVolMarket, asset: int, timeline: Timeline) -> tuple[list["StepVols"], Any]:
    """Each expiry's table, for its mean step, and the table of the step that ends at each node."""
    from gpupricer.methods.smile.fit import slices_of
    from gpupricer.methods.smile.over_step import step_vols

    slices, spans = slices_of(market, asset, timeline.times[-1]), timeline.spans
    numbers = np.searchsorted([each.time for each in slices[:-1]], timeline.times - SAME_TIME)
    squares, totals = (np.bincount(numbers, weights, len(slices)) for weights in (spans**2, spans))
    return [step_vols(*each, _NODES) for each in zip(slices, squares / np.maximum(totals, TINY), strict=True)], numbers


def _derivative_variance(market: LocalVolMarket, timeline: Timeline) -> float:
    """The most of any asset, over the whole grid."""
    spans, total_vols, most = timeline.spans, np.sqrt(np.cumsum(timeline.variance, axis=0)), 0.0
    for asset in range(market.assets):
        tables, numbers = _tables(market, asset, timeline)
        steps = [np.flatnonzero((numbers == number) & (spans > 0)) for number in range(len(tables))]
        each = ((table, own) for table, own in zip(tables, steps, strict=True) if own.size)
        most = max(
            most,
            sum(spans[own].sum() * table.derivative_variance(total_vols[own, asset].mean()) for table, own in each),
        )
    return most


def local_vol_needs_bumps(market: LocalVolMarket, timeline: Timeline) -> NeedBumps:
    if (noise := _derivative_variance(market, timeline)) <= _MOST_DERIVATIVE_VARIANCE:
        return NeedBumps()
    return NeedBumps(
        ["delta", "vega", "rho", "theta", *RATES, "cash_dividends", "fx_vol", "fx_correlation"],
        f"the local vol bends sharply near the money, so derivatives may be off by {_MISS_PER_VARIANCE * noise:.0%} "
        "beyond their error bars: raise steps, smooth the quotes, or on one asset use pde",
    )


@dataclass(frozen=True)
class LocalSteps:
    factors: int
    vols: Lookup
    # The most that the table's rise for each node may change by.
    most_bend: Table
    # What turns the table's rise for each node into the step's skew.
    to_skew: Table
    root_of_span: Table
    remaining: Table
    has_limits: bool

    @classmethod
    def of(cls, market: LocalVolMarket, timeline: Timeline) -> "LocalSteps":
        vols, frames, roots, has_limits = list[HostArray](), [], np.sqrt(timeline.spans), False
        # In theta's scenarios the forward starts from a later day than the fit's does.
        for asset, passed in enumerate(market.carry(timeline.clock[0])):
            tables, numbers = _tables(market, asset, timeline)
            lowest, spacing = np.array([(table.nodes[0], table.spacing) for table in tables])[numbers].T
            highest, steepest = np.array([table.extremes for table in tables])[numbers].T
            has_limits |= needs_limits(roots * highest, 0.5 * roots * steepest)
            frames.append([len(vols) + numbers, -(lowest + passed) / spacing, 1 / spacing])
            vols += [*(table.vols for table in tables), *[np.zeros(_NODES)] * (-len(tables) % _TABLES_AT_ONCE)]
        numbers, origin, scale = np.transpose(frames, (1, 2, 0))
        most_bend = 2 * _MOST_BEND / (scale**2 * roots[:, None] * np.sqrt(timeline.variance) + TINY)
        lookup, to_skew = Lookup.of(np.array(vols), numbers, origin, scale), 0.5 * roots[:, None] * scale
        remaining = column_table(np.maximum(np.sqrt(after(timeline.variance)), TINY))
        bends, skews = column_table(most_bend), column_table(to_skew)
        return cls(timeline.assets, lookup, bends, skews, Table(roots), remaining, has_limits)

    def start(self, xp: Namespace, zero: Array) -> ModelState:
        return (xp.stack([zero] * self.factors),)

    def total_vol_to_go(self, xp: Namespace, state: ModelState, node: Array) -> Array:
        return self.remaining[node]

    def advance(self, xp: Namespace, state: ModelState, step: Array, normals: Array) -> Advance:
        vol, rise, _ = self.vols.linear(xp, state[0], step, self.most_bend[step])
        whole, skew = self.root_of_span[step] * vol, self.to_skew[step] * rise
        return milstein_step(xp, state[0], whole, skew, normals, self.has_limits)


def quote_derivatives(
    market: LocalVolMarket, timeline: Timeline, of_vols: HostArray
) -> Iterator[tuple[list[Figure], HostArray]]:
    """From the derivatives to a `LocalSteps`' vols, shaped (groups, size), to those to each asset's quotes."""
    from gpupricer.methods.smile.fit import quote_figures, quote_slopes

    of_tables = iter(of_vols.reshape(len(of_vols), -1, _NODES).swapaxes(0, 1))
    for asset in range(market.assets):
        quoted, (tables, _) = market.quoted(asset), _tables(market, asset, timeline)
        adjoints = [next(of_tables) for _ in range(len(tables) + -len(tables) % _TABLES_AT_ONCE)]
        of_knots = np.hstack([adjoint @ table.slopes for adjoint, table in zip(adjoints, tables, strict=False)])
        of_quotes = of_knots @ np.vstack(quote_slopes(quoted, len(tables)))
        yield quote_figures(market, asset)[: of_quotes.shape[1]], of_quotes
