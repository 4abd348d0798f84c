"""The derivatives of priced runs. They come from runs of their own, so asking for them leaves a price as it is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from gpupricer.backends import Executor
from gpupricer.errors import InputError
from gpupricer.fusion import UntraceableError
from gpupricer.methods.figures import Figure, Wanted
from gpupricer.montecarlo.derivatives.bumps import Bumps, SmoothedBumps
from gpupricer.montecarlo.derivatives.call_spreads import SmoothedRoute
from gpupricer.montecarlo.derivatives.pathwise import Pathwise
from gpupricer.montecarlo.derivatives.plan import chain_for, gamma_makers, plan_derivatives, stencil_makers
from gpupricer.montecarlo.derivatives.refit import refitted_rules
from gpupricer.montecarlo.derivatives.route import Derivatives, Route, estimated
from gpupricer.montecarlo.derivatives.step_bias import remove_step_bias
from gpupricer.montecarlo.noise.merging import RATIO
from gpupricer.montecarlo.plan import plans_for, weighed
from gpupricer.montecarlo.runs import Run, piloted
from gpupricer.montecarlo.tasks import sums_of
from gpupricer.progress import Report, stage

# Each bumped figure takes a few prices' time.
_MOST_BUMPED = 5_000
# Bumped jobs are held together up to about this many nodes x assets and correlations.
_BUMPED_AT_ONCE = 2**19


def differentiate(executor: Executor, runs: Sequence[Run], wanted: Wanted, progress: Report) -> list[Derivatives]:
    """A path that stops on a ridge stops at a kink, where it has no derivative.

    Such a trade's figures are those for exercise on the dates alone, extrapolated from two grids.
    """
    stand_ins = {run: [run] for run in runs}
    for run in (run for run in runs if run.plan.job.claim.is_exercised_between_dates):
        trade, steps = run.plan.trade, math.ceil(run.plan.exercise_dates / RATIO)
        trades = [trade._replace(method=trade.method.replace(steps=each)) for each in (steps, RATIO * steps)]
        plans = [replace(plan, paths=run.paths) for plan in plans_for(trades)]
        stand_ins[run] = [
            replace(each, count=run.count, provenances=run.provenances) for each in piloted(executor, plans)
        ]
    found = iter(_on_own_grids(executor, [each for own in stand_ins.values() for each in own], wanted, progress))
    return [_extrapolated(next(found), next(found)) if own[1:] else next(found) for own in stand_ins.values()]


def _extrapolated(coarse: Derivatives, fine: Derivatives) -> Derivatives:
    """As the root of a step. All that this adds goes into the error bar, since it is right only for a thin region."""
    for figure, estimate in fine.estimates.items():
        change = 1 / (math.sqrt(RATIO) - 1) * (estimate - coarse.estimates[figure])
        fine.estimates[figure] = (estimate + change).widened(change.value)
    return replace(fine, of_figures=coarse.of_figures | fine.of_figures)


def _on_own_grids(executor: Executor, runs: Sequence[Run], wanted: Wanted, progress: Report) -> list[Derivatives]:
    """Pathwise where that serves, and by bumps for the rest."""
    rules = refitted_rules(executor, runs)
    each = zip(runs, rules, strict=True)
    other_rules = {replace(run, plan=weighed(run.plan), rule=best): other for run, (best, other) in each}
    plans = {run: plan_derivatives(run.plan, wanted) for run in other_rules}
    found = {run: Derivatives(warnings=list(plan.warnings)) for run, plan in plans.items()}

    def add(run: Run, more: Derivatives) -> None:
        found[run].estimates |= more.estimates
        found[run].of_figures |= more.of_figures
        found[run].warnings = list(dict.fromkeys(found[run].warnings + more.warnings))

    share = 1.0 if all(plan.pathwise == plan.figures for plan in plans.values()) else 0.5
    pathwise = [
        Pathwise(run, other_rules[run], partial(chain_for, plan)) for run, plan in plans.items() if plan.pathwise
    ]
    for route, more in zip(pathwise, _smoothed(executor, pathwise, stage(progress, 0, share)), strict=True):
        add(route.run, more)

    def left(run: Run) -> list[Figure]:
        figures = [figure for figure in plans[run].figures if figure not in found[run].estimates]
        if len(figures) > _MOST_BUMPED:
            refusal = f"its {len(figures):,} derivatives would each need bumps: ask for fewer, or give one correlation"
            raise InputError("; ".join([refusal, *found[run].warnings]))
        return figures

    size = max(
        _BUMPED_AT_ONCE // max(run.plan.timeline.forward.size + run.plan.timeline.correlation.size for run in runs), 1
    )

    def in_turn(routes: Sequence[Route], estimate: Callable[..., list[Derivatives]], report: Report) -> None:
        for first in range(0, len(routes), size):
            some = routes[first : first + size]
            own = stage(report, first / len(routes), len(some) / len(routes))
            for route, more in zip(some, estimate(executor, some, own), strict=True):
                add(route.run, more)

    # Where a delta needs bumps too, its wider stencil gives gamma with it.
    gammas = [
        SmoothedBumps(run, other_rules[run], at)
        for run, plan in plans.items()
        if not any(figure.name == "delta" for figure in left(run))
        for at in gamma_makers(plan, [each for each in left(run) if each.name == "gamma"], run.plan.timeline.assets)
    ]
    in_turn(gammas, _smoothed, stage(progress, share, (1 - share) / 2))
    rest = [
        Bumps(run, other_rules[run], at)
        for run, plan in plans.items()
        for at in stencil_makers(plan, left(run))
        if at(1.0)
    ]
    in_turn(rest, _unbiased, stage(progress, (1 + share) / 2, (1 - share) / 2))
    return list(found.values())


def _unbiased(executor: Executor, routes: Sequence[Route], progress: Report) -> list[Derivatives]:
    found = estimated(executor, routes, progress)
    if any(route.run.plan.recipe.particles for route in routes):
        from gpupricer.montecarlo.derivatives.leverage import allow_for_leverage

        allow_for_leverage(executor, dict(zip(routes, found, strict=True)))
    remove_step_bias(executor, routes, found)
    return found


def _smoothed(executor: Executor, routes: Sequence[SmoothedRoute], progress: Report) -> list[Derivatives]:
    """A route that fails gives no figure, and a warning that says why."""
    try:
        for positions, sums in sums_of(executor, [route.survey_task() for route in routes]):
            for at, own in zip(positions, sums, strict=True):
                routes[at].read_survey(own)
        return _unbiased(executor, routes, progress)
    except (UntraceableError, FloatingPointError) as error:
        if len(routes) > 1:
            return [found for route in routes for found in _smoothed(executor, [route], progress)]
        return [Derivatives(warnings=[f"derivatives came from bumps, which is slower, since {error}"])]
