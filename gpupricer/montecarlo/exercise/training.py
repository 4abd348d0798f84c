"""Fits a Longstaff-Schwartz rule, backwards in time, with no wait for the device.

Regression needs each date's paths in reverse order. Where they do not all fit in memory, checkpoints are
kept and the paths between are made again from their counters, which changes no bit of them.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, positions_by, stack_rows
from gpupricer.backends import Backend, Executor, KernelRunner, free_bytes, padded, to_device
from gpupricer.errors import InputError
from gpupricer.fusion import Buffer, JobBatch, Paths, batches_of, lesser, loop, when
from gpupricer.montecarlo.exercise.ranges import exercise_ranges
from gpupricer.montecarlo.exercise.regression import ContinuationFit, Regressions
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.noise.draws import TRAINING
from gpupricer.montecarlo.path import Claim
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.policy import ExerciseChoice, ExercisePolicy, with_accrued
from gpupricer.montecarlo.walk import PathState, Walker, leg_today, state_width
from gpupricer.products import sign_of
from gpupricer.progress import Report

# The most that a batch's checkpoints take on the host. On a GPU they take up to half of its free memory.
HISTORY_BYTES = 2**29
# With very many paths, even the smallest number of checkpoints that can cover the dates takes more than that. Past
# this size the trade is refused, since an operating system would grant the memory and later kill the process.
_MOST_HOST_BYTES = 2**33
# Trades whose rules are fitted together hold their paths together, up to about this many paths x assets.
_TRAINED_TOGETHER = 2**22


class TrainingSet(NamedTuple):
    """Like trades to be fitted together, wherever an executor sends them."""

    batch: JobBatch
    paths: int
    dates: int
    draws_per_date: int
    # The numbers that a path stores for a checkpoint and in its ledger, and the regressors.
    state_width: int
    ledger_width: int
    regressors: int
    guide: HostArray | None

    @classmethod
    def of(cls, lead: Plan, batch: JobBatch, guide: HostArray | None) -> "TrainingSet":
        leg, policy, dates = leg_today(lead.job), lead.job.policy, lead.exercise_dates
        assert policy
        _, choice = policy.consider(np, leg)
        ledger, regressors = _pack_ledger(np, choice.exercise_gain, choice), policy.regressors(leg.claim, choice)
        widths = state_width(lead.job), len(ledger), len(regressors)
        return cls(batch, lead.training_paths, dates, math.ceil(lead.noise.normals / dates), *widths, guide)


def fit_rules(
    executor: Executor,
    plans: Sequence[Plan],
    progress: Report = lambda share: None,
    guides: Sequence[HostArray] | None = None,
) -> list[ContinuationFit | None]:
    """The exercise rule of each plan that has a choice to make. See `regress` for the guides."""
    early = [at for at, plan in enumerate(plans) if plan.job.policy]
    fits = {at: _from_thresholds(plans[at]) for at in early if plans[at].settings.thresholds is not None}
    left, sets = deque[list[int]](), []
    for own, batch in _batches(plans, [at for at in early if at not in fits]):
        left.append(own)
        sets.append(TrainingSet.of(plans[own[0]], batch, np.array([guides[at] for at in own]) if guides else None))

    def progress_of_set(share: float) -> None:
        progress((len(fits) + share * len(left[0])) / len(early))

    # A worker of a cluster cannot call back, so it reports only by finishing.
    for fitted in executor.map(partial(train, progress=progress_of_set) if executor.is_local else train, sets):
        progress_of_set(1.0)
        fits |= zip(left.popleft(), fitted, strict=True)
    if not all(np.isfinite(fit.coefficients).all() for fit in fits.values()):
        raise FloatingPointError("the regression overflowed")
    for at, fit in fits.items():
        if (policy := plans[at].job.policy) and policy.by_ranges:
            fits[at] = fit._replace(ranges=exercise_ranges(plans[at], fit.coefficients))
    return list(map(fits.get, range(len(plans))))


def _batches(plans: Sequence[Plan], chosen: Sequence[int]) -> Iterator[tuple[list[int], JobBatch]]:
    """Of the plans at the chosen positions, those that can be fitted together."""
    sizes = ((plans[at].training_paths, plans[at].exercise_dates, plans[at].noise.normals) for at in chosen)
    for alike in positions_by(sizes):
        lead = plans[chosen[alike[0]]]
        size = max(_TRAINED_TOGETHER // (lead.training_paths * lead.timeline.assets), 1)
        for first in range(0, len(alike), size):
            some = [chosen[at] for at in alike[first : first + size]]
            for inner, batch in batches_of([plans[at].job.plain() for at in some], lead.settings.dtype):
                yield [some[at] for at in inner], batch


def _from_thresholds(plan: Plan) -> ContinuationFit:
    """Thresholds as a fit on the basis {1}: holding on is worth what exercise pays at the threshold."""
    gains = sign_of(plan.trade.product) * (np.array(plan.settings.thresholds) - plan.trade.product.strike)
    return ContinuationFit(np.append(0.0, plan.timeline.discount[plan.exercise_nodes[1:-1]] * gains)[:, None, None])


def _pack_ledger(xp: Namespace, target: Array, choice: ExerciseChoice) -> Array:
    """A path's ledger carries its regression target, and the choice that waits for a fit, back to the date before."""
    return stack_rows(xp, [target, *(part for part in choice if part is not None)])


def _unpack_ledger(packed: Array, has_accrued: bool) -> tuple[Array, ExerciseChoice]:
    accrued = packed[2, ...] if has_accrued else None
    return packed[0, ...], ExerciseChoice(packed[1, ...], accrued, packed[2 + has_accrued :, :])


def record(
    paths: Paths, job: Job, date: Array, stop: Array, stride: Array, stores: Array, slot: Array, history: Buffer
) -> None:
    """From `date`, whose state is in `slot`, make `stores` checkpoints `stride` dates apart in the next slots."""
    assert job.policy
    nodes = job.policy.nodes
    walker = Walker(paths, job, TRAINING, first_node=nodes[date])

    def one_stride(number: Array, path: PathState) -> PathState:
        begin = date + number * stride
        path = walker.advance(path, nodes[begin], nodes[lesser(begin + stride, stop)])
        history.store(slot + number + 1, walker.pack(path))
        return path

    loop(0, stores, one_stride, when(date > 0, lambda _: walker.unpack(history.load(slot)), walker.start()))


def _settled(
    xp: Namespace, policy: ExercisePolicy, claim: Claim, target: Array, choice: ExerciseChoice, coefficients: Array
) -> Array:
    """The target once a date's choice has been made."""
    fit = policy.fit(claim, choice, coefficients)
    if policy.regress_on != "value":
        return xp.where(policy.exercises(choice, fit), with_accrued(choice.exercise_gain, choice.accrued), target)
    value = with_accrued(policy.better(xp, choice, fit), choice.accrued)
    # A fit made in the money says nothing outside it.
    return xp.where(choice.exercise_gain > 0, value, target) if policy.in_the_money_only else value


def regress(
    paths: Paths,
    job: Job,
    date: Array,
    slot: Array,
    history: Buffer,
    ledger: Buffer,
    rule: Buffer,
    guide: Buffer | None = None,
) -> Array:
    """Make the next date's choice, by the fit that it now has, and give this date's regression features.

    A row of `guide` is an earlier fit and a margin. Paths count for less the more margins they are from its boundary.
    """
    xp, policy = paths.xp, job.policy
    assert policy
    walker = Walker(paths, job, TRAINING)
    [leg] = walker.legs(walker.unpack(history.load(slot)), policy.nodes[date])

    def at_maturity(_: Array) -> Array:
        return paths.zero if policy.is_anchored(leg.claim) else leg.claim.value(xp, leg.state, leg.point)

    def after_choice(held: Array) -> Array:
        return _settled(xp, policy, leg.claim, held, pending, rule.gather(date + 1, 0))

    target, pending = _unpack_ledger(ledger.load(0), leg.claim.received(leg.state) is not None)
    target = when(date == policy.dates, at_maturity, target)
    # Maturity leaves no choice pending.
    target = when(date + 1 < policy.dates, after_choice, target)
    _, choice = policy.consider(xp, leg)
    ledger.store(0, _pack_ledger(xp, target, choice))

    future = (target if choice.accrued is None else target - choice.accrued) / policy.size(leg.claim, choice)
    features = xp.stack([paths.zero + feature for feature in (*policy.regressors(leg.claim, choice), future, 1.0)])
    if guide:
        earlier = guide.gather(date, 0)
        lead = (policy.fit(leg.claim, choice, earlier[:-1, :]) - choice.exercise_gain) / policy.size(leg.claim, choice)
        features = features / (1 + abs(lead) / earlier[-1, ...])
    regressed = xp.where(choice.exercise_gain > 0, features, 0.0) if policy.in_the_money_only else features
    # The normal equations square the basis's condition number, which leaves float32 no digits.
    return xp.astype(regressed, xp.float64, copy=False)[None, ...]


def _fan_out(dates: int, slots: int) -> tuple[int, int]:
    """The checkpoints for each level, and the fewest levels of them, that cover the dates in so many slots."""
    levels, fan = 1, dates
    while levels * fan > slots and fan > 2:
        levels += 1
        fan = next(fan for fan in range(2, dates + 1) if fan**levels >= dates)
    return fan, levels


def train(backend: Backend, training: TrainingSet, progress: Report = lambda share: None) -> list[ContinuationFit]:
    budget = free_bytes(backend) // 2 if backend.name == "cupy" else HISTORY_BYTES
    row_bytes = training.batch.jobs * padded(training.paths) * training.batch.reals.itemsize
    slots = min(budget // (row_bytes * training.state_width), training.dates)
    fewest_slots = math.prod(_fan_out(training.dates, slots)) + 1
    least = row_bytes * (fewest_slots * training.state_width + training.ledger_width)
    if backend.name != "cupy" and least > _MOST_HOST_BYTES:
        raise InputError(f"training_paths = {training.paths:,} would take {least / 2**30:.0f} GiB: give fewer")
    while True:
        try:
            return _train(KernelRunner(backend, training.batch), training, *_fan_out(training.dates, slots), progress)
        except MemoryError:
            if slots <= 2:
                raise
            slots //= 2


class _History:
    """The paths' states on each date, made again from checkpoints where they are not all kept."""

    def __init__(self, runner: KernelRunner, training: TrainingSet, fan: int, levels: int) -> None:
        self._runner, self._training, self._fan = runner, training, fan
        self.states = runner.buffer(fan * levels + 1, training.state_width, training.paths)

    def backwards(self, date: int, stop: int, slot: int, stride: int) -> Iterator[tuple[int, int]]:
        """The dates from `stop` down to just after `date`, each with the slot that holds it at that moment."""
        count, work = math.ceil((stop - date) / stride), self._training.draws_per_date * (stop - date)
        span = {"date": date, "stop": stop, "stride": stride, "stores": count, "slot": slot}
        self._runner.run(record, self._training.paths, work, history=self.states, **span)
        for number in reversed(range(count)):
            begin = date + number * stride
            if stride == 1:
                yield begin + 1, slot + number + 1
            else:
                yield from self.backwards(begin, min(begin + stride, stop), slot + number, stride // self._fan)


def _train(
    runner: KernelRunner, training: TrainingSet, fan: int, levels: int, progress: Report
) -> list[ContinuationFit]:
    history, paths, dates = _History(runner, training, fan, levels), training.paths, training.dates
    regressions = Regressions(runner, dates, training.regressors)
    ledger = runner.buffer(1, training.ledger_width, paths)
    buffers = {"history": history.states, "ledger": ledger, "rule": regressions.rule}
    if training.guide is not None:
        buffers["guide"] = to_device(runner.backend, training.guide, training.batch.dtype)
    for date, slot in history.backwards(0, dates, 0, fan ** (levels - 1)):
        gram = runner.run(regress, paths, training.regressors, date=date, slot=slot, **buffers)
        if date < dates:
            regressions.fit(date, gram)
        progress(1 - date / dates)
    return regressions.fits()
