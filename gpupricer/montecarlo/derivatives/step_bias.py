"""The bias that a time grid gives a derivative. As a price's is, it is measured on pairs of grids and taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.montecarlo.derivatives.route import Derivatives, Means, Route, Trial, measured, whole_samples
from gpupricer.montecarlo.levels import Level
from gpupricer.montecarlo.noise.merging import RATIO

# The most levels above the priced grid.
_MOST_LEVELS = 2
# A finer grid is tried while the extrapolation may be wrong by over this share of a standard error.
_SMALL = 0.7
# A correction with under this share of the figure's own noise is always made. A noisier one is made where it is clear.
_QUIET = 0.6


def is_worth_making(correction: HostArray, noise: HostArray, stderr: HostArray, clearly: float) -> HostArray:
    return np.asarray((noise < _QUIET * stderr) | (abs(correction) > clearly * noise))


@dataclass
class _Ladder:
    route: Route
    found: Derivatives
    levels: list[Level]
    # For each level, the fine grid's figures less the coarse one's.
    changes: list[Means] = field(default_factory=list)

    def trials(self) -> dict[Route, Trial]:
        """Each level above the first takes about the time of the one before."""
        top, finer = self.levels[-1], sum(level.is_above for level in self.levels[:-1])
        samples = range(whole_samples(self.route.pilot / RATIO**finer))
        return {self.route.on_grid_of(run): Trial(self.found.halvings, samples, run) for run in (top.fine, top.coarse)}

    @property
    def parts(self) -> list[Means]:
        weights = [level.weight(level is self.levels[-1]) for level in self.levels]
        return [
            each._replace(figures=weight * each.figures) for weight, each in zip(weights, self.changes, strict=True)
        ]

    @property
    def stderr(self) -> HostArray:
        return np.array([self.found.estimates[figure].stderr for figure in self.route.figures])

    @property
    def error_left(self) -> HostArray:
        """That of the extrapolation."""
        last, step_error = self.changes[-1], self.route.run.plan.step_error
        assert step_error
        return np.asarray(step_error.relative_error * self.levels[-1].beyond * last.size)

    def climbs(self) -> bool:
        last = self.changes[-1]
        matters = (self.error_left > _SMALL * self.stderr) & (abs(last.mean) > self.route.clearly * last.stderr)
        has_room = sum(level.is_above for level in self.levels) < _MOST_LEVELS
        if matters.any() and has_room and (above := self.levels[-1].next()):
            self.levels.append(above)
            return True
        return False

    def correct(self) -> None:
        parts, errors = self.parts, self.error_left
        total, noise = np.sum([part.mean for part in parts], 0), np.hypot.reduce([part.stderr for part in parts])
        is_made = is_worth_making(total, noise, self.stderr, self.route.clearly) | (len(parts) > 1)
        columns = [(part.mean, deviations_of(part.figures)) for part in parts]
        for at in np.flatnonzero(is_made).tolist():
            own = (
                Estimate.sampled(mean[at], each[:, at], ("level", number))
                for number, (mean, each) in enumerate(columns)
            )
            figure = self.route.figures[at]
            self.found.estimates[figure] = sum(own, self.found.estimates[figure]).widened(errors[at])


def remove_step_bias(executor: Executor, routes: Sequence[Route], found: Sequence[Derivatives]) -> None:
    """Corrects each route's estimates, unless the steps were given or each grid has an exercise rule of its own."""
    free = ((route, own) for route, own in zip(routes, found, strict=True) if not route.run.plan.settings.steps)
    probed = [_Ladder(route, own, [probe]) for route, own in free if (probe := Level.first(route.run))]
    ladders = climbing = [each for each in probed if len({run.plan.exercise_dates for run in each.levels[0][:2]}) == 1]
    while climbing:
        trials = [ladder.trials() for ladder in climbing]
        means = measured(executor, {route: trial for own in trials for route, trial in own.items()})
        for ladder, (fine, coarse) in zip(climbing, trials, strict=True):
            ladder.changes.append(means[fine]._replace(figures=means[fine].figures - means[coarse].figures))
        climbing = [ladder for ladder in climbing if ladder.climbs()]
    for ladder in ladders:
        ladder.correct()
