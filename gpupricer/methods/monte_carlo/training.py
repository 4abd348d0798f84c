"""Fits a Longstaff-Schwartz rule, backwards in time, with no wait for the device.

Regression needs each date's paths in reverse order. Where they do not all fit in memory, checkpoints are
kept and the paths between are made again from their counters, which changes no bit of them.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.backends import Backend
from gpupricer.backends.engine import Engine, Receipt
from gpupricer.backends.pacing import padded
from gpupricer.errors import InputError
from gpupricer.fusion.control import lesser, loop, when
from gpupricer.fusion.kernel import Buffer, Paths
from gpupricer.fusion.program import Program, flatten
from gpupricer.market import Claim
from gpupricer.methods.monte_carlo.draws import TRAINING
from gpupricer.methods.monte_carlo.exercise import Choice, Policy, exercises, with_accrued
from gpupricer.methods.monte_carlo.plan import Plan
from gpupricer.methods.monte_carlo.regression import Regressions
from gpupricer.methods.monte_carlo.walk import Cursor, Simulation, Walker
from gpupricer.numerics.elementwise import stack_rows

# The most that a batch's checkpoints take. A GPU gives half of what it has free.
HISTORY_BYTES = 2**29
# Even the fewest checkpoints may take more. An operating system would grant that, and later kill the process.
_MOST_HOST_BYTES = 2**33


class Study(NamedTuple):
    """The job of the kernels that fit or judge a rule."""

    simulation: Simulation
    policy: Policy


class Sizes(NamedTuple):
    """The numbers that a path stores for a checkpoint and for a pending choice, and the regressors."""

    state: int
    ledger: int
    regressors: int


class Training(NamedTuple):
    program: Program
    sizes: Sizes
    paths: int
    dates: int
    draws_per_date: int


class Rule(NamedTuple):
    # Shaped (jobs, dates, regressors, 1). Row 0, today, is unused.
    coefficients: HostArray
    # Shaped (jobs, dates, 2): the residual sum of squares, and the count of paths regressed.
    residuals: HostArray | None
    receipt: Receipt | None


def study_of(plan: Plan) -> Study:
    assert plan.policy
    return Study(plan.simulation.plain(), plan.policy)


def sizes_of(plan: Plan) -> Sizes:
    walker, policy = plan.host_walker, study_of(plan).policy
    cursor = walker.start()
    [leg] = walker.legs(cursor, 0)
    _, choice = policy.consider(np, leg)
    ledger = _pack_ledger(np, choice.stake, choice)
    return Sizes(len(walker.pack(cursor)), len(ledger), len(policy.regressors(leg.claim, choice)))


def training_paths(plan: Plan) -> int:
    settings = plan.settings
    anchored = study_of(plan).policy.is_anchored(plan.simulation.scenarios[0].claim)
    wanted = 2**16 if anchored else min(2**18, 2**22 // plan.law.assets)
    return settings.training_paths or min(wanted, max(settings.paths, 2**12))


def prepare(plans: list[Plan]) -> Training:
    first, dates = plans[0], len(plans[0].nodes) - 1
    program = Program.of([flatten(study_of(plan)) for plan in plans], first.settings.dtype)
    return Training(program, sizes_of(first), training_paths(first), dates, math.ceil(first.draws / dates))


def _pack_ledger(xp: Namespace, target: Array, choice: Choice) -> Array:
    return stack_rows(xp, [target, *(part for part in choice if part is not None)])


def _unpack_ledger(packed: Array, has_accrued: bool) -> tuple[Array, Choice]:
    accrued = packed[2, ...] if has_accrued else None
    return packed[0, ...], Choice(packed[1, ...], accrued, packed[2 + has_accrued :, :])


def record(
    paths: Paths,
    study: Study,
    stream: Array,
    date: Array,
    stop: Array,
    stride: Array,
    stores: Array,
    slot: Array,
    history: Buffer,
) -> None:
    """From `date`, whose state is in `slot`, make `stores` checkpoints `stride` dates apart in the next slots."""
    nodes = study.policy.nodes
    walker = Walker(paths, study.simulation, stream, first_node=nodes[date])

    def one_stride(number: Array, cursor: Cursor) -> Cursor:
        begin = date + number * stride
        cursor = walker.advance(cursor, nodes[begin], nodes[lesser(begin + stride, stop)])
        history.store(slot + number + 1, walker.pack(cursor))
        return cursor

    loop(0, stores, one_stride, when(date > 0, lambda _: walker.unpack(history.load(slot)), walker.start()))


def _settled(xp: Namespace, policy: Policy, claim: Claim, target: Array, choice: Choice, coefficients: Array) -> Array:
    """The target once a date's choice has been made."""
    fit = policy.fit(claim, choice, coefficients)
    if policy.regress_on != "value":
        return xp.where(exercises(choice, fit), with_accrued(choice.stake, choice.accrued), target)
    value = with_accrued(xp.maximum(choice.stake, fit), choice.accrued)
    # A fit made in the money says nothing outside it.
    return xp.where(choice.stake > 0, value, target) if policy.in_the_money_only else value


def regress(
    paths: Paths, study: Study, date: Array, slot: Array, history: Buffer, ledger: Buffer, rule: Buffer
) -> Array:
    """Make the next date's choice, by the fit that it now has, and give this date's regression features."""
    xp, policy = paths.xp, study.policy
    walker = Walker(paths, study.simulation, TRAINING)
    [leg] = walker.legs(walker.unpack(history.load(slot)), policy.nodes[date])
    _, choice = policy.consider(xp, leg)

    def at_maturity(_: Array) -> Array:
        return paths.zero if policy.is_anchored(leg.claim) else leg.claim.value(xp, leg.state, leg.point)

    target, pending = _unpack_ledger(ledger.load(0), choice.accrued is not None)
    target = when(date == policy.dates, at_maturity, target)
    # Maturity leaves no choice pending.
    target = when(
        date + 1 < policy.dates,
        lambda held: _settled(xp, policy, leg.claim, held, pending, rule.gather(date + 1, 0)),
        target,
    )
    ledger.store(0, _pack_ledger(xp, target, choice))

    future = (target if choice.accrued is None else target - choice.accrued) / policy.size(leg.claim, choice)
    features = xp.stack([paths.zero + feature for feature in (*policy.regressors(leg.claim, choice), future, 1.0)])
    regressed = xp.where(choice.stake > 0, features, 0.0) if policy.in_the_money_only else features
    # The normal equations square the basis's condition number, which leaves float32 no digits.
    return xp.astype(regressed, xp.float64, copy=False)[None, ...]


def _fan_out(dates: int, slots: int) -> tuple[int, int]:
    """The checkpoints for each level, and the fewest levels of them, that cover the dates in so many slots."""
    levels, fan = 1, dates
    while levels * fan > slots and fan > 2:
        levels += 1
        fan = next(fan for fan in range(2, dates + 1) if fan**levels >= dates)
    return fan, levels


def train(backend: Backend, training: Training, progress: Callable[[float], None] = lambda share: None) -> Rule:
    budget = backend._free_bytes() // 2 if backend.name == "cupy" else HISTORY_BYTES
    slot_bytes = training.program.jobs * training.sizes.state * padded(training.paths) * training.program.reals.itemsize
    slots = min(budget // slot_bytes, training.dates)
    least = slot_bytes * (math.prod(_fan_out(training.dates, slots)) + 1 + training.sizes.ledger / training.sizes.state)
    if backend.name != "cupy" and least > _MOST_HOST_BYTES:
        raise InputError(f"training_paths = {training.paths:,} would take {least / 2**30:.0f} GiB: give fewer")
    while True:
        try:
            return _train(Engine(backend, training.program), training, *_fan_out(training.dates, slots), progress)
        except MemoryError:
            if slots <= 2:
                raise
            slots //= 2


class _History:
    """The paths' states on each date, made again from checkpoints where they are not all kept."""

    def __init__(self, engine: Engine, training: Training, fan: int, levels: int) -> None:
        self._engine, self._training, self._fan = engine, training, fan
        self.states = engine.buffer(fan * levels + 1, training.sizes.state, training.paths)

    def backwards(self, date: int, stop: int, slot: int, stride: int) -> Iterator[tuple[int, int]]:
        """The dates from `stop` down to just after `date`, each with the slot that holds it at that moment."""
        count, work = math.ceil((stop - date) / stride), self._training.draws_per_date * (stop - date)
        span = {"date": date, "stop": stop, "stride": stride, "stores": count, "slot": slot}
        self._engine.run(record, self._training.paths, work, stream=TRAINING, history=self.states, **span)
        for number in reversed(range(count)):
            begin = date + number * stride
            if stride == 1:
                yield begin + 1, slot + number + 1
            else:
                yield from self.backwards(begin, min(begin + stride, stop), slot + number, stride // self._fan)


def _train(engine: Engine, training: Training, fan: int, levels: int, progress: Callable[[float], None]) -> Rule:
    program, sizes, paths, dates, _ = training
    history = _History(engine, training, fan, levels)
    regressions = Regressions(engine.backend, program, dates, sizes.regressors)
    buffers = {"history": history.states, "ledger": engine.buffer(1, sizes.ledger, paths), "rule": regressions.rule}
    for date, slot in history.backwards(0, dates, 0, fan ** (levels - 1)):
        gram = engine.run(regress, paths, sizes.regressors, date=date, slot=slot, **buffers)
        if date < dates:
            regressions.fit(date, gram)
        progress(1 - date / dates)
    return Rule(*regressions.to_host(), engine.receipt)
