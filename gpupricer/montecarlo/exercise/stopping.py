"""What a path that follows a fitted exercise rule is paid."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Buffer, frozen, loop, map_state, when
from gpupricer.montecarlo.path import Leg
from gpupricer.montecarlo.policy import ExercisePolicy, with_accrued
from gpupricer.montecarlo.walk import PathState, Walker


class RealisedPayoff(NamedTuple):
    """A leg's value and its controls, taken where it stopped."""

    value: Array
    controls: Sequence[Array]
    likelihood: Array | None = None


class _Stop(NamedTuple):
    """Whether a leg has stopped and, if so, what it was paid and the claim's snapshot there."""

    done: Array
    value: Array
    snapshot: tuple[Array, ...]


def held_to_maturity(xp: Namespace, leg: Leg) -> RealisedPayoff:
    claim, state, end = leg
    return RealisedPayoff(claim.value(xp, state, end), claim.controls(xp, state, end), end.likelihood)


def offered(xp: Namespace, policy: ExercisePolicy, leg: Leg, coefficients: Array) -> tuple[Array, Array, Array]:
    """Whether exercise could be right on a date, whether the rule takes it, and all that is paid if it does."""
    offer, choice = policy.consider(xp, leg)
    taken = frozen(xp, policy.exercises(choice, policy.fit(leg.claim, choice, coefficients)))
    return choice.exercise_gain > 0, taken, with_accrued(offer.value, offer.accrued)


def follow_rule(
    walker: Walker, path: PathState, policy: ExercisePolicy, rule: Buffer, after_date: Array = 0
) -> list[RealisedPayoff]:
    """Each leg's outcome if it follows the rule from the next date on. Row d of `rule` is date d's fit."""
    xp = walker.xp

    def updated(stop: _Stop, leg: Leg, taken: Array, value: Array) -> _Stop:
        kept = map_state(partial(xp.where, stop.done), stop[1:], (value, leg.claim.snapshot(xp, leg.point)))
        return _Stop(stop.done | taken, *kept)

    def on_date(date: Array, carried: tuple[PathState, list[_Stop]]) -> tuple[PathState, list[_Stop]]:
        path = walker.advance(carried[0], policy.nodes[date - 1], policy.nodes[date])

        def decide(stops: list[_Stop]) -> list[_Stop]:
            legs = walker.legs(path, policy.nodes[date])
            _, taken, values = zip(*(offered(xp, policy, leg, rule.gather(date, 0)) for leg in legs), strict=True)
            return list(map(updated, stops, legs, [taken[decider] for decider in walker.deciders], values))

        return path, when(date < policy.dates, decide, carried[1])

    zero = xp.zeros_like(path.models[0][0][0, ...])
    running = [_Stop(zero > 0, zero, leg.claim.snapshot(xp, leg.point)) for leg in walker.legs(path, 0)]
    path, stops = loop(after_date + 1, policy.dates + 1, on_date, (path, running))
    outcomes = []
    for stop, leg in zip(stops, walker.legs(path, policy.nodes[policy.dates]), strict=True):
        _, value, snapshot = updated(stop, leg, stop.done, leg.claim.value(xp, leg.state, leg.point))
        outcomes.append(RealisedPayoff(value, leg.claim.stopped_controls(xp, snapshot), leg.point.likelihood))
    return outcomes
