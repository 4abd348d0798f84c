"""A Longstaff-Schwartz rule at work: when it exercises, and what a path that follows it is paid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from gpupricer.arrays import Array, Namespace, dot, per_path, rows, stack_rows
from gpupricer.fusion import Buffer, Table, UserCode, frozen, loop, map_state, when
from gpupricer.montecarlo.path import Claim, ExerciseOffer
from gpupricer.montecarlo.user_code.calling import call_user
from gpupricer.montecarlo.walk import Leg, PathState, Walker
from gpupricer.settings import Basis


class ExerciseChoice(NamedTuple):
    """What the rule needs to know about a path on one date."""

    # What exercise gains over the anchor, or 0 where it is certainly no better than holding on.
    stake: Array
    accrued: Array | None
    variables: Array


@dataclass(frozen=True)
class ExercisePolicy:
    """The form of the rule, which exercises where the stake exceeds its regression's fit.

    Date 0 is today, which is decided without regression, and date `dates` is maturity.
    """

    nodes: Table
    dates: Array
    regress_on: str
    in_the_money_only: bool
    degree: int | None
    basis: UserCode | None
    # A stake this small, relative to the payoff, is rounding error. Acting on it would split the backends.
    rounding: float

    def is_anchored(self, claim: Claim) -> bool:
        """Whether values are taken as a premium over the European, which leaves far less noise to regress."""
        return self.regress_on == "premium" and claim.floor_is_european

    def anchor(self, claim: Claim, offer: ExerciseOffer) -> Array:
        return offer.floor if self.is_anchored(claim) else 0.0

    def consider(self, xp: Namespace, leg: Leg) -> tuple[ExerciseOffer, ExerciseChoice]:
        offer = leg.claim.offer(xp, leg.state, leg.point)
        floor = offer.floor if self.regress_on == "premium" else 0.0
        worthwhile = offer.value - floor > self.rounding * xp.abs(offer.value)
        stake = xp.where(worthwhile, offer.value - self.anchor(leg.claim, offer), 0.0)
        variables = own_regressors(self.basis.held, xp, leg.point.spots) if self.basis else xp.stack(offer.variables)
        return offer, ExerciseChoice(stake, offer.accrued, variables)

    def regressors(self, claim: Claim, choice: ExerciseChoice) -> list[Array]:
        return rows(choice.variables) if self.basis else claim.regressors(choice.variables, self.degree)

    def size(self, claim: Claim, choice: ExerciseChoice) -> Array:
        return 1.0 if self.basis else claim.size(choice.variables)

    def fit(self, claim: Claim, choice: ExerciseChoice, coefficients: Array) -> Array:
        return self.size(claim, choice) * dot(rows(coefficients), self.regressors(claim, choice))


def own_regressors(basis: Basis, xp: Namespace, spots: Array) -> Array:
    like = spots[0, ...]
    return stack_rows(xp, [like, *(per_path(xp, term, like) for term in call_user(basis, xp, spots, spots))])[1:, :]


def exercises(choice: ExerciseChoice, fit: Array) -> Array:
    """A positive stake is required, which floors the fit at 0."""
    return (choice.stake > 0) & (choice.stake > fit)


def with_accrued(amount: Array, accrued: Array | None) -> Array:
    return amount if accrued is None else amount + accrued


class RealisedPayoff(NamedTuple):
    """A leg's value and its controls, taken where it stopped."""

    value: Array
    controls: Sequence[Array]


class _Stop(NamedTuple):
    """Whether a leg has stopped and, if so, what it was paid and the claim's snapshot there."""

    done: Array
    value: Array
    snapshot: tuple[Array, ...]


def held_to_maturity(xp: Namespace, leg: Leg) -> RealisedPayoff:
    return RealisedPayoff(leg.claim.value(xp, leg.state, leg.point), leg.claim.controls(xp, leg.state, leg.point))


def offered(xp: Namespace, policy: ExercisePolicy, leg: Leg, coefficients: Array) -> tuple[Array, Array, Array]:
    """Whether exercise could be right on a date, whether the rule takes it, and all that is paid if it does."""
    offer, choice = policy.consider(xp, leg)
    taken = frozen(xp, exercises(choice, policy.fit(leg.claim, choice, coefficients)))
    return choice.stake > 0, taken, with_accrued(offer.value, offer.accrued)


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
        outcomes.append(RealisedPayoff(value, leg.claim.stopped_controls(xp, snapshot)))
    return outcomes
