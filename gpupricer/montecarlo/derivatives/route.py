"""What the two ways to a derivative share: the measurement of what sampling error leaves out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.methods.figures import Figure
from gpupricer.montecarlo.derivatives.sampler import FEWEST_SAMPLES, Sampler

# Widths are halved at most this often, until their bias is under the first share of the standard error or the second of
# the figure, or is lost in noise.
_MOST_HALVINGS, _SMALL_BIAS, _NO_BIAS = 8, 0.4, 1e-4
# Ramps that overlap too much make a run many times noisier than one with narrower ramps, and it then shows nothing.
_WILD = 2.0

_THIN = "the error bar of {figure} cannot be trusted: too few paths feel it; raise paths"
_UNSETTLED = "{figure} has not settled as its smoothing narrows, and may be off by {error:.1g} or more"
_ROUNDED = "{figure} is good only to about {error:.1g} in float32, as its error bar says: use float64"


class Measured(NamedTuple):
    """Arrays with an element for each figure of a route."""

    mean: HostArray
    stderr: HostArray
    # Whether a few paths carry the variance, so that the error bar cannot be trusted.
    is_thin: HostArray
    # The means of independent groups of paths, shaped (groups, figures), where the route has them.
    groups: HostArray | None = None

    def change_from(self, other: "Measured") -> tuple[HostArray, HostArray]:
        """The size of the difference from a run on the same paths, and its standard error or a bound on that."""
        if self.groups is None:
            return abs(self.mean - other.mean), self.stderr
        spread = (self.groups - other.groups).std(axis=0, ddof=1)
        return abs(self.mean - other.mean), spread / math.sqrt(len(self.groups))


class Route:
    """Estimates some figures, with a bias that comes from a width: of a bump, or of the ramp in place of a jump."""

    figures: Sequence[Figure]
    has_width = True
    # Where the search for a width starts.
    fewest_halvings = 0

    def measure(self, halvings: int, samples: int, arguments: dict[str, Any]) -> Measured:
        """`arguments` are a sampler's, and their `fit` has the dtype to run in."""
        raise NotImplementedError

    def fall(self, halvings: int) -> float:
        """The factor by which the last halving cut the bias, once both widths have been measured on the pilot."""
        raise NotImplementedError

    def moves_price(self, halvings: int) -> bool:
        """Whether the width plainly biases the price. Two widths can agree by chance, and this needs only one."""
        return False


class Finding(NamedTuple):
    """A figure, with an error bar that takes in its width's bias, its exercise rule's and float32's rounding."""

    estimate: Estimate
    doubt: str | None = None


class Derivatives(NamedTuple):
    found: dict[Figure, Finding]
    warnings: list[str]


def findings(route: Route, sampler: Sampler) -> dict[Figure, Finding]:
    halvings, bias, is_unsettled = _narrowed(route, sampler) if route.has_width else (0, 0.0, False)

    def effect_of(arguments: dict[str, Any] | None, samples: int) -> tuple[HostArray, HostArray]:
        if arguments is None:
            return np.zeros(len(route.figures)), np.zeros(len(route.figures))
        usual, other = (route.measure(halvings, samples, each) for each in (sampler.arguments, arguments))
        return usual.change_from(other)

    change, noise = effect_of(sampler.with_other_rule, sampler.pilot)
    rounding, _ = effect_of(sampler.in_float64, FEWEST_SAMPLES)
    found = route.measure(halvings, sampler.samples, sampler.arguments)
    of_rule = np.maximum(change**2 - noise**2 * (found.groups is not None), 0.0)
    errors = np.sqrt(found.stderr**2 + bias**2 + of_rule + rounding**2)
    is_rounded = (rounding > found.stderr) & (rounding > _NO_BIAS * abs(found.mean))
    said = {
        at: text.format(figure=route.figures[at], error=errors[at])
        for text, flags in ((_THIN, found.is_thin), (_UNSETTLED, is_unsettled), (_ROUNDED, is_rounded))
        for at in np.flatnonzero(flags).tolist()
    }
    if found.groups is None:
        estimates = [
            Estimate(value, other_error=error)
            for value, error in zip(found.mean.tolist(), errors.tolist(), strict=True)
        ]
    else:
        deviations = deviations_of(found.groups).T
        others = np.sqrt(np.maximum(errors**2 - (deviations**2).sum(axis=1), 0.0))
        each = zip(found.mean.tolist(), deviations, others.tolist(), strict=True)
        estimates = [Estimate.sampled(value, own).widened(other) for value, own, other in each]
    return {figure: Finding(estimates[at], said.get(at)) for at, figure in enumerate(route.figures)}


def _narrowed(route: Route, sampler: Sampler) -> tuple[int, HostArray, HostArray]:
    """The halvings of the widths, the bias that is left, and where that is still plain to see."""
    wide = route.measure(route.fewest_halvings - 1, sampler.pilot, sampler.arguments)
    # A change by this many of its standard errors is seldom chance, among so many figures.
    clearly = 2.5 + 0.5 * math.log(len(route.figures))
    for halvings in range(route.fewest_halvings, _MOST_HALVINGS + 1):
        narrow = route.measure(halvings, sampler.pilot, sampler.arguments)
        change, noise = narrow.change_from(wide)
        bias, stderr = change / (route.fall(halvings) - 1), narrow.stderr * math.sqrt(sampler.pilot / sampler.samples)
        is_unsettled = (change > clearly * noise) & (bias > _SMALL_BIAS * stderr) & (bias > _NO_BIAS * abs(narrow.mean))
        if not (is_unsettled.any() or route.moves_price(halvings) or np.mean(noise > _WILD * narrow.stderr) >= 0.5):
            break
        wide = narrow
    return halvings, bias, is_unsettled
