"""What a trade is expected to pay on each of its dates, and when it makes its last payment."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends import Backend, Executor, KernelRunner, to_device, to_host
from gpupricer.estimate import deviations_of
from gpupricer.fusion import Buffer, JobBatch, Paths, Table, loop, when
from gpupricer.methods.base import Trade
from gpupricer.methods.cash_flows import Flows
from gpupricer.montecarlo.exercise.stopping import offered
from gpupricer.montecarlo.exercise.training import fit_rules
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.noise.draws import DUAL_STREAMS
from gpupricer.montecarlo.plan import by_system, plans_for
from gpupricer.montecarlo.policy import with_accrued
from gpupricer.montecarlo.results import value_today
from gpupricer.montecarlo.walk import PathState, Walker
from gpupricer.products import payment_dates
from gpupricer.settings import MonteCarlo

# A task holds an amount for each date of each of its paths, up to about this many in all.
_AT_ONCE = 2**23
# A price that is this close to what exercise today pays is that.
_ROUNDING = 1e-9


class _Dates(NamedTuple):
    job: Job
    count: Array
    # Today's node, and then each date's.
    nodes: Table
    # For each date, its number as a real, and its row of the exercise rule or else 0.
    numbers: Table
    rows: Table


class _Task(NamedTuple):
    batch: JobBatch
    rule: HostArray | None
    dates: int
    draws: int
    stream: int
    paths: int


def _store_flows(paths: Paths, dates: _Dates, stream: Array, flows: Buffer, rule: Buffer | None = None) -> None:
    """A row for each date's discounted amount, and a last one with the number of the last date that paid any."""
    xp, policy, walker = paths.xp, dates.job.policy, Walker(paths, dates.job, stream)

    def on_date(date: Array, carried: tuple[PathState, Array, Array, Array]) -> tuple[PathState, Array, Array, Array]:
        path, before, has_stopped, last = carried
        path = walker.advance(path, dates.nodes[date], dates.nodes[date + 1])
        [leg] = walker.legs(path, dates.nodes[date + 1])
        paid, stops = with_accrued(paths.zero, leg.claim.received(leg.state)), has_stopped
        paid = when(date + 1 == dates.count, lambda _: leg.claim.value(xp, leg.state, leg.point), paid)

        def decide(held: tuple[Array, Array]) -> tuple[Array, Array]:
            assert policy and rule  # noqa: PT018
            _, is_taken, value = offered(xp, policy, leg, rule.gather(dates.rows[date], 0))
            return xp.where(is_taken, value, held[0]), has_stopped | is_taken

        if rule:
            paid, stops = when(dates.rows[date] > 0, decide, (paid, stops))
        amount = xp.where(has_stopped, 0.0, paid - before)
        flows.store(date, amount[None, :])
        return path, paid, stops, xp.where(amount != 0, dates.numbers[date], last)

    start = walker.start(), paths.zero, paths.zero > 0, paths.zero + dates.numbers[dates.count - 1]
    flows.store(dates.count, loop(0, dates.count, on_date, start)[-1][None, :])


def _sums(backend: Backend, task: _Task) -> HostArray:
    """For each date: the sum of its amounts, that of their squares, and the paths that end on it."""
    runner, xp = KernelRunner(backend, task.batch), backend.xp
    flows = runner.buffer(task.dates + 1, 1, task.paths)
    rule = {} if task.rule is None else {"rule": to_device(backend, task.rule[None], task.batch.dtype)}
    runner.run(_store_flows, task.paths, task.draws, stream=task.stream, flows=flows, **rule)
    amounts, last = xp.astype(flows[0, :-1, 0, : task.paths], xp.float64, copy=False), flows[0, -1, 0, : task.paths]
    sums = to_host(backend, xp.stack([xp.sum(amounts, axis=1), xp.sum(xp.square(amounts), axis=1)]))
    return np.vstack([sums, np.bincount(to_host(backend, last).astype(np.intp), minlength=task.dates)])


def simulated_flows(executor: Executor, trade: Trade, price: float) -> Flows:
    """On plain paths of their own, as many as price it, and under the same exercise rule if Monte Carlo did."""
    settings = trade.method if isinstance(trade.method, MonteCarlo) else MonteCarlo()
    [plan] = plans_for([trade._replace(method=settings.replace(control_variate=False), shared=None)])
    timeline, listed = plan.timeline, payment_dates(trade.product)
    if (now := value_today(plan, timeline.forward[0])) is not None and math.isclose(now, price, rel_tol=_ROUNDING):
        return Flows.certain(timeline.paid[0], price / timeline.discount[0])
    nodes = np.union1d(timeline.nodes([] if listed is None else listed), plan.exercise_nodes[1:]).astype(np.intp)
    rows = np.where(np.isin(nodes, plan.exercise_nodes[1:-1]), np.searchsorted(plan.exercise_nodes, nodes), 0)
    numbers = Table(np.arange(len(nodes), dtype=np.float64))
    dates = _Dates(plan.job.plain(), np.uint64(len(nodes)), Table(np.append(0, nodes)), numbers, Table(rows))
    [rule] = fit_rules(executor, [replace(plan, job=dates.job)])
    shared = JobBatch.of([dates], settings.dtype), rule.rows if rule else None, len(nodes), plan.noise.normals
    paths, size = settings.paths, max(_AT_ONCE // len(nodes), 1)
    firsts = enumerate(range(0, paths, size))
    tasks = (_Task(*shared, DUAL_STREAMS + number, min(size, paths - first)) for number, first in firsts)
    means, squares, ends = np.sum(list(executor.map(_sums, tasks)), axis=0) / paths
    discount, stderr = timeline.discount[nodes], np.sqrt(np.maximum(squares - means**2, 0.0) / paths)
    if plan.recipe.particles:
        # The leverage's own noise, from each system's on the same few paths.
        few = min(size, plan.recipe.particles.trial_samples)
        batches = (JobBatch.of([dates._replace(job=each.job.plain())], settings.dtype) for each in by_system(plan))
        sums = np.array(list(executor.map(_sums, (_Task(each, *shared[1:], DUAL_STREAMS, few) for each in batches))))
        stderr = np.hypot(stderr, np.linalg.norm(deviations_of(sums[:, 0] / few), axis=0))
    return Flows(timeline.paid[nodes], means / discount, stderr / discount, ends, paths)
