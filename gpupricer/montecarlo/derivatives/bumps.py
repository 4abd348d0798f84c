"""Figures as differences between bumped markets, which are the markets of one job."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import deviations_of
from gpupricer.fusion.derivatives.gradient import Smoothed
from gpupricer.methods.directions import Bumped
from gpupricer.methods.stencils import Stencil, differences, markets_of
from gpupricer.montecarlo.derivatives.call_spreads import SmoothedRoute
from gpupricer.montecarlo.derivatives.plan import uneventful_steps
from gpupricer.montecarlo.derivatives.route import Means, Route, Trial, pricing_task
from gpupricer.montecarlo.estimator import ONE, RESIDUAL, residuals
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.job import Job, joined
from gpupricer.montecarlo.plan import job_in
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.tasks import Task

# The means of normal groups pass this kurtosis once in thousands of runs, and those of a few lone paths nearly always.
_MOST_KURTOSIS = 8
# A difference that varies by less than this share of its terms is only rounding error.
_ROUNDING_ULPS = 8
# A halving that changes a figure by this share of itself started from widths too wide for their order to hold.
_LARGE_CHANGE = 0.3


class Bumps(Route):
    def __init__(
        self, run: Run, other_rule: ContinuationFit | None, stencils_at: Callable[[float], Sequence[Stencil]]
    ) -> None:
        """`stencils_at` takes a size of bump, relative to the usual one, to stencils that share their markets."""
        super().__init__(run, other_rule, run.samples)
        self._stencils_at, self._usual = stencils_at, stencils_at(1.0)
        self.figures = [stencil.figure for stencil in self._usual]

    def _stencils(self, halvings: int) -> Sequence[Stencil]:
        return self._stencils_at(0.5**halvings) or self._usual

    def task(self, trial: Trial) -> Task:
        return pricing_task(trial.run, self._joined(trial.halvings), trial.samples)

    def _joined(self, halvings: int) -> Job:
        """Where spots are bumped, each asset is stepped once for each spot that it has, however they are combined."""
        plan, markets = self.run.plan, markets_of(self._stencils(halvings))
        job, spots = (
            joined([plan.job, *map(self._job, markets)]),
            [plan.market.spots, *(each.market.spots for each in markets)],
        )
        of_assets = [list(dict.fromkeys(column)) for column in np.transpose(spots).tolist()]
        if not 1 < (count := max(map(len, of_assets))) < len(job.dynamics):
            return job
        moved = (plan.market.bumped(spot=tuple(own[at % len(own)] for own in of_assets)) for at in range(1, count))
        dynamics = [plan.job.dynamics[0], *(self._job(Bumped(market)).dynamics[0] for market in moved)]
        picks = [tuple(map(list.index, of_assets, own.tolist())) for own in spots]
        payoffs = tuple(payoff._replace(markets=own) for payoff, own in zip(job.payoffs, picks, strict=True))
        return replace(job, dynamics=tuple(dynamics), payoffs=payoffs)

    def _job(self, bumped: Bumped) -> Job:
        plan, base = self.run.plan, self.run.plan.timeline
        timeline = base.in_market(bumped.market, bumped.start, uneventful_steps(plan))
        job, bump = job_in(plan, bumped.market, timeline), abs(np.log(timeline.forward[0] / base.forward[0]))
        # A bump wider than the paths' own spread would take them where the rule was never fitted.
        follows_first = bool(job.policy and (not bump.any() or (bump > base.total_vols).any()))
        return replace(job, payoffs=(job.payoffs[0]._replace(follows_first=follows_first),))

    def read(self, trial: Trial, sums: HostArray) -> Means:
        return self._differences(trial, sums[..., ONE, RESIDUAL] / sums[..., ONE, ONE])

    def _differences(self, trial: Trial, means: HostArray) -> Means:
        (base, *bumped), stencils = means.T, self._stencils(trial.halvings)
        rounding = _ROUNDING_ULPS * np.finfo(np.float64).eps * abs(trial.run.fit[0, 0, 0])
        resolution = [rounding * sum(abs(weight) for _, weight in stencil.terms) for stencil in stencils]
        return Means(np.column_stack(list(differences(stencils, bumped, base).values())), base, np.array(resolution))

    def fall(self, wide: Means, narrow: Means) -> float:
        return 2.0 ** self._usual[0].order

    def is_thin(self, means: Means) -> HostArray:
        squares = deviations_of(means.figures) ** 2
        variance = squares.sum(axis=0)
        is_spiky = len(squares) * (squares**2).sum(axis=0) > _MOST_KURTOSIS * variance**2
        return np.asarray(is_spiky & (variance > means.resolution**2))


class SmoothedBumps(Bumps, SmoothedRoute):
    """A second difference of a digital has a variance that grows as 1 / bump^3, and one of a call spread does not."""

    function = Smoothed(residuals)
    # A halving would multiply the noise by more than this.
    small_bias = 2.0

    @cached_property
    def surveyed(self) -> Job:  # type: ignore[override]
        """Every market is the unbumped one, so that all get the same widths."""
        job, own = self._joined(0), self.run.plan.job
        payoffs = tuple(payoff._replace(claim=own.claim, curves=own.payoffs[0].curves) for payoff in job.payoffs)
        return replace(job, dynamics=own.dynamics * len(job.dynamics), payoffs=payoffs)

    def fall(self, wide: Means, narrow: Means) -> float:
        change, noise = narrow.change_from(wide)
        return 4.0 if (change - self.clearly * noise > _LARGE_CHANGE * abs(narrow.mean)).any() else 16.0

    def task(self, trial: Trial) -> Task:
        job = self._joined(trial.halvings)
        return self.smoothed_task(trial, job, len(job.payoffs))

    def read(self, trial: Trial, sums: HostArray) -> Means:
        return self._differences(trial, sums / (len(trial.samples) / len(sums)))
