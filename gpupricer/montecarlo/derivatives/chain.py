"""The chain rule from the numbers in a job to a user's inputs.

It is a tiny difference of the code that builds the job, so no claim or model needs a derivative written for it. It is
applied to the sums of fixed groups of paths, whose spread gives the error bars (Capriotti and Giles, 2010).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.fusion import JobBatch, batches_of
from gpupricer.fusion.jobs import rebuild
from gpupricer.methods.figures import Figure
from gpupricer.methods.timeline import Timeline
from gpupricer.models import Market
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.path import innermost
from gpupricer.montecarlo.plan import Plan, job_in

# A nudge is this share of a bump.
NUDGE = 1e-5
# The differences are good to about this share of the terms that they add up.
CHAIN_ERROR = 2e-6
# Nudged jobs are packed together up to about this many numbers.
_PACKED_AT_ONCE = 2**19


class Nudge(NamedTuple):
    """A market after a tiny change, and that change in the units of a figure's input."""

    figure: Figure
    market: Market[Any]
    timeline: Timeline
    change: float


class Chain:
    """To the nudged figures, then to entries of a correlation matrix, and then to a surface's quotes.

    The last two are too many to nudge. No control depends on the entries, and none that matters on the quotes.
    """

    def __init__(
        self, plan: Plan, timeline: Timeline, nudges: Iterable[Nudge], pairs: Sequence[Figure], quotes: Sequence[Figure]
    ) -> None:
        self._plan, self._timeline, self._pairs, self.quotes = plan, timeline, pairs, len(quotes)
        self.job, self.figures = self._job_in(plan.market, timeline), list[Figure]()
        self.layout, _, [reals], _ = JobBatch.of([self.job])
        self.size, self._slopes = reals.size, list[tuple[HostArray, HostArray]]()
        left = iter(nudges)
        while some := list(islice(left, max(_PACKED_AT_ONCE // self.size, 1))):
            slopes = np.empty((len(some), self.size))
            for positions, batch in batches_of([self._job_in(nudge.market, nudge.timeline) for nudge in some]):
                slopes[positions] = batch.reals - reals
            places = np.flatnonzero(slopes.any(axis=0))
            self._slopes.append((places, slopes[:, places].T / [nudge.change for nudge in some]))
            self.figures += [nudge.figure for nudge in some]
        self.figures += [*pairs, *quotes]
        self._quote_columns = {figure: column for column, figure in enumerate(quotes)}
        # The job, with each number's place in it instead of its value.
        self.places = rebuild(self.layout, lambda start, slot: np.arange(start, start + slot.size).reshape(slot.shape))

    def _job_in(self, market: Market[Any], timeline: Timeline) -> Job:
        # Only controls and exercise rules ask whether a timeline is lognormal, and their formulas are slow to set up.
        needs_formulas = self._plan.job.is_controlled or self._plan.job.policy
        return job_in(self._plan, market, timeline if needs_formulas else replace(timeline, lognormal=False))

    def applied(self, adjoints: HostArray) -> tuple[HostArray, HostArray]:
        """From adjoints shaped (groups, numbers) to derivatives shaped (groups, figures), and the error of each."""
        nudged, errors = [], []
        for places, slopes in self._slopes:
            nudged.append((own := adjoints.take(places, axis=1)) @ slopes)
            errors.append(CHAIN_ERROR * abs(own.mean(axis=0)) @ abs(slopes))
        figures = np.hstack([*nudged, self._of_pairs(adjoints), self._of_quotes(adjoints)])
        return figures, np.concatenate([*errors, np.zeros(len(self._pairs) + self.quotes)])

    def _of_pairs(self, adjoints: HostArray) -> HostArray:
        if not self._pairs or self._timeline.root is None:
            return adjoints[:, :0]
        size = self._timeline.assets
        places = self.places.mixings[0].factor.whole().reshape(-1, size, size)
        rows, columns = np.array([figure.place for figure in self._pairs]).T
        # The transpose of `moved_root`.
        halves = 0.5 * adjoints[:, places].sum(axis=1) @ np.linalg.inv(self._timeline.root)
        return np.asarray(halves[:, rows, columns] + halves[:, columns, rows])

    def _of_quotes(self, adjoints: HostArray) -> HostArray:
        found, to_quotes = np.zeros((len(adjoints), self.quotes)), self._plan.recipe.model.quote_derivatives
        if self.quotes and to_quotes:
            places = innermost(self.places.dynamics[0]).vols.values.whole()
            for figures, groups in to_quotes(
                self._plan.market, self._timeline, adjoints[:, places[0] : places[-1] + 1]
            ):
                found[:, [self._quote_columns[figure] for figure in figures]] += groups
        return found
