"""What a path that follows a fitted exercise rule is paid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Buffer, Table, frozen, loop, map_state, when
from gpupricer.montecarlo.path import Curves, Leg, Point
from gpupricer.montecarlo.policy import ExercisePolicy, with_accrued
from gpupricer.montecarlo.walk import PathState, Walker


class RealisedPayoff(NamedTuple):
    """A leg's value and its controls, taken where it stopped."""

    value: Array
    controls: Sequence[Array]
    likelihood: Array | None = None


class _Stop(NamedTuple):
    """Whether a leg has stopped and, if so, its `_receipt` and the claim's snapshot there."""

    done: Array
    receipt: tuple[Array, ...]
    snapshot: tuple[Array, ...]


def held_to_maturity(xp: Namespace, leg: Leg) -> RealisedPayoff:
    claim, state, end = leg
    return RealisedPayoff(claim.value(xp, state, end), claim.controls(xp, state, end), end.likelihood)


def offered(xp: Namespace, policy: ExercisePolicy, leg: Leg, rule: Array) -> tuple[Array, Array, Array]:
    """Whether exercise could be right on a date, whether the rule takes it, and all that is paid if it does."""
    offer, choice = policy.consider(xp, leg)
    if policy.by_ranges:
        ends, log_return = rule - xp.log(leg.point.forward), leg.point.log_return
        taken = frozen(xp, xp.any((ends[::2, :] <= log_return) & (log_return <= ends[1::2, :]), axis=0))
    else:
        taken = frozen(xp, policy.exercises(choice, policy.fit(leg.claim, choice, rule)))
    return (choice.exercise_gain > 0) | taken, taken, with_accrued(offer.value, choice.accrued)


def _receipt(policy: ExercisePolicy, point: Point, value: Array) -> tuple[Array, ...]:
    """What shows a stopped leg's payment. A rule by ranges has no use for the value, which is then found just once."""
    if not policy.by_ranges:
        return (value,)
    return tuple(
        point.xp.broadcast_to(each, point.log_return.shape)
        for each in (point.log_return, point.forward, point.discount)
    )


def _paid(policy: ExercisePolicy, leg: Leg, receipt: tuple[Array, ...]) -> Array:
    if not policy.by_ranges:
        return receipt[0]
    log_return, forward, discount = receipt
    there = Curves(Table(lambda node: forward), Table(lambda node: discount[0, ...]))
    return leg.claim.value(leg.point.xp, leg.state, replace(leg.point, curves=there, state=(log_return,)))


def follow_rule(
    walker: Walker, path: PathState, policy: ExercisePolicy, rule: Buffer, after_date: Array = 0
) -> list[RealisedPayoff]:
    """Each leg's outcome if it follows the rule from the next date on. Row d of `rule` is date d's."""
    xp = walker.xp

    def updated(stop: _Stop, leg: Leg, taken: Array, value: Array) -> _Stop:
        kept = map_state(
            partial(xp.where, stop.done),
            stop[1:],
            (_receipt(policy, leg.point, value), leg.claim.snapshot(xp, leg.point)),
        )
        return _Stop(stop.done | taken, *kept)

    def on_date(date: Array, carried: tuple[PathState, list[_Stop]]) -> tuple[PathState, list[_Stop]]:
        path = walker.advance(carried[0], policy.nodes[date - 1], policy.nodes[date])

        def decide(stops: list[_Stop]) -> list[_Stop]:
            legs = walker.legs(path, policy.nodes[date])
            _, taken, values = zip(*(offered(xp, policy, leg, rule.gather(date, 0)) for leg in legs), strict=True)
            return list(map(updated, stops, legs, [taken[decider] for decider in walker.deciders], values))

        return path, when(date < policy.dates, decide, carried[1])

    zero = xp.zeros_like(path.models[0][0][0, ...])
    running = [
        _Stop(zero > 0, _receipt(policy, leg.point, zero), leg.claim.snapshot(xp, leg.point))
        for leg in walker.legs(path, 0)
    ]
    path, stops = loop(after_date + 1, policy.dates + 1, on_date, (path, running))
    outcomes = []
    for stop, leg in zip(stops, walker.legs(path, policy.nodes[policy.dates]), strict=True):
        _, receipt, snapshot = updated(stop, leg, stop.done, leg.claim.value(xp, leg.state, leg.point))
        outcomes.append(
            RealisedPayoff(_paid(policy, leg, receipt), leg.claim.stopped_controls(xp, snapshot), leg.point.likelihood)
        )
    return outcomes
