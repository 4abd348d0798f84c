"""Figures from one kernel, which differentiates each path with respect to every number in its job.

The chain from those numbers to a user's inputs is a tiny difference of the code that builds the job. It is applied to
the means of fixed groups of paths, whose spread gives the error bars (Capriotti and Giles, 2010).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import KernelCall
from gpupricer.estimate import deviations_of
from gpupricer.fusion import JobBatch, UntraceableError, flatten
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.fusion.derivatives.jumps import Jumps
from gpupricer.fusion.jobs import FlatJob, rebuild
from gpupricer.fusion.kernel import argument_types
from gpupricer.methods.figures import Figure
from gpupricer.methods.law import Law
from gpupricer.models import Market
from gpupricer.montecarlo.derivatives.route import Measured, Route
from gpupricer.montecarlo.derivatives.sampler import Sampler
from gpupricer.montecarlo.estimator import residual
from gpupricer.montecarlo.moments import GROUPS

# A ramp's first half-width, over the typical distance from its jump. That is about half a deviation.
# Twice as wide, its bias still goes as the fourth power, and so can be measured.
_FIRST_WIDTH = 1.0
# A jump that is met more often than this, in a run of so many samples, starts half as wide. Of 48 discrete barriers on
# default paths, 46 needed that.
_OFTEN, _LONG_RUN = 2, 2**19
# The chain's differences are good to about this share of the terms that they add up.
_CHAIN_ERROR = 2e-6
# One group that holds this share of the variance is far from normal.
_LONE_GROUP = 0.5
# Few paths feel a far quote, which matters only if its error is this share of the largest quote's figure.
_MINOR_QUOTE = 0.01
# A path's derivative costs about this many prices.
_COST = 3
# With early exercise on more assets than these, twins and then controls would not fit in a GPU's registers. Doing
# without controls widened the error bars of a ten-asset best-of and basket by 1 to 2 times.
_MOST_WITH_TWINS, _MOST_WITH_CONTROLS = 3, 5
# Tapes come in powers of two from this size, so that few kernels are compiled.
_SHORTEST_TAPE = 16

_TIES = (
    "{line} tests a number that can tie or jump: compare what it was made from, "
    "as in spot <= strike for xp.maximum(spot - strike, 0) == 0, or keep a flag"
)


class Nudge(NamedTuple):
    """A market after a tiny change, and that change in the units of a figure's input."""

    figure: Figure
    market: Market[Any]
    law: Law
    change: float


class Chained(NamedTuple):
    """The figures that are too many to nudge. No control depends on the pairs, and none that matters on the quotes."""

    # Entries of a correlation matrix, and of surfaces.
    pairs: Sequence[Figure]
    quotes: Sequence[Figure]


class _Sums(NamedTuple):
    """Each group's tallies, over the first so many samples of all the groups."""

    samples: int = 0
    tallies: Any = 0.0

    @property
    def means(self) -> HostArray:
        return np.asarray(self.tallies / (self.samples / len(self.tallies)))


class Pathwise(Route):
    def __init__(
        self, sampler: Sampler, law: Law, nudges: Iterable[Nudge], chained: Chained, is_controlled: bool
    ) -> None:
        self._sampler, trade = sampler, sampler.trade
        early_assets = law.assets if trade.stopping else 0
        generator = replace(trade.generator, antithetic=trade.generator.antithetic and early_assets <= _MOST_WITH_TWINS)
        is_controlled &= trade.estimator.controlled and early_assets <= _MOST_WITH_CONTROLS
        self._estimator = replace(trade.estimator, generator=generator, controlled=is_controlled)
        self._job, self._law, (self._pairs, self._quotes) = self._job_for(trade.market, law), law, chained
        self.figures, self._slopes = list[Figure](), list[tuple[HostArray, HostArray]]()
        for figure, market, nudged, change in nudges:
            slope = (self._job_for(market, nudged).reals - self._job.reals) / change
            self.figures.append(figure)
            self._slopes.append((places := np.flatnonzero(slope), slope[places]))
        self.figures += [*self._pairs, *self._quotes]

        nodes = trade.stopping.nodes if trade.stopping else np.array([0, len(law.times) - 1])
        trips = [*[len(nodes) - 1] * bool(trade.stopping), int(np.diff(nodes).max())]
        longest = tuple(1 if count == 1 else max(1 << (count - 1).bit_length(), _SHORTEST_TAPE) for count in trips)
        self._gradient = Gradient(residual, longest)
        self._sharp, self._jumps = self._survey()
        self.has_width = bool(self._jumps.visits.any())
        self.fewest_halvings = int(self._jumps.visits.max() > _OFTEN and sampler.samples >= _LONG_RUN)
        self._smooth: dict[int, HostArray] = {}
        # The latest pilot, by its halvings. The whole run goes on from it.
        self._piloted: dict[int, _Sums] = {}

    def _survey(self) -> tuple[HostArray, Jumps]:
        """Each group's mean over the pilot with no smoothing, and the jumps that it met."""
        arguments, dtype = self._sampler.arguments, self._sampler.trade.settings.dtype
        means = self._extended(_Sums(), arguments | Gradient.survey(dtype), self._sampler.pilot).means
        jumps = Jumps.of(means.mean(axis=0), dtype)
        if jumps.has_ties.any():
            line = self._gradient.line_of(
                int(jumps.has_ties.argmax()), self._job.layout, argument_types(arguments), dtype
            )
            raise UntraceableError(_TIES.format(line=line))
        return means[:, 0], jumps

    def _job_for(self, market: Market[Any], law: Law) -> FlatJob:
        trade = self._sampler.trade
        # Only controls and exercise rules ask whether a law is lognormal, and their formulas are slow to set up.
        scenarios = (
            trade.scenario(
                market, law if self._estimator.controlled or trade.stopping else replace(law, lognormal=False)
            ),
        )
        return flatten(replace(self._estimator, generator=replace(self._estimator.generator, scenarios=scenarios)))

    def _extended(self, known: _Sums, arguments: dict[str, Any], samples: int) -> _Sums:
        trade, dtype = self._sampler.trade, arguments["fit"].dtype.name
        groups = trade.replicas if trade.generator.bridge else GROUPS
        call = KernelCall(JobBatch.of([self._job], dtype), self._gradient, _COST * trade.work, arguments, groups)
        samples = self._sampler.as_many_paths(samples, trade.generator.twins // self._estimator.generator.twins)
        if samples == known.samples:
            return known
        return _Sums(samples, known.tallies + self._sampler.sums(call, samples, known.samples))

    def measure(self, halvings: int, samples: int, arguments: dict[str, Any]) -> Measured:
        # A path that meets a jump on many dates moves only a little between them.
        widths = _FIRST_WIDTH * 0.5**halvings * self._jumps.distance / np.maximum(np.sqrt(self._jumps.visits) / 3, 1)
        ramps = Gradient.smoothed(self._jumps, widths, self._job.reals.size, arguments["fit"].dtype.name)
        is_usual = arguments is self._sampler.arguments and samples >= self._sampler.pilot
        sums = self._extended(self._piloted.get(halvings, _Sums()) if is_usual else _Sums(), arguments | ramps, samples)
        if is_usual and samples == self._sampler.pilot:
            self._piloted, self._smooth[halvings] = {halvings: sums}, sums.means[:, 0]
        adjoints = sums.means[:, 1:]
        nudged = [adjoints[:, places] @ slopes for places, slopes in self._slopes]
        groups = np.column_stack([*nudged, self._of_pairs(adjoints), self._of_quotes(adjoints)])
        if not np.isfinite(groups).all():
            raise FloatingPointError("a path's derivative is not finite")
        mean, floor, sizes = groups.mean(axis=0), np.zeros(len(self.figures)), abs(adjoints.mean(axis=0))
        floor[: len(nudged)] = [_CHAIN_ERROR * sizes[places] @ abs(slopes) for places, slopes in self._slopes]
        squares = deviations_of(groups) ** 2
        stderr = np.sqrt(squares.sum(axis=0))
        is_lopsided = squares.max(axis=0) > _LONE_GROUP * squares.sum(axis=0)
        is_thin = is_lopsided & (stderr > floor) & (len(groups) == GROUPS)
        if quotes := len(self._quotes):
            is_thin[-quotes:] &= stderr[-quotes:] > _MINOR_QUOTE * abs(mean[-quotes:]).max()
        return Measured(mean, np.hypot(stderr, floor), is_thin, groups)

    def fall(self, halvings: int) -> float:
        """16 where the ramps' bias is of fourth order. Where it is not, smoothing plainly moves the price too."""
        wide, narrow = (self._smooth[each] - self._sharp for each in (halvings - 1, halvings))
        return float(np.clip(abs(wide.mean() / narrow.mean()), 1.25, 16)) if self.moves_price(halvings) else 16.0

    def moves_price(self, halvings: int) -> bool:
        moved = self._smooth[halvings] - self._sharp
        noise = moved.std(ddof=1) / math.sqrt(len(moved))
        return bool(abs(moved.mean()) > 4 * noise + _CHAIN_ERROR * abs(self._sharp.mean()))

    @cached_property
    def _places(self) -> Any:
        """The job's market, with each number's place in the job instead of its value."""
        job = rebuild(self._job.layout, lambda start, slot: np.arange(start, start + slot.size).reshape(slot.shape))
        return job.generator.scenarios[0].market

    def _of_quotes(self, adjoints: HostArray) -> HostArray:
        columns = {figure: column for column, figure in enumerate(self._quotes)}
        found = np.zeros((len(adjoints), len(columns)))
        if columns:
            dynamics = self._places.dynamics
            while hasattr(dynamics, "dynamics"):
                dynamics = dynamics.dynamics
            for figures, groups in self._sampler.trade.quote_derivatives(self._law, adjoints[:, dynamics.vols.whole()]):
                found[:, [columns[figure] for figure in figures]] += groups
        return found

    def _of_pairs(self, adjoints: HostArray) -> HostArray:
        if not self._pairs or self._law.root is None:
            return adjoints[:, :0]
        size = self._law.assets
        places = self._places.mixing.factor.whole().reshape(-1, size, size)
        rows, columns = np.array([figure.place for figure in self._pairs]).T
        # The transpose of `moved_root`.
        halves = 0.5 * adjoints[:, places].sum(axis=1) @ np.linalg.inv(self._law.root)
        return np.asarray(halves[:, rows, columns] + halves[:, columns, rows])
