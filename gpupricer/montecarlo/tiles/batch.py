"""Prices a batch of trades on a tile, with any derivatives.

A pilot fits the controls and sees the discontinuities. A probe on other paths measures the bias of the call spreads and
of the time steps, which is then taken out. Last come the paths themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpupricer.backends import Executor
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.montecarlo.derivatives.route import Derivatives
from gpupricer.montecarlo.importance import is_rare
from gpupricer.montecarlo.moments import no_fit
from gpupricer.montecarlo.noise.draws import PRICING
from gpupricer.montecarlo.plan import plans_for
from gpupricer.montecarlo.results import to_result
from gpupricer.montecarlo.runs import Run, piloted
from gpupricer.montecarlo.tiles.bias import Probe
from gpupricer.montecarlo.tiles.layout import Steps
from gpupricer.montecarlo.tiles.legs import Tiled, legs_of, stencils_for, tile_plans
from gpupricer.montecarlo.tiles.sampler import TileSampler
from gpupricer.montecarlo.tiles.sweep import NetSweep, can_sweep
from gpupricer.montecarlo.tiles.tile import Sampling
from gpupricer.progress import Report, stage
from gpupricer.result import Result

# For the progress bar, the share of the time that comes before the paths themselves.
_PROBING = 0.25


def price_on_tile(executor: Executor, trades: Sequence[Trade], wanted: Wanted, progress: Report) -> dict[int, Result]:
    """By position. Those that need more than a tile can give, such as importance sampling, are left out."""
    steps = Steps()
    plans = {at: plan for at, plan in enumerate(tile_plans(trades)) if not (plan.unseen or plan.recipe.is_bounded)}
    tiled = {
        at: Tiled(Run(plan, None, no_fit(1, plan.settings.dtype), plan.groups), *leg)
        for (at, plan), leg in zip(plans.items(), legs_of([*plans.values()], steps), strict=True)
    }
    if not (found := tiled and _priced(executor, [*tiled.values()], steps, wanted, progress)):
        return {}
    priced = {at: trade for at, trade in tiled.items() if trade in found}
    tiled = {at: each for at, each in priced.items() if math.isfinite(each.run.moments.mean) and not is_rare(each.run)}
    if len(tiled) < len(priced) and any(each.is_net for each in found.values()):
        # The sweep has added in those that are now left out.
        again, positions = price_on_tile(executor, [trades[at] for at in tiled], wanted, lambda share: None), [*tiled]
        return {positions[at]: result for at, result in again.items()}
    lacking = [at for at, trade in tiled.items() if wanted.sensitivities and not found[trade].is_net]
    for at, own in zip(lacking, _sensitivities(executor, [(trades[at], tiled[at].run) for at in lacking]), strict=True):
        more = found[tiled[at]]
        found[tiled[at]] = Derivatives(own.estimates | more.estimates, own.warnings, own.of_figures | more.of_figures)
    return {at: to_result(each.run, wanted, found[each] if any(wanted) else None) for at, each in tiled.items()}


def _sensitivities(executor: Executor, priced: Sequence[tuple[Trade, Run]]) -> list[Derivatives]:
    """A trade's own take a reverse sweep of its own, which it can as well make alone."""
    if not priced:
        return []
    from gpupricer.montecarlo.derivatives.runs import differentiate

    alone = piloted(executor, plans_for([trade for trade, _ in priced]))
    runs = [replace(own, count=run.count, moments=run.moments) for own, (_, run) in zip(alone, priced, strict=True)]
    return differentiate(executor, runs, Wanted(sensitivities=True), lambda share: None)


def _priced(
    executor: Executor, every: list[Tiled], steps: Steps, wanted: Wanted, progress: Report
) -> dict[Tiled, Derivatives]:
    """Those whose discontinuities can all be smoothed. Each one's price is left in its run."""
    sampler, lead = TileSampler(executor, every, steps), every[0].plan
    sweeps = wanted.sensitivities and can_sweep(every)
    if not (trades := sampler.piloted(may_keep_controls=not sweeps)):
        return {}
    sampler.sweep = NetSweep(trades, wanted) if sweeps and can_sweep(trades) else None
    names = [name for name in wanted.greek_names if name == "gamma" or not sampler.sweep]
    for trade in trades:
        trade.stencils = list(stencils_for(trade, wanted, names))
    probe = Probe(sampler, trades, wanted)
    progress(_PROBING)
    sampling = Sampling(PRICING, lead.groups, lead.samples // lead.groups)
    found = sampler.measured(trades, sampling, progress=stage(progress, _PROBING, 1 - _PROBING))
    return {trade: probe.corrected(trade, found[trade]) for trade in trades}
