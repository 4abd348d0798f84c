"""Figures from one kernel, which differentiates each path with respect to every number in its job."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import deviations_of
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.montecarlo.derivatives.call_spreads import SmoothedRoute
from gpupricer.montecarlo.derivatives.chain import CHAIN_ERROR, Chain
from gpupricer.montecarlo.derivatives.route import Means, Trial
from gpupricer.montecarlo.estimator import residuals
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.noise.noise import GROUPS
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.runs import Run
from gpupricer.montecarlo.tasks import Task

# A discontinuity that is met more often than this, in a run of so many samples, starts half as wide, as nearly all such
# need to.
_OFTEN, _LONG_RUN = 2, 2**19
# One group that holds this share of the variance is far from normal.
_LONE_GROUP = 0.5
# Few paths feel a far quote, which matters only if its error is this share of the largest quote's figure.
_MINOR_QUOTE = 0.01
# A path's derivative costs about this many prices.
_COST = 3
# Tapes come in powers of two from this size, so that few kernels are compiled.
_SHORTEST_TAPE = 16


def tape_length(trips: int) -> int:
    return 1 if trips == 1 else max(1 << (trips - 1).bit_length(), _SHORTEST_TAPE)


def gradient_for(plan: Plan) -> Gradient:
    nodes = plan.exercise_nodes
    trips = [*([len(nodes) - 1] if plan.job.policy else []), int(np.diff(nodes).max())]
    return Gradient(residuals, tuple(map(tape_length, trips)))


class Pathwise(SmoothedRoute):
    # The mean derivative to each number in the job, in the last trial.
    adjoints: HostArray

    def __init__(self, run: Run, other_rule: ContinuationFit | None, chain_for: Callable[[Plan], Chain]) -> None:
        self.chain_for = chain_for
        self._take_grid(run.plan)
        # With no antithetic twins it takes twice the samples.
        super().__init__(run, other_rule, run.paths // self.surveyed.noise.twins)

    def _take_grid(self, plan: Plan) -> None:
        self.chain = self.chain_for(plan)
        self.figures, self.surveyed, self.function = self.chain.figures, self.chain.job, gradient_for(plan)

    def on_grid_of(self, run: Run) -> Self:
        other = super().on_grid_of(run)
        other._take_grid(run.plan)  # noqa: SLF001  # It is of this class.
        return other

    def read_survey(self, sums: HostArray) -> None:
        super().read_survey(sums)
        self.has_width = bool(self.seen.visits.any())
        self.fewest_halvings = int(self.seen.visits.max() > _OFTEN and self.samples >= _LONG_RUN)

    def task(self, trial: Trial) -> Task:
        task = self.smoothed_task(trial, self.chain.job, 1 + self.chain.size)
        return task._replace(work=_COST * task.work)

    def read(self, trial: Trial, sums: HostArray) -> Means:
        count, (figures, resolution) = len(trial.samples) / len(sums), self.chain.applied(sums[:, 1:])
        if not np.isfinite(figures).all():
            raise FloatingPointError("a path's derivative is not finite")
        self.adjoints = sums[:, 1:].mean(axis=0) / count
        return Means(figures / count, sums[:, 0] / count, resolution / count)

    def fall(self, wide: Means, narrow: Means) -> float:
        """16 where the smoothing's bias is of fourth order. Where it is not, it plainly moves the price too."""
        if not self.moves_price(narrow):
            return 16.0
        return float(np.clip(abs((wide.price - self.sharp).mean() / (narrow.price - self.sharp).mean()), 1.25, 16))

    def moves_price(self, means: Means) -> bool:
        moved = means.price - self.sharp
        noise = moved.std(ddof=1) / math.sqrt(len(moved))
        return bool(abs(moved.mean()) > 4 * noise + CHAIN_ERROR * abs(self.sharp.mean()))

    def is_thin(self, means: Means) -> HostArray:
        squares = deviations_of(means.figures) ** 2
        stderr, is_lopsided = np.sqrt(squares.sum(axis=0)), squares.max(axis=0) > _LONE_GROUP * squares.sum(axis=0)
        is_thin = is_lopsided & (stderr > means.resolution) & (len(squares) == GROUPS)
        if quotes := self.chain.quotes:
            is_thin[-quotes:] &= stderr[-quotes:] > _MINOR_QUOTE * abs(means.mean[-quotes:]).max()
        return np.asarray(is_thin)
