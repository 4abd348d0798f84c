"""Figures as differences between bumped markets, which are the markets of one job."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import deviations_of
from gpupricer.methods.directions import Bumped
from gpupricer.methods.stencils import Stencil, differences, markets_of
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.derivatives.route import Means, Route, Trial, per_group
from gpupricer.montecarlo.estimator import ONE, RESIDUAL
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.job import Job, joined
from gpupricer.montecarlo.plan import job_in
from gpupricer.montecarlo.runs import Run, task_for
from gpupricer.montecarlo.tasks import Task

# The means of normal groups pass this kurtosis once in thousands of runs, and those of a few lone paths nearly always.
_MOST_KURTOSIS = 8
# A difference that varies by less than this share of its terms is only rounding error.
_ROUNDING_ULPS = 8


class Bumps(Route):
    def __init__(
        self,
        run: Run,
        other_rule: ContinuationFit | None,
        stencils_at: Callable[[float], Sequence[Stencil]],
        first_steps: int,
    ) -> None:
        """`stencils_at` takes a size of bump, relative to the usual one, to stencils that share their markets.

        Any time that passes is taken from the `first_steps`.
        """
        super().__init__(run, other_rule, run.samples)
        self._stencils_at, self._first_steps, self._usual = stencils_at, first_steps, stencils_at(1.0)
        self.figures = [stencil.figure for stencil in self._usual]

    def _stencils(self, trial: Trial) -> Sequence[Stencil]:
        return self._stencils_at(0.5**trial.halvings) or self._usual

    def task(self, trial: Trial) -> Task:
        run, groups = trial.run, trial.run.plan.noise.groups
        job = joined([run.plan.job, *map(self._job, markets_of(self._stencils(trial)))])
        # Every market has the price's shift and coefficients, so that they cancel.
        return task_for(run, job, run.fit.repeat(len(job.payoffs), axis=0), groups, per_group(trial.samples, groups))

    def _job(self, bumped: Bumped) -> Job:
        plan, base = self.run.plan, self.run.plan.timeline
        timeline = Timeline.of(bumped.market, base.times, bumped.start, base.reference, self._first_steps)
        job, bump = job_in(plan, bumped.market, timeline), abs(np.log(timeline.forward[0] / base.forward[0]))
        # A bump wider than the paths' own spread would take them where the rule was never fitted.
        follows_first = bool(job.policy and (not bump.any() or (bump > base.total_vols).any()))
        return replace(job, payoffs=(job.payoffs[0]._replace(follows_first=follows_first),))

    def read(self, trial: Trial, sums: HostArray) -> Means:
        (base, *bumped), stencils = (sums[..., ONE, RESIDUAL] / sums[..., ONE, ONE]).T, self._stencils(trial)
        rounding = _ROUNDING_ULPS * np.finfo(np.float64).eps * abs(trial.run.fit[0, 0, 0])
        resolution = [rounding * sum(abs(weight) for _, weight in stencil.terms) for stencil in stencils]
        return Means(np.column_stack(list(differences(stencils, bumped, base).values())), base, np.array(resolution))

    def fall(self, wide: Means, narrow: Means) -> float:
        return 2.0 ** self._usual[0].order

    def is_thin(self, means: Means) -> HostArray:
        squares = deviations_of(means.figures) ** 2
        variance = squares.sum(axis=0)
        is_spiky = len(squares) * (squares**2).sum(axis=0) > _MOST_KURTOSIS * variance**2
        return np.asarray(is_spiky & (variance > means.resolution**2))
