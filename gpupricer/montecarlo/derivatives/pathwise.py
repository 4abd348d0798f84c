"""Figures from one kernel, which differentiates each path with respect to every number in its job."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import deviations_of
from gpupricer.fusion import UntraceableError
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.fusion.kernel import argument_types
from gpupricer.montecarlo.derivatives.chain import CHAIN_ERROR, Chain
from gpupricer.montecarlo.derivatives.route import Means, Route, Trial, per_group
from gpupricer.montecarlo.estimator import residual
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.noise.noise import GROUPS
from gpupricer.montecarlo.runs import Run, task_for
from gpupricer.montecarlo.tasks import Task

# A call spread's first half-width, over the typical distance from its discontinuity. That is about half a standard
# deviation. Twice as wide, its bias still goes as the fourth power, and so can be measured.
_FIRST_WIDTH = 1.0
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

_TIES = (
    "{line} tests a number that can tie or jump: compare what it was made from, "
    "as in spot <= strike for xp.maximum(spot - strike, 0) == 0, or keep a flag"
)


class Pathwise(Route):
    """Its first run is a survey of the payoff's discontinuities, which sizes their call spreads."""

    def __init__(self, run: Run, other_rule: ContinuationFit | None, chain: Chain) -> None:
        # With no antithetic twins it takes twice the samples.
        super().__init__(run, other_rule, run.paths // chain.job.noise.twins)
        self._chain, self.figures, nodes = chain, chain.figures, run.plan.exercise_nodes
        trips = [*([len(nodes) - 1] if run.rule else []), int(np.diff(nodes).max())]
        longest = tuple(1 if count == 1 else max(1 << (count - 1).bit_length(), _SHORTEST_TAPE) for count in trips)
        self._gradient = Gradient(residual, longest)

    def _task(self, run: Run, samples: range, sweep: Mapping[str, Any]) -> Task:
        groups = run.plan.noise.groups
        task = task_for(run, self._chain.job, run.fit, groups, per_group(samples, groups))
        return task._replace(function=self._gradient, work=_COST * task.work, arguments={**task.arguments, **sweep})

    def survey_task(self) -> Task:
        return self._task(self.run, range(self.pilot), Gradient.survey(self.run.plan.settings.dtype))

    def read_survey(self, sums: HostArray) -> None:
        means, dtype = sums / (self.pilot / len(sums)), self.run.plan.settings.dtype
        self._sharp, self._discontinuities = means[:, 0], Discontinuities.of(means.mean(axis=0), dtype)
        if self._discontinuities.has_ties.any():
            types = argument_types(self._task(self.run, range(0), {}).arguments)
            line = self._gradient.line_of(
                int(self._discontinuities.has_ties.argmax()), self._chain.layout, types, dtype
            )
            raise UntraceableError(_TIES.format(line=line))
        self.has_width = bool(self._discontinuities.visits.any())
        self.fewest_halvings = int(self._discontinuities.visits.max() > _OFTEN and self.samples >= _LONG_RUN)

    def task(self, trial: Trial) -> Task:
        discontinuities = self._discontinuities
        # A path that meets a discontinuity on many dates moves only a little between them.
        widths = (
            _FIRST_WIDTH
            * 0.5**trial.halvings
            * discontinuities.distance
            / np.maximum(np.sqrt(discontinuities.visits) / 3, 1)
        )
        sweep = Gradient.smoothed(discontinuities, widths, self._chain.size, trial.run.fit.dtype.name)
        return self._task(trial.run, trial.samples, sweep)

    def read(self, trial: Trial, sums: HostArray) -> Means:
        count, (figures, resolution) = len(trial.samples) / len(sums), self._chain.applied(sums[:, 1:])
        if not np.isfinite(figures).all():
            raise FloatingPointError("a path's derivative is not finite")
        return Means(figures / count, sums[:, 0] / count, resolution / count)

    def fall(self, wide: Means, narrow: Means) -> float:
        """16 where the smoothing's bias is of fourth order. Where it is not, it plainly moves the price too."""
        if not self.moves_price(narrow):
            return 16.0
        return float(np.clip(abs((wide.price - self._sharp).mean() / (narrow.price - self._sharp).mean()), 1.25, 16))

    def moves_price(self, means: Means) -> bool:
        moved = means.price - self._sharp
        noise = moved.std(ddof=1) / math.sqrt(len(moved))
        return bool(abs(moved.mean()) > 4 * noise + CHAIN_ERROR * abs(self._sharp.mean()))

    def is_thin(self, means: Means) -> HostArray:
        squares = deviations_of(means.figures) ** 2
        stderr, is_lopsided = np.sqrt(squares.sum(axis=0)), squares.max(axis=0) > _LONE_GROUP * squares.sum(axis=0)
        is_thin = is_lopsided & (stderr > means.resolution) & (len(squares) == GROUPS)
        if quotes := self._chain.quotes:
            is_thin[-quotes:] &= stderr[-quotes:] > _MINOR_QUOTE * abs(means.mean[-quotes:]).max()
        return np.asarray(is_thin)
