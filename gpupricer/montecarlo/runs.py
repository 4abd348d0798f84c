"""A plan's paths so far, which can be taken further."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.backends import Executor, FixedTable, Provenance
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.fusion import BLOCK, batches_of, equals_among
from gpupricer.montecarlo.estimator import FEATURES, ONE, RESIDUAL, sample
from gpupricer.montecarlo.exercise.loss import usual_loss
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.exercise.training import fit_rules
from gpupricer.montecarlo.job import Job, joined
from gpupricer.montecarlo.moments import Moments, fit_controls, moments_of, no_fit, with_rarity_seen
from gpupricer.montecarlo.noise.draws import PILOT, PRICING
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.tasks import Task, sums_of
from gpupricer.numerics.sobol import byte_tables
from gpupricer.progress import Report

# The pilot takes this share of the samples, within limits, so that it adds about 3% to the time and fits the controls
# well. With no controls it only has to find a shift near the mean.
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT, _UNCONTROLLED_PILOT = 1 / 32, BLOCK, 8 * BLOCK, 32
# With early exercise each finer grid needs a rule of its own, which is too dear for this share of the price.
_NEGLIGIBLE_IF_EARLY = 2e-4
# A loss of this share of a target takes ten times the paths to make up for.
MOST_LOSS = 0.95
# A job has at most so many payoffs, and so many payoffs x assets, since its code grows with them. A GPU's registers
# hold half of that.
_MOST_PAYOFFS, _MOST_LEGS = 8, 24
# Fewer payoffs than this do not repay compiling a kernel for them.
_FEWEST_PAYOFFS = 4


@dataclass(eq=False)
class Run:
    plan: Plan
    rule: ContinuationFit | None
    # The trade's row of the pricing kernel's `fit`, in the dtype that it runs in.
    fit: HostArray
    groups: int
    provenances: set[Provenance] = field(default_factory=set)
    # The samples in each group, their Gram matrices, shaped (groups, k, k), and what those show.
    count: int = 0
    sums: Any = 0.0
    moments: Moments = Moments(0.0, 0.0, 0.0, 0.0)  # noqa: RUF009  # A tuple cannot change.
    # The dual bound's distance from the price, once that has been measured.
    gap: Estimate | None = None
    # What finer grids add to the price, and the size of the time steps' bias that is then left.
    correction: Estimate | None = None
    step_bias: float = 0.0
    # What a model's fitted leverage adds to the error, and has to say of itself.
    fit_noise: Estimate | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return self.count * self.groups

    @property
    def paths(self) -> int:
        return self.samples * self.plan.noise.twins

    @property
    def means(self) -> HostArray:
        """Each group's mean residual."""
        return np.asarray(self.sums[:, ONE, RESIDUAL] / self.count)

    @property
    def estimate(self) -> Estimate:
        """A run in one group takes its error from the paths' own variance, which is then its one deviation."""
        mean, stderr, *_ = self.moments
        own = Estimate.sampled(mean, deviations_of(self.means) if self.groups > 1 else np.array([stderr]))
        return own + self.fit_noise if self.fit_noise else own

    @property
    def usual_loss(self) -> float | None:
        """Of its exercise rule. None where that is not known."""
        mean, _, variance, _ = self.moments
        return usual_loss(self.plan, self.rule, mean, math.sqrt(variance)) if self.rule else 0.0

    @property
    def loss(self) -> float | None:
        """As measured, or else as is usual. On a ridge the dual bound is loose, since it sees a step's end too soon."""
        is_tight = not self.plan.job.claim.is_exercised_between_dates
        return max(self.gap.value, 0.0) if self.gap and is_tight else self.usual_loss

    @property
    def target(self) -> float | None:
        """What the exercise rule's loss and a fit's noise leave of `target_error`, or all if that is too little."""
        whole, loss = (
            self.plan.settings.target_error,
            math.hypot(self.loss or 0.0, (self.fit_noise or Estimate()).stderr),
        )
        return math.sqrt(whole**2 - loss**2) if whole and loss < MOST_LOSS * whole else whole

    @property
    def negligible_bias(self) -> float:
        """A time grid's bias below this is worth neither a finer grid nor a warning, whatever the error bar."""
        is_lenient = self.rule and not self.plan.settings.target_error
        return max(self.usual_loss or 0.0, _NEGLIGIBLE_IF_EARLY * abs(self.moments.mean) if is_lenient else 0.0)


def task_for(run: Run, job: Job, fit: HostArray, groups: int, samples: range, stream: int = PRICING) -> Task:
    """The pricing kernel on a job that has the run's noise and exercise rule. `fit` has a row for each payoff."""
    arguments: dict[str, Any] = {"stream": stream, "fit": fit[None]}
    if run.rule:
        arguments["rule"] = run.rule.rows[None].astype(fit.dtype)
    if job.noise.bridge:
        arguments["sobol"] = FixedTable(byte_tables, job.noise.normals)
    dtype, work = "float32" if fit.dtype == np.float32 else "float64", run.plan.work * len(job.payoffs)
    return Task(sample, job, dtype, work, groups, samples, arguments, run.provenances)


def pilot_size(plan: Plan) -> int:
    return min(max(int(plan.samples * _PILOT_SHARE), _SMALLEST_PILOT), _LARGEST_PILOT)


def piloted(executor: Executor, plans: Sequence[Plan], training: Report = lambda share: None) -> list[Run]:
    """Empty runs, each with any exercise rule fitted, and centred and controlled by what a few other paths showed."""
    runs, tasks = [], []
    for plan, rule in zip(plans, fit_rules(executor, plans, training), strict=True):
        run = Run(plan, rule, no_fit(1, plan.settings.dtype), plan.groups, set(rule.provenances if rule else ()))
        size = pilot_size(plan) if plan.job.is_controlled else _UNCONTROLLED_PILOT
        runs.append(run)
        tasks.append(task_for(run, plan.job, run.fit, 1, range(size), PILOT))
    for positions, sums in sums_of(executor, tasks):
        for at, fit in zip(positions, fit_controls(sums[:, 0, 0], tasks[positions[0]].dtype), strict=True):
            runs[at].fit = fit[None]
    return runs


def extend(executor: Executor, counts: Mapping[Run, int], progress: Report = lambda share: None) -> None:
    """Takes each run up to so many samples in each of its groups."""
    members = list(_sharing_jobs(counts, executor.has_gpus))
    tasks = []
    for lead, *others in members:
        job = joined([run.plan.job for run in (lead, *others)]) if others else lead.plan.job
        fit = np.concatenate([run.fit for run in (lead, *others)]) if others else lead.fit
        tasks.append(task_for(lead, job, fit, lead.groups, range(lead.count, counts[lead])))
    for positions, sums in sums_of(executor, tasks, progress):
        by_payoff = sums.swapaxes(1, 2).reshape(-1, sums.shape[1], *sums.shape[3:])
        found = dict(zip((run for at in positions for run in members[at]), by_payoff, strict=True))
        add_sums(found, counts[members[positions[0]][0]])
        for at in positions:
            for run in members[at][1:]:
                run.provenances |= tasks[at].provenances


def add_sums(found: Mapping[Run, HostArray], count: int) -> None:
    """Takes in each run's Gram matrices by group, which bring it to so many samples in each."""
    totals = np.array([run.sums + more[..., :FEATURES, :FEATURES] for run, more in found.items()])
    moments = moments_of(totals, np.concatenate([run.fit for run in found]))
    for run, total, *own in zip(found, totals, *(column.tolist() for column in moments), strict=True):
        run.count, run.sums, run.moments = count, total, Moments(*own)
        if not (run.plan.noise.tilt or run.plan.noise.bridge):
            run.moments = with_rarity_seen(run.moments, run.samples)


def _sharing_jobs(counts: Mapping[Run, int], on_gpu: bool) -> Iterator[list[Run]]:
    """The runs of each job. A book's trades and scenarios share one where they are on the same noise.

    The last run of a job may be repeated, so that jobs have one size and need one kernel.
    """
    alone = dict.fromkeys(counts)
    shared = [run for run in counts if run.plan.trade.shared and not run.rule]
    for alike in positions_by((run.groups, run.count, counts[run], run.plan.timeline.assets) for run in shared):
        runs = [shared[at] for at in alike]
        most = min(_MOST_PAYOFFS, _MOST_LEGS // runs[0].plan.timeline.assets) // (2 if on_gpu else 1)
        for sets in _on_one_noise(runs) if most > 1 and len(runs) >= _FEWEST_PAYOFFS else ():
            largest = max(map(len, sets))
            size = math.ceil(largest / math.ceil(largest / most))
            for part in (each[first : first + size] for each in sets for first in range(0, len(each), size)):
                if 2 * len(part) >= size:
                    yield part + part[-1:] * (size - len(part))
                    for run in part:
                        del alone[run]
    yield from ([run] for run in alone)


def _on_one_noise(runs: Sequence[Run]) -> Iterator[list[list[Run]]]:
    """For each layout, the sets of runs that have the same noise, and the same dynamics too where many do."""

    def equal(some: Sequence[Run], parts: Sequence[Any]) -> list[list[Run]]:
        return [[some[at] for at in each] for each in equals_among(parts) if len(each) >= _FEWEST_PAYOFFS]

    for positions, _ in batches_of([run.plan.job for run in runs]):
        alike = [runs[at] for at in positions]
        if sets := equal(alike, [run.plan.noise for run in alike]):
            stepped_once = [part for each in sets for part in equal(each, [run.plan.job.dynamics for run in each])]
            yield stepped_once if 2 * sum(map(len, stepped_once)) > sum(map(len, sets)) else sets
