"""The form of a Longstaff-Schwartz rule: what it regresses on, and when it exercises."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, dot, per_path, rows, stack_rows
from gpupricer.errors import InputError
from gpupricer.field_types import is_list
from gpupricer.fusion import Table, UserCode
from gpupricer.fusion.fingerprint import fingerprint, unknown
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Leg
from gpupricer.montecarlo.user_code.calling import call_user
from gpupricer.settings import Basis, MonteCarlo

# An exercise gain this small, relative to the payoff, is only the rounding error of each dtype. Acting on it would
# split the backends.
_ROUNDING = {"float64": 1e-10, "float32": 2e-6}
# A GPU's shared memory holds this many features for each thread of a warp, with room to spare.
_MOST_REGRESSORS = 150


class ExerciseChoice(NamedTuple):
    """What the rule needs to know about a path on one date."""

    # What exercise gains over the anchor, or 0 where it is certainly no better than holding on.
    exercise_gain: Array
    accrued: Array | None
    variables: Array


@dataclass(frozen=True)
class ExercisePolicy:
    """The form of the rule. A holder exercises where that gains more than the fit, and an issuer where it costs less.

    Date 0 is today, which is decided without regression, and date `dates` is maturity.
    """

    nodes: Table
    dates: Array
    regress_on: str
    in_the_money_only: bool
    degree: int | None
    basis: UserCode | None
    rounding: float
    # 1 if the holder decides, and -1 if the issuer does.
    side: int
    # Whether a fitted rule is followed by its ranges of the one spot (see exercise/ranges.py).
    by_ranges: bool

    @classmethod
    def of(
        cls, settings: MonteCarlo, timeline: Timeline, later_nodes: HostArray, side: int, sees_one_spot: bool
    ) -> "ExercisePolicy":
        """Given thresholds are a regression on a constant."""
        is_given = settings.thresholds is not None
        basis = _constant_basis if is_given else settings.basis
        return cls(
            nodes=Table(np.append(0, later_nodes)),
            dates=np.uint64(len(later_nodes)),
            regress_on="cash_flow" if is_given else settings.regress_on,
            in_the_money_only=settings.in_the_money_only,
            degree=settings.degree,
            basis=_checked_basis(basis, timeline) if basis else None,
            rounding=_ROUNDING[settings.dtype],
            side=side,
            by_ranges=sees_one_spot and not basis and settings.degree is None,
        )

    def is_anchored(self, claim: Claim) -> bool:
        """Whether values are taken as a premium over the European, which leaves far less noise to regress."""
        return self.regress_on == "premium" and claim.floor_is_european

    def anchor(self, claim: Claim, offer: ExerciseOffer) -> Array:
        return offer.floor if self.is_anchored(claim) else 0.0

    def consider(self, xp: Namespace, leg: Leg) -> tuple[ExerciseOffer, ExerciseChoice]:
        offer = leg.claim.offer(xp, leg.state, leg.point)
        floor = offer.floor if self.regress_on == "premium" else 0.0
        worthwhile = offer.value - floor > self.rounding * xp.abs(offer.value)
        exercise_gain = xp.where(worthwhile, offer.value - self.anchor(leg.claim, offer), 0.0)
        variables = _own_regressors(self.basis.held, xp, leg.point.spots) if self.basis else xp.stack(offer.variables)
        return offer, ExerciseChoice(exercise_gain, leg.claim.received(leg.state), variables)

    def regressors(self, claim: Claim, choice: ExerciseChoice) -> list[Array]:
        return rows(choice.variables) if self.basis else claim.regressors(choice.variables, self.degree)

    def size(self, claim: Claim, choice: ExerciseChoice) -> Array:
        return 1.0 if self.basis else claim.size(choice.variables)

    def fit(self, claim: Claim, choice: ExerciseChoice, coefficients: Array) -> Array:
        return self.size(claim, choice) * dot(rows(coefficients), self.regressors(claim, choice))

    def exercises(self, choice: ExerciseChoice, fit: Array) -> Array:
        """A positive exercise gain is required, which floors a holder's fit at 0."""
        gain = choice.exercise_gain
        return (gain > 0) & (gain > fit if self.side > 0 else gain < fit)

    def better(self, xp: Namespace, choice: ExerciseChoice, fit: Array) -> Array:
        """The value once the choice is made, where the fit is taken for that of holding on."""
        gain = choice.exercise_gain
        return xp.maximum(gain, fit) if self.side > 0 else xp.where(self.exercises(choice, fit), gain, fit)


def _own_regressors(basis: Basis, xp: Namespace, spots: Array) -> Array:
    like = spots[0, ...]
    return stack_rows(xp, [like, *(per_path(xp, term, like) for term in call_user(basis, xp, spots, spots))])[1:, :]


def with_accrued(amount: Array, accrued: Array | None) -> Array:
    return amount if accrued is None else amount + accrued


def _constant_basis(xp: Namespace, spots: Array) -> list[Array]:
    return [1.0]


def _checked_basis(basis: Basis, timeline: Timeline) -> UserCode:
    paths = timeline.assets + 2
    spots = np.repeat(timeline.forward[0][:, None], paths, axis=1)
    terms = call_user(basis, np, spots, spots)
    if (
        not is_list(terms)
        or not 0 < len(terms) <= _MOST_REGRESSORS
        or any(np.shape(term) not in ((), (paths,), (1, paths)) for term in terms)
    ):
        raise InputError(
            f"basis must return a list of 1 to {_MOST_REGRESSORS} regressors, each a number or an array shaped (paths,)"
        )
    return UserCode(
        basis, fingerprint(lambda xp: _own_regressors(basis, xp, unknown(xp, (timeline.assets, 1)))) or object()
    )
