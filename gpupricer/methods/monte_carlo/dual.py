"""The upper bound of Andersen and Broadie (2004), from the rule that gave the lower one.

Along each outer path, inner paths value holding on. The bound exceeds the lower one by the mean of the
largest regret. Dates on which exercise is certainly wrong are skipped (Broadie and Cao, 2008).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends import Backend
from gpupricer.backends.engine import Engine, Receipt
from gpupricer.backends.pacing import padded
from gpupricer.backends.site import Site
from gpupricer.fusion.control import loop
from gpupricer.fusion.graph import MAX_LANES
from gpupricer.fusion.kernel import Buffer, Paths
from gpupricer.fusion.program import Program, flatten
from gpupricer.methods.monte_carlo.draws import DUAL_STREAMS
from gpupricer.methods.monte_carlo.exercise import Outcome, follow_rule, offered
from gpupricer.methods.monte_carlo.plan import Plan
from gpupricer.methods.monte_carlo.training import Study, sizes_of, study_of
from gpupricer.methods.monte_carlo.walk import Cursor, Walker
from gpupricer.numerics.elementwise import rows, total

# Outer paths are dealt out in lots of this many.
_LOT = 256
# Inner paths come in groups that share an outer path and run in lockstep.
_GROUP_BITS = MAX_LANES.bit_length() - 1
_ELIGIBLE, _EXERCISED, _HEDGED = range(3)


class _Lot(NamedTuple):
    program: Program
    rule: HostArray
    fit: HostArray
    state_width: int
    dates: int
    draws: int
    # Groups of inner pairs for each outer path.
    groups: int
    number: int
    outer: int


class Gap(NamedTuple):
    mean: float
    stderr: float
    receipts: frozenset[Receipt]


def _hedged(study: Study, outcome: Outcome, fit: Buffer) -> Array:
    """The value less a martingale. That changes no difference of conditional means, only their noise."""
    if study.policy.is_anchored(study.simulation.scenarios[0].claim):
        return outcome.value - outcome.controls[0]
    coefficients = rows(fit.gather(0, 0))[1:]
    return total([outcome.value, *(-b * control for b, control in zip(coefficients, outcome.controls, strict=False))])


def outer_paths(
    paths: Paths, study: Study, stream: Array, rule: Buffer, fit: Buffer, history: Buffer, notes: Buffer
) -> None:
    """Store each date's state, whether exercise could be right, whether the rule takes it, and its value."""
    xp, policy = paths.xp, study.policy
    walker = Walker(paths, study.simulation, stream)

    def on_date(date: Array, cursor: Cursor) -> Cursor:
        cursor = walker.advance(cursor, policy.nodes[date - 1], policy.nodes[date])
        [leg] = walker.legs(cursor, policy.nodes[date])
        eligible, exercised, value = offered(xp, policy, leg, rule.gather(date, 0))
        outcome = Outcome(value, leg.claim.stopped_controls(xp, leg.claim.snapshot(xp, leg.point)))
        history.store(date, walker.pack(cursor))
        noted = (eligible, exercised, _hedged(study, outcome, fit))
        notes.store(date, xp.stack([xp.astype(note, paths.zero.dtype) for note in noted]))
        return cursor

    loop(1, policy.dates, on_date, walker.start())


def inner_paths(
    paths: Paths,
    study: Study,
    stream: Array,
    date: Array,
    rule: Buffer,
    fit: Buffer,
    history: Buffer,
    owners: Buffer,
    values: Buffer,
) -> None:
    """Store what an antithetic pair gets by holding on at `date`, from its outer path's state there."""
    policy = study.policy
    walker = Walker(paths, replace(study.simulation, antithetic=True), stream, first_node=policy.nodes[date])
    owner = owners.gather(0, paths.index >> _GROUP_BITS)[0, ...]
    single = Walker(paths, study.simulation, stream).unpack(history.gather(date, owner) + paths.zero)
    outcomes = follow_rule(walker, Cursor(single.draws, single.noises * 2, single.claims * 2), policy, rule, date)
    values.store(0, 0.5 * total(_hedged(study, outcome, fit) for outcome in outcomes)[None, :])


def _regrets(backend: Backend, lot: _Lot) -> tuple[HostArray, Receipt]:
    """Each outer path's largest regret."""
    engine, xp, stream = Engine(backend, lot.program), backend.xp, (lot.number + 1) * DUAL_STREAMS
    dtype, inner = lot.program.dtype, lot.groups * MAX_LANES
    history, notes = engine.buffer(lot.dates, lot.state_width, lot.outer), engine.buffer(lot.dates, 3, lot.outer)
    shared = {
        "rule": backend._to_device(lot.rule, dtype),
        "fit": backend._to_device(lot.fit, dtype),
        "history": history,
    }
    engine.run(outer_paths, lot.outer, lot.draws, stream=stream, notes=notes, **shared)
    noted = backend._to_host(notes)[0, ..., : lot.outer].astype(np.float64)

    eligible = noted[:, _ELIGIBLE] > 0
    # For each date the eligible outer paths come first. The others fill the row, so any read of it is valid.
    order = backend._to_device(np.argsort(~eligible, axis=1, kind="stable"), "uint64")
    owners_of_groups = backend._to_device(
        np.arange(padded(lot.outer * inner) // MAX_LANES) // lot.groups % lot.outer, "int64"
    )
    values, means = engine.buffer(1, 1, lot.outer * inner), []
    for date, count in enumerate(eligible.sum(axis=1).tolist()):
        if count:
            owners = xp.reshape(xp.take(order[date, :], owners_of_groups), (1, 1, 1, -1))
            work = math.ceil(2 * lot.draws * (1 - date / lot.dates))
            engine.run(
                inner_paths,
                count * inner,
                work,
                stream=stream + date,
                date=date,
                owners=owners,
                values=values,
                **shared,
            )
            samples = xp.reshape(values[0, 0, 0, : count * inner], (count, inner))
            means.append(xp.mean(xp.astype(samples, xp.float64), axis=1))

    # What exercise gains over holding on. The martingale has collected it wherever the rule exercised.
    advantage = np.zeros(eligible.shape)
    if means:
        advantage[eligible] = noted[:, _HEDGED][eligible] - backend._to_host(xp.concat(means))
    collected = np.cumsum(advantage * noted[:, _EXERCISED], axis=0)
    regret = np.where(eligible, advantage - collected, -np.inf)
    return np.maximum(regret.max(axis=0), -collected[-1]), engine.receipt


def duality_gap(site: Site, plan: Plan, rule: HostArray, fit: HostArray, progress: Callable[[float], None]) -> Gap:
    study, settings, dates = study_of(plan), plan.settings, len(plan.nodes) - 1
    anchored = study.policy.is_anchored(study.simulation.scenarios[0].claim)
    # Noise in the inner means raises the bound, and the European takes most of that noise away.
    inner = settings.inner_paths or (256 if anchored else max(512, min(4096, 2**19 // dates**2 * 8)))
    outer = settings.outer_paths or (1024 if dates <= 100 else _LOT)
    program = Program.of([flatten(study)], settings.dtype)
    shared = (
        program,
        rule[None],
        fit[None],
        sizes_of(plan).state,
        dates,
        plan.draws,
        math.ceil(inner / (2 * MAX_LANES)),
    )
    lots = (_Lot(*shared, number, min(_LOT, outer - first)) for number, first in enumerate(range(0, outer, _LOT)))
    regrets, receipts = np.empty(0), set[Receipt]()
    for found, receipt in site.map(_regrets, lots):
        regrets = np.concatenate([regrets, found])
        receipts.add(receipt)
        progress(len(regrets) / outer)
    return Gap(float(regrets.mean()), float(regrets.std(ddof=1) / math.sqrt(outer)), frozenset(receipts))
