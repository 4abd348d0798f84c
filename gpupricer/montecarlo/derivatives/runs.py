"""The derivatives of a priced run. They come from runs of their own, so asking for them leaves the price as it is."""

import math

from gpupricer.methods.figures import Wanted
from gpupricer.montecarlo.derivatives.plan import derivatives_of
from gpupricer.montecarlo.derivatives.route import Derivatives, Finding
from gpupricer.montecarlo.derivatives.sampler import Sampler
from gpupricer.montecarlo.noise.merging import RATIO
from gpupricer.montecarlo.runs import Run, Runner, call_for
from gpupricer.progress import Report, stage


def differentiate(runner: Runner, run: Run, progress: Report, wanted: Wanted) -> Derivatives:
    if not run.trade.claim.is_exercised_between_dates:
        return _on_own_grid(runner, run, run.samples, wanted, progress)

    # A path that stops on a ridge stops at a kink, where it has no derivative. So these are the figures for exercise
    # on the dates alone, extrapolated from two grids as the root of a step.
    def on_dates(steps: int, progress: Report) -> Derivatives:
        trade = run.trade.with_steps(steps)
        [plain] = runner.piloted([trade], runner.rules([trade]), run.samples)
        return _on_own_grid(runner, plain, run.samples, wanted, progress)

    steps, share = math.ceil(run.trade.exercise_dates / RATIO), 1 / (1 + RATIO)
    coarse, fine = (
        on_dates(steps, stage(progress, 0, share)),
        on_dates(RATIO * steps, stage(progress, share, 1 - share)),
    )
    found = {figure: _extrapolated(each, coarse.found[figure]) for figure, each in fine.found.items()}
    return Derivatives(found, fine.warnings)


def _extrapolated(fine: Finding, coarse: Finding) -> Finding:
    """All that extrapolation adds goes into the error bar, since its order is right only for a thin region."""
    change = 1 / (math.sqrt(RATIO) - 1) * (fine.estimate - coarse.estimate)
    return Finding((fine.estimate + change).widened(change.value), fine.doubt or coarse.doubt)


def _on_own_grid(runner: Runner, run: Run, samples: int, wanted: Wanted, progress: Report) -> Derivatives:
    sampler = Sampler(run.trade, runner.executor, dict(call_for([run]).arguments), samples, run.rule)
    found = derivatives_of(sampler, wanted, progress)
    runner.provenances |= sampler.provenances
    return found
