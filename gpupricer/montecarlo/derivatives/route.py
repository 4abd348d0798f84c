"""What the two routes to a derivative share: their runs, and the measurement of what sampling error leaves out."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.methods.figures import Figure
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.runs import Run, task_for
from gpupricer.montecarlo.tasks import Task, sums_of
from gpupricer.progress import Report

# Every run is a multiple of this many samples, which a derivative's kernel needs of each of its 64 groups.
_FEWEST_SAMPLES = 64 * 64
# Widths are chosen, and their bias measured, on this share of the samples.
_PILOT_SHARE = 1 / 16
# Widths are halved at most this often, until their bias is small beside the standard error, or under this share of the
# figure, or lost in noise.
MOST_HALVINGS, _NO_BIAS = 8, 1e-4
# Call spreads that overlap too much make a run many times noisier than one with narrower call spreads, and it then
# shows nothing.
_WILD = 2.0

_THIN = "the error bar of {figure} cannot be trusted: too few paths feel it; raise paths"
UNSETTLED = "{figure} has not settled as its smoothing narrows, and may be off by {error:.1g} or more"
_ROUNDED = "{figure} is good only to about {error:.1g} in float32, as its error bar says: use float64"


@dataclass
class Derivatives:
    """One trade's. An error bar takes in the bias of a width, that of an exercise rule, and float32's rounding."""

    estimates: dict[Figure, Estimate] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # The warning of each figure that has one.
    of_figures: dict[Figure, str] = field(default_factory=dict)
    # How often the width was halved.
    halvings: int = 0
    # Whether they mean something only when added to those of the book's other trades.
    is_net: bool = False


class Trial(NamedTuple):
    """One run of a route."""

    halvings: int
    # Those of all the groups together.
    samples: range
    # It gives the exercise rule, the controls' coefficients and the dtype.
    run: Run


class Means(NamedTuple):
    """What a trial found, in each independent group of paths."""

    # Shaped (groups, figures).
    figures: HostArray
    # The price, as the width changes it.
    price: HostArray
    # Below this an error is only that of the arithmetic.
    resolution: HostArray | float = 0.0

    @property
    def mean(self) -> HostArray:
        return np.asarray(self.figures.mean(axis=0))

    @property
    def stderr(self) -> HostArray:
        return np.asarray(np.hypot(np.sqrt((deviations_of(self.figures) ** 2).sum(axis=0)), self.resolution))

    @property
    def size(self) -> HostArray:
        """Of the mean. Noise adds to the square of an estimate, and so is taken from it."""
        return np.asarray(np.sqrt(np.maximum(self.mean**2 - self.stderr**2, 0.0)))

    def change_from(self, other: "Means") -> tuple[HostArray, HostArray]:
        """The size of the difference from a trial on the same paths, and its standard error."""
        change = Means(self.figures - other.figures, self.price)
        return abs(change.mean), change.stderr


class Route:
    """Estimates some of a trade's figures, with a bias that comes from a width: of a bump, or of a call spread."""

    figures: Sequence[Figure]
    has_width = True
    # Where the search for a width starts.
    fewest_halvings = 0
    # A bias of so many standard errors is left in the error bar.
    small_bias = 0.4

    def __init__(self, run: Run, other_rule: ContinuationFit | None, samples: int) -> None:
        """`other_rule` is a second exercise rule, fitted on other paths."""
        self.run, self.other_rule = run, other_rule
        self.samples, self.pilot = whole_samples(samples), whole_samples(samples * _PILOT_SHARE)

    @property
    def clearly(self) -> float:
        return clearly_among(len(self.figures))

    def on_grid_of(self, run: Run) -> Self:
        """The same figures, with the same widths, for the same trade on another time grid."""
        other = copy.copy(self)
        other.run = run
        return other

    def task(self, trial: Trial) -> Task:
        raise NotImplementedError

    def read(self, trial: Trial, sums: HostArray) -> Means:
        raise NotImplementedError

    def fall(self, wide: Means, narrow: Means) -> float:
        """The factor by which a halving of the width cut the bias."""
        raise NotImplementedError

    def moves_price(self, means: Means) -> bool:
        """Whether the width plainly biases the price. Two widths can agree by chance, and this needs only one."""
        return False

    def is_thin(self, means: Means) -> HostArray:
        """For each figure, whether so few paths carry its variance that its error bar cannot be trusted."""
        raise NotImplementedError


class _Width(NamedTuple):
    halvings: int
    # The pilot at this width, the bias that it leaves, and where that is still plain to see.
    pilot: Means | None = None
    bias: HostArray | float = 0.0
    is_unsettled: HostArray | bool = False
    is_final: bool = False


def clearly_among(figures: int) -> float:
    """A change by this many of its standard errors is seldom chance, among so many figures."""
    return 2.5 + 0.5 * math.log(figures)


def whole_samples(samples: float) -> int:
    return _FEWEST_SAMPLES * math.ceil(samples / _FEWEST_SAMPLES)


def pricing_task(run: Run, job: Job, samples: range) -> Task:
    """Over all the groups' samples. Every payoff has the price's shift and coefficients, so that they cancel."""
    groups, fit = run.plan.noise.groups, run.fit.repeat(len(job.payoffs), axis=0)
    return task_for(run, job, fit, groups, range(samples.start // groups, samples.stop // groups))


def estimated(executor: Executor, routes: Sequence[Route], progress: Report) -> list[Derivatives]:
    """Each route's figures. The routes go step by step together, so that like ones share their launches."""
    widths = _narrowed(executor, [route for route in routes if route.has_width])
    widths = {route: widths.get(route, _Width(0)) for route in routes}

    def effects(others: Mapping[Route, Run], on_pilot: bool) -> dict[Route, tuple[HostArray, HostArray]]:
        """How much each figure changes with another rule or dtype, and the standard error of that."""
        trials = {
            route: Trial(widths[route].halvings, range(route.pilot if on_pilot else _FEWEST_SAMPLES), route.run)
            for route in others
        }
        usual = measured(executor, trials)
        changed = measured(executor, {route: trial._replace(run=others[route]) for route, trial in trials.items()})
        return {route: usual[route].change_from(changed[route]) for route in others}

    of_rule = effects({each: replace(each.run, rule=each.other_rule) for each in routes if each.other_rule}, True)
    in_float32 = (route for route in routes if route.run.fit.dtype != np.float64)
    of_dtype = effects({each: replace(each.run, fit=each.run.fit.astype(np.float64)) for each in in_float32}, False)
    found = _in_full(executor, widths, progress)
    return [
        _derivatives(route, found[route], widths[route], of_rule.get(route, (0.0, 0.0)), of_dtype.get(route, [0.0])[0])
        for route in routes
    ]


def measured(
    executor: Executor, trials: Mapping[Route, Trial], progress: Report = lambda share: None
) -> dict[Route, Means]:
    routes, found = list(trials), {}
    for positions, sums in sums_of(executor, [route.task(trial) for route, trial in trials.items()], progress):
        for route, own in zip((routes[at] for at in positions), sums, strict=True):
            found[route] = route.read(trials[route], own)
    return found


def _narrowed(executor: Executor, routes: Sequence[Route]) -> dict[Route, _Width]:
    widths = {route: _Width(route.fewest_halvings - 2) for route in routes}
    while searching := [route for route, width in widths.items() if not width.is_final]:
        trials = {route: Trial(widths[route].halvings + 1, range(route.pilot), route.run) for route in searching}
        for route, narrow in measured(executor, trials).items():
            widths[route] = _halved(route, widths[route], narrow)
    return widths


def _halved(route: Route, wide: _Width, narrow: Means) -> _Width:
    halvings = wide.halvings + 1
    if wide.pilot is None:
        return _Width(halvings, narrow)
    (change, noise), error = narrow.change_from(wide.pilot), narrow.stderr
    bias, stderr = change / (route.fall(wide.pilot, narrow) - 1), error * math.sqrt(route.pilot / route.samples)
    is_unsettled = (
        (change > route.clearly * noise) & (bias > route.small_bias * stderr) & (bias > _NO_BIAS * abs(narrow.mean))
    )
    goes_on = is_unsettled.any() or route.moves_price(narrow) or np.mean(noise > _WILD * error) >= 0.5
    return _Width(halvings, narrow, bias, is_unsettled, is_final=halvings == MOST_HALVINGS or not goes_on)


def _in_full(executor: Executor, widths: Mapping[Route, _Width], progress: Report) -> dict[Route, Means]:
    """The whole run goes on from the last pilot."""
    found = {route: width.pilot for route, width in widths.items() if width.pilot}
    rest = {route: range(route.pilot if route in found else 0, route.samples) for route in widths}
    trials = {route: Trial(widths[route].halvings, samples, route.run) for route, samples in rest.items() if samples}
    for route, means in measured(executor, trials, progress).items():
        share = rest[route].start / route.samples
        found[route] = means._replace(figures=share * found.get(route, means).figures + (1 - share) * means.figures)
    return found


def _derivatives(
    route: Route,
    found: Means,
    width: _Width,
    of_rule: Sequence[HostArray | float],
    rounding: HostArray | float,
) -> Derivatives:
    (change, noise), mean, stderr = of_rule, found.mean, found.stderr
    others = found.resolution**2 + width.bias**2 + np.maximum(change**2 - noise**2, 0.0) + rounding**2
    others = np.sqrt(np.broadcast_to(others, mean.shape))
    is_rounded = (rounding > stderr) & (rounding > _NO_BIAS * abs(mean))
    each = zip(route.figures, mean.tolist(), deviations_of(found.figures).T, others.tolist(), strict=True)
    estimates = {figure: Estimate.sampled(value, own, other_error=other) for figure, value, own, other in each}
    of_figures = {
        figure: text.format(figure=figure, error=estimates[figure].stderr)
        for text, flags in ((_THIN, route.is_thin(found)), (UNSETTLED, width.is_unsettled), (_ROUNDED, is_rounded))
        for figure in (route.figures[at] for at in np.flatnonzero(flags).tolist())
    }
    return Derivatives(estimates, [], of_figures, width.halvings)
