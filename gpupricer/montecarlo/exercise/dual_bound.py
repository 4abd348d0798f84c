"""The dual bound of Andersen and Broadie (2004): above the price that a holder's rule gave, or below an issuer's.

Along each outer path, inner paths value holding on. The bound differs from the price by the mean of the
largest regret. Dates on which exercise is certainly wrong are skipped (Broadie and Cao, 2008).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, rows, total
from gpupricer.backends import Backend, Executor, KernelRunner, Provenance, padded, to_device, to_host
from gpupricer.estimate import Estimate
from gpupricer.fusion import MAX_LANES, Buffer, JobBatch, Paths, loop
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.exercise.stopping import RealisedPayoff, follow_rule, offered
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.noise.draws import DUAL_STREAMS
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.walk import PathState, Walker, state_width
from gpupricer.progress import Report

# Outer paths are dealt out to workers this many at a time.
_PATHS_PER_TASK = 256
# The cost grows as the square of the dates, so past this many dates the default outer paths fall to one task's.
_OUTER_PATHS, _MANY_DATES = 1024, 100
# Noise in the inner means raises the bound. The European takes most of it away, and so needs fewer inner paths.
# Without that they are as many as keep inner paths x dates^2 near a budget, within limits.
_ANCHORED_INNER, _FEWEST_INNER, _MOST_INNER, _INNER_BUDGET = 256, 512, 4096, 2**22
# Inner paths come in groups that share an outer path and run in lockstep.
_GROUP_BITS = MAX_LANES.bit_length() - 1
_ELIGIBLE, _EXERCISED, _HEDGED = range(3)


class _OuterPaths(NamedTuple):
    """One task: some outer paths of one trade, with all that a worker needs to follow them."""

    batch: JobBatch
    rule: HostArray
    fit: HostArray
    state_width: int
    dates: int
    draws: int
    # Groups of inner pairs for each outer path.
    groups: int
    side: int
    number: int
    paths: int


def _hedged(job: Job, outcome: RealisedPayoff, fit: Buffer) -> Array:
    """The value less a martingale. That changes no difference of conditional means, only their noise."""
    if job.is_anchored:
        return outcome.value - outcome.controls[0]
    coefficients = rows(fit.gather(0, 0))[1:]
    return total([outcome.value, *(-b * control for b, control in zip(coefficients, outcome.controls, strict=False))])


def outer_paths(
    paths: Paths, job: Job, stream: Array, rule: Buffer, fit: Buffer, history: Buffer, notes: Buffer
) -> None:
    """Store each date's state, whether exercise could be right, whether the rule takes it, and its value."""
    xp, policy = paths.xp, job.policy
    assert policy
    walker = Walker(paths, job, stream)

    def on_date(date: Array, path: PathState) -> PathState:
        path = walker.advance(path, policy.nodes[date - 1], policy.nodes[date])
        [leg] = walker.legs(path, policy.nodes[date])
        eligible, exercised, value = offered(xp, policy, leg, rule.gather(date, 0))
        outcome = RealisedPayoff(value, leg.claim.stopped_controls(xp, leg.claim.snapshot(xp, leg.point)))
        history.store(date, walker.pack(path))
        noted = (eligible, exercised, _hedged(job, outcome, fit))
        notes.store(date, xp.stack([xp.astype(note, paths.zero.dtype) for note in noted]))
        return path

    loop(1, policy.dates, on_date, walker.start())


def inner_paths(
    paths: Paths,
    job: Job,
    stream: Array,
    date: Array,
    rule: Buffer,
    fit: Buffer,
    history: Buffer,
    owners: Buffer,
    values: Buffer,
) -> None:
    """Store what an antithetic pair gets by holding on at `date`, from its outer path's state there."""
    policy, paired = job.policy, replace(job, noise=replace(job.noise, antithetic=True))
    assert policy
    walker = Walker(paths, paired, stream, first_node=policy.nodes[date])
    owner = owners.gather(0, paths.index >> _GROUP_BITS)[0, ...]
    single = Walker(paths, job, stream).unpack(history.gather(date, owner) + paths.zero)
    outcomes = follow_rule(walker, PathState(single.draws, single.models * 2, single.claims * 2), policy, rule, date)
    values.store(0, 0.5 * total(_hedged(job, outcome, fit) for outcome in outcomes)[None, :])


def _regrets(backend: Backend, outer: _OuterPaths) -> tuple[HostArray, Provenance]:
    """Each outer path's largest regret."""
    runner, xp, stream = KernelRunner(backend, outer.batch), backend.xp, (outer.number + 1) * DUAL_STREAMS
    dtype, inner = outer.batch.dtype, outer.groups * MAX_LANES
    history, notes = (
        runner.buffer(outer.dates, outer.state_width, outer.paths),
        runner.buffer(outer.dates, 3, outer.paths),
    )
    rule, fit = (to_device(backend, values, dtype) for values in (outer.rule, outer.fit))
    shared = {"rule": rule, "fit": fit, "history": history}
    runner.run(outer_paths, outer.paths, outer.draws, stream=stream, notes=notes, **shared)
    noted = to_host(backend, notes)[0, ..., : outer.paths].astype(np.float64)

    eligible = noted[:, _ELIGIBLE] > 0
    # For each date the eligible outer paths come first. The others fill the row, so any read of it is valid.
    order = to_device(backend, np.argsort(~eligible, axis=1, kind="stable"), "uint64")
    owners_of_groups = to_device(
        backend, np.arange(padded(outer.paths * inner) // MAX_LANES) // outer.groups % outer.paths, "int64"
    )
    values, means = runner.buffer(1, 1, outer.paths * inner), []
    for date, count in enumerate(eligible.sum(axis=1).tolist()):
        if count:
            owners = xp.reshape(xp.take(order[date, :], owners_of_groups), (1, 1, 1, -1))
            work = math.ceil(2 * outer.draws * (1 - date / outer.dates))
            own = {"stream": stream + date, "date": date, "owners": owners, "values": values}
            runner.run(inner_paths, count * inner, work, **own, **shared)
            samples = xp.reshape(values[0, 0, 0, : count * inner], (count, inner))
            means.append(xp.mean(xp.astype(samples, xp.float64), axis=1))

    # What exercise gains over holding on. The martingale has collected it wherever the rule exercised.
    advantage = np.zeros(eligible.shape)
    if means:
        advantage[eligible] = outer.side * (noted[:, _HEDGED][eligible] - to_host(backend, xp.concat(means)))
    collected = np.cumsum(advantage * noted[:, _EXERCISED], axis=0)
    regret = np.where(eligible, advantage - collected, -np.inf)
    return np.maximum(regret.max(axis=0), -collected[-1]), runner.provenance


def duality_gap(
    executor: Executor, plan: Plan, fit: ContinuationFit, controls: HostArray, progress: Report
) -> tuple[Estimate, set[Provenance]]:
    """`controls` is the pricing kernel's `fit` for this trade."""
    settings, dates, job = plan.settings, plan.exercise_dates, plan.job.plain()
    affordable = max(_FEWEST_INNER, min(_MOST_INNER, _INNER_BUDGET // dates**2 // 8 * 8))
    inner = settings.inner_paths or (_ANCHORED_INNER if job.is_anchored else affordable)
    outer = settings.outer_paths or (_OUTER_PATHS if dates <= _MANY_DATES else _PATHS_PER_TASK)
    batch, groups = JobBatch.of([job], settings.dtype), math.ceil(inner / (2 * MAX_LANES))
    shared = batch, fit.rows[None], controls[None], state_width(job), dates, job.noise.normals, groups
    starts = enumerate(range(0, outer, _PATHS_PER_TASK))
    tasks = (_OuterPaths(*shared, plan.side, number, min(_PATHS_PER_TASK, outer - first)) for number, first in starts)
    regrets, provenances = np.empty(0), set[Provenance]()
    for found, provenance in executor.map(_regrets, tasks):
        regrets = np.concatenate([regrets, found])
        provenances.add(provenance)
        progress(len(regrets) / outer)
    return Estimate.of_groups(regrets, "outer"), provenances
