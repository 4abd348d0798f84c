"""What a kernel is given: many payoffs, in many markets, on one noise. It is all plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpupricer.fusion import Table, equals_among
from gpupricer.methods.timeline import Timeline
from gpupricer.montecarlo.dynamics.cash_dividends import WithDrops
from gpupricer.montecarlo.dynamics.jumps import WithJumps
from gpupricer.montecarlo.dynamics.quanto import WithQuanto
from gpupricer.montecarlo.noise.mixing import Mixing
from gpupricer.montecarlo.noise.noise import Noise
from gpupricer.montecarlo.path import Claim, Curves, Dynamics, column_table
from gpupricer.montecarlo.policy import ExercisePolicy


class PathMarket(NamedTuple):
    """All of a market that a kernel needs."""

    mixing: Mixing
    dynamics: Dynamics
    curves: Curves

    @classmethod
    def of(cls, dynamics: Dynamics, timeline: Timeline, has_random_vol: bool) -> "PathMarket":
        """Only a step whose vol is known can be given an opening's covariance by its correlation."""
        if timeline.quanto is not None:
            dynamics = WithQuanto.of(dynamics, timeline)
        if timeline.jumps:
            dynamics = WithJumps.of(dynamics, timeline)
        return cls(
            Mixing.of(replace(timeline, opening=None) if has_random_vol and timeline.opening else timeline),
            WithDrops.of(dynamics, timeline) if timeline.cash.any() else dynamics,
            Curves(column_table(timeline.forward), Table(timeline.discount)),
        )


class Payoff(NamedTuple):
    claim: Claim
    curves: Curves
    # Which of the job's dynamics moves its assets: one for them all, or one for each.
    markets: tuple[int, ...] = (0,)
    # Whether it is exercised when the job's first payoff is. The rule is fitted to that one's market, and near the
    # boundary a bump of vol or rate would swamp its margin. To first order the stopping time does not matter.
    follows_first: bool = False


@dataclass(frozen=True, eq=False)
class Job:
    noise: Noise
    # One for each of the dynamics, or one for all.
    mixings: tuple[Mixing, ...]
    dynamics: tuple[Dynamics, ...]
    payoffs: tuple[Payoff, ...]
    policy: ExercisePolicy | None = None
    is_controlled: bool = False

    @classmethod
    def of(
        cls,
        noise: Noise,
        market: PathMarket,
        claim: Claim,
        policy: ExercisePolicy | None = None,
        is_controlled: bool = False,
    ) -> "Job":
        """One payoff in one market."""
        return cls(noise, (market.mixing,), (market.dynamics,), (Payoff(claim, market.curves),), policy, is_controlled)

    @property
    def claim(self) -> Claim:
        """That of the first payoff."""
        return self.payoffs[0].claim

    @property
    def is_anchored(self) -> bool:
        return bool(self.policy and self.policy.is_anchored(self.claim))

    @property
    def has_no_noise(self) -> bool:
        return self.is_controlled and self.claim.is_replicated

    def plain(self) -> "Job":
        """On independent pseudo-random paths, as an exercise rule is fitted and judged."""
        return replace(self, noise=self.noise.plain())


def joined(jobs: Sequence[Job]) -> Job:
    """One job for some that each have one payoff, and differ only in that and in its market.

    What all the markets have in common is worked out once. A shock of spot or rate, for example, usually leaves the log
    returns alone, and they are then stepped once.
    """
    mixings, dynamics = tuple(job.mixings[0] for job in jobs), tuple(job.dynamics[0] for job in jobs)
    if len(equals_among(mixings)) == 1:
        mixings, dynamics = mixings[:1], dynamics[:1] if len(equals_among(dynamics)) == 1 else dynamics
    payoffs = tuple(job.payoffs[0]._replace(markets=(number % len(dynamics),)) for number, job in enumerate(jobs))
    return replace(jobs[0], mixings=mixings, dynamics=dynamics, payoffs=payoffs)
