"""What the routes that smooth a payoff share: a survey of its discontinuities, which sizes their call spreads."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.fusion import JobBatch, UntraceableError
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.fusion.derivatives.gradient import Smoothed
from gpupricer.fusion.kernel import argument_types
from gpupricer.montecarlo.derivatives.route import Route, Trial, pricing_task
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.tasks import Task

# A call spread's first half-width, over the typical distance from its discontinuity. That is about half a standard
# deviation. Twice as wide, its bias still goes as the fourth power, and so can be measured.
_FIRST_WIDTH = 1.0
# Before this share of the maturity, a call spread is narrower, as the paths are.
_EARLY = 0.25

_TIES = (
    "{line} tests a number that can tie or jump: compare what it was made from, "
    "as in spot <= strike for xp.maximum(spot - strike, 0) == 0, or keep a flag"
)


class SmoothedRoute(Route):
    function: Smoothed
    # The job that is surveyed, with the layout of those that follow.
    surveyed: Job

    def task_of(self, run: Run, job: Job, samples: range, arguments: Mapping[str, Any]) -> Task:
        task = pricing_task(run, job, samples)
        return task._replace(function=self.function, arguments={**task.arguments, **arguments})

    def survey_task(self) -> Task:
        arguments = Smoothed.survey(len(self.surveyed.payoffs), self.run.plan.settings.dtype)
        return self.task_of(self.run, self.surveyed, range(self.pilot), arguments)

    def read_survey(self, sums: HostArray) -> None:
        means, dtype = sums / (self.pilot / len(sums)), self.run.plan.settings.dtype
        self.sharp, self.seen = means[:, 0], Discontinuities.of(means.mean(axis=0), dtype)
        if self.seen.has_ties.any():
            types = argument_types(self.task_of(self.run, self.surveyed, range(0), {}).arguments)
            layout = JobBatch.of([self.surveyed]).layout
            line = self.function.line_of(int(self.seen.has_ties.argmax()), layout, types, dtype)
            raise UntraceableError(_TIES.format(line=line))

    def smoothed_task(self, trial: Trial, job: Job, accumulators: int) -> Task:
        arguments = spread_arguments(trial.run.plan, self.seen, trial.halvings, accumulators, trial.run.fit.dtype.name)
        return self.task_of(trial.run, job, trial.samples, arguments)


def spread_arguments(plan: Plan, seen: Discontinuities, halvings: int, accumulators: int, dtype: str) -> dict[str, Any]:
    # A path that meets a discontinuity on many dates moves only a little between them.
    widths = _FIRST_WIDTH * 0.5**halvings * seen.distance / np.maximum(np.sqrt(seen.visits) / 3, 1)
    return Smoothed.arguments(seen, widths, _steepening(plan), accumulators, dtype)


def _steepening(plan: Plan) -> HostArray:
    """For each trip of a kernel's outermost loop, which is over exercise dates from 1, or else over steps from 0."""
    times = plan.timeline.times
    ends = times[plan.exercise_nodes] if plan.job.policy else times[1:]
    return np.asarray(np.sqrt(np.maximum(_EARLY * times[-1] / np.maximum(ends, times[times > 0][0]), 1.0)))
