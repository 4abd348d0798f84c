"""A note that its issuer may call, and what the value of leaving it alive is regressed on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace, clipped, rows
from gpupricer.fusion import Table, frozen
from gpupricer.methods.timeline import Timeline, after
from gpupricer.montecarlo.path import Claim, ExerciseOffer, Point, column_table
from gpupricer.montecarlo.payoffs.europeans import lognormal_snapshot
from gpupricer.montecarlo.payoffs.note import NoteClaim, NoteState, at_nodes, log_level
from gpupricer.numerics import powers
from gpupricer.products import Note, is_early
from gpupricer.products.note import dates_of

# A cubic stands in for the normal distribution, and reaches 0 and 1 at this many standard deviations.
_REACH = 2.0
# The coupons that matter most to a call are those within this share of the total vol to maturity.
_NEAR = 0.6
# A safe note's value has little noise, and is where a call is a close thing. So residuals are measured against the
# chance of a loss, plus this.
_LEAST_SIZE = 0.1
# A regression sees a log performance no further from 0 than this.
_FARTHEST = 1.5


def note_claim(note: Note, timeline: Timeline, scheme: str | None) -> Claim:
    plain = NoteClaim.of(note, timeline)
    if not is_early(note):
        return plain
    coupon_nodes = timeline.nodes(dates_of(note, "coupon_times"))
    following = np.append(coupon_nodes, -1)[coupon_nodes.searchsorted(np.arange(len(timeline.times)), "right")]
    growth = np.log(timeline.forward[-1] / timeline.forward) - 0.5 * after(timeline.variance)
    return CallableNoteClaim(
        **vars(plain),
        call_price=Table(at_nodes(note, "call_price", timeline)),
        log_growth=column_table(growth),
        log_coupon_level=Table(log_level(at_nodes(note, "coupon_level", timeline)[following])),
        log_put_strike=float(np.log(note.put_strike)),
        is_watched=len(dates_of(note, "knock_in_times")) > 1 and not note.knocked_in,
    )


def call_nodes(note: Note, timeline: Timeline) -> NDArray[np.intp]:
    return np.unique(timeline.nodes([*dates_of(note, "call_times"), note.maturity]))


@dataclass(frozen=True)
class CallableNoteClaim(NoteClaim):
    call_price: Table
    # What the log spots are expected to gain by maturity.
    log_growth: Table
    # That of the next coupon date.
    log_coupon_level: Table
    log_put_strike: float
    # Whether it may be knocked in before maturity.
    is_watched: bool

    def snapshot(self, xp: Namespace, point: Point) -> tuple[Array, ...]:
        return lognormal_snapshot(xp, point.log_return, point.total_vol_to_go) if self.europeans else ()

    def stopped_controls(self, xp: Namespace, snapshot: tuple[Array, ...]) -> Sequence[Array]:
        return self.as_controls(xp, [each.gain(xp, *snapshot) for each in self.europeans])

    def _chance_below(self, xp: Namespace, point: Point, log_level: Array, share: float = 1.0) -> Array:
        """About the chance that the performance is below a level, after this share of the total vol to maturity."""
        ratios = self.log_ratios(point) if self.weights is None else self.log_performance(xp, point)[None, :]
        scale = 0.5 / (_REACH * share * point.total_vol_to_go)
        place = clipped(xp, (log_level - share**2 * self.log_growth[point.node] - ratios) * scale + 0.5, 0.0, 1.0)
        below = place * place * (3 - 2 * place)
        if self.performance == "worst":
            return 1 - xp.prod(1 - below, axis=0)
        return xp.prod(below, axis=0) if self.performance == "best" else xp.mean(below, axis=0)

    def offer(self, xp: Namespace, state: NoteState, point: Point) -> ExerciseOffer:
        zero, of_state = xp.zeros_like(state.lowest), [state.account.owed] if self.has_memory else []
        loss_level = self.log_put_strike if self.log_protection is None else self.log_protection
        if self.is_watched:
            knocked_in = frozen(xp, self.is_knocked_in(state))
            loss_level = xp.where(knocked_in, self.log_put_strike, loss_level)
            of_state.append(xp.where(knocked_in, 1.0, zero))
        variables = [
            self._chance_below(xp, point, loss_level),
            self._chance_below(xp, point, self.log_coupon_level[point.node], _NEAR),
            clipped(xp, self.log_performance(xp, point), -_FARTHEST, _FARTHEST),
            self._chance_below(xp, point, 0.0),
            *of_state,
            *map(xp.sqrt, point.hidden),
        ]
        price = zero + point.discount * self.call_price[point.node]
        return ExerciseOffer(price, variables)

    def size(self, variables: Array) -> Array:
        return _LEAST_SIZE + variables[0, ...]

    def regressors(self, variables: Array, degree: int | None) -> list[Array]:
        (loss, missed, level, *others), per_size = rows(variables), 1 / self.size(variables)
        terms = [1.0, *powers(loss, 3 if degree is None else degree), *powers(missed, 2), *powers(level, 2)]
        terms += [loss * missed, loss * level]
        terms += [other * term for other in others for term in (1.0, loss, loss * loss, missed)]
        return [per_size * term for term in terms]
