"""What the two ways to a derivative share: their runs, and the measurement of what sampling error leaves out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, KernelCall, Provenance, passes_for
from gpupricer.methods.figures import Figure
from gpupricer.methods.simulation.derivatives.refit import refitted_rules
from gpupricer.methods.simulation.exercise.regression import ContinuationFit
from gpupricer.methods.simulation.simulated_trade import SimulatedTrade
from gpupricer.progress import Report

# Every run is a multiple of this many samples, which a derivative's kernel needs of each of its 64 groups.
FEWEST_SAMPLES = 64 * 64
# Widths are chosen, and their bias measured, on this share of the samples.
_PILOT_SHARE = 1 / 16
# They are halved at most this often, until their bias is under the first share of the standard error or the second of
# the figure, or is lost in noise.
_MOST_HALVINGS, _SMALL_BIAS, _NO_BIAS = 8, 0.4, 1e-4
# Ramps that overlap too much make a run many times noisier than one with narrower ramps, and it then shows nothing.
_WILD = 2.0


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
        return abs(self.mean - other.mean), (self.groups - other.groups).std(axis=0, ddof=1) / math.sqrt(
            len(self.groups)
        )


class Sampler:
    """Runs kernels on one trade's paths, with the controls' coefficients that priced it."""

    def __init__(
        self,
        trade: SimulatedTrade,
        executor: Executor,
        arguments: dict[str, Any],
        samples: int,
        fit: ContinuationFit | None,
    ) -> None:
        self.trade, self._executor, self.arguments = trade, executor, arguments
        # The same with another exercise rule, and in float64, where those differ.
        self.with_other_rule = self.in_float64 = None
        if fit and fit.residuals is not None:
            self.with_other_rule, self.arguments = (
                arguments | {"rule": rule} for rule in refitted_rules(trade, fit, executor)
            )
        if trade.settings.dtype != "float64":
            arrays = {name: value for name, value in self.arguments.items() if isinstance(value, np.ndarray)}
            self.in_float64 = self.arguments | {name: value.astype(np.float64) for name, value in arrays.items()}
        self.samples, self.pilot = (
            FEWEST_SAMPLES * math.ceil(samples * share / FEWEST_SAMPLES) for share in (1, _PILOT_SHARE)
        )
        self.provenances: set[Provenance] = set()
        self.progress: Report = lambda share: None

    def sums(self, call: KernelCall, samples: int) -> HostArray:
        """Over this many samples in all, which the call's replicas share."""
        done = 0

        def progress(count: int) -> None:
            nonlocal done
            done += count * call.replicas
            if samples >= self.samples:
                self.progress(done / samples)

        call = call._replace(passes=passes_for(samples, call.work))
        sums, provenances = self._executor.sum_paths(call, 0, samples // call.replicas, progress)
        self.provenances |= provenances
        return sums


class Route:
    """Estimates some figures, with a bias that comes from a width: of a bump, or of the ramp in place of a jump."""

    figures: Sequence[Figure]
    has_width = True

    def measure(self, halvings: int, samples: int, arguments: dict[str, Any]) -> Measured:
        """`arguments` are a sampler's, and their `fit` has the dtype to run in."""
        raise NotImplementedError

    def fall(self, halvings: int) -> float:
        """The factor by which the last halving cut the bias, once both widths have been measured on the pilot."""
        raise NotImplementedError


class Finding(NamedTuple):
    """A figure, with an error bar that takes in its width's bias, its exercise rule's and float32's rounding."""

    value: float
    stderr: float
    doubt: str | None = None


class Derivatives(NamedTuple):
    found: dict[Figure, Finding]
    warnings: list[str]


def findings(route: Route, sampler: Sampler) -> dict[Figure, Finding]:
    halvings, bias, is_unsettled = _narrowed(route, sampler) if route.has_width else (0, 0.0, False)

    def effect_of(arguments: dict[str, Any] | None, samples: int) -> tuple[HostArray, HostArray]:
        if arguments is None:
            return np.zeros(len(route.figures)), np.zeros(len(route.figures))
        return route.measure(halvings, samples, sampler.arguments).change_from(
            route.measure(halvings, samples, arguments)
        )

    change, noise = effect_of(sampler.with_other_rule, sampler.pilot)
    rounding, _ = effect_of(sampler.in_float64, FEWEST_SAMPLES)
    found = route.measure(halvings, sampler.samples, sampler.arguments)
    of_rule = np.maximum(change**2 - noise**2 * (found.groups is not None), 0.0)
    errors = np.sqrt(found.stderr**2 + bias**2 + of_rule + rounding**2)
    doubts: list[tuple[Any, Callable[[Figure, float], str]]] = [
        (
            found.is_thin,
            lambda figure, _: f"the error bar of {figure} cannot be trusted: too few paths feel it; raise paths",
        ),
        (
            is_unsettled,
            lambda figure, size: f"{figure} has not settled as its bumps narrow, and may be off by {size:.1g} or more",
        ),
        (
            (rounding > found.stderr) & (rounding > _NO_BIAS * abs(found.mean)),
            lambda figure, size: (
                f"{figure} is good only to about {size:.1g} in float32, as its error bar says: use float64"
            ),
        ),
    ]
    said = {at: say(route.figures[at], errors[at]) for flags, say in doubts for at in np.flatnonzero(flags).tolist()}
    each = enumerate(zip(route.figures, found.mean.tolist(), errors.tolist(), strict=True))
    return {figure: Finding(value, error, said.get(at)) for at, (figure, value, error) in each}


def _narrowed(route: Route, sampler: Sampler) -> tuple[int, HostArray, HostArray]:
    """The halvings of the widths, the bias that is left, and where that is still plain to see."""
    wide = route.measure(-1, sampler.pilot, sampler.arguments)
    # A change by this many of its standard errors is seldom chance, among so many figures.
    clearly = 2.5 + 0.5 * math.log(len(route.figures))
    for halvings in range(_MOST_HALVINGS + 1):
        narrow = route.measure(halvings, sampler.pilot, sampler.arguments)
        change, noise = narrow.change_from(wide)
        bias, stderr = change / (route.fall(halvings) - 1), narrow.stderr * math.sqrt(sampler.pilot / sampler.samples)
        is_unsettled = (change > clearly * noise) & (bias > _SMALL_BIAS * stderr) & (bias > _NO_BIAS * abs(narrow.mean))
        if not is_unsettled.any() and np.mean(noise > _WILD * narrow.stderr) < 0.5:
            break
        wide = narrow
    return halvings, bias, is_unsettled
