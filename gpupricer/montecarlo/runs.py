"""Runs of the pricing kernel, which can be taken further. Trades of one shape share their launches."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, FixedTable, KernelCall, Provenance, passes_for
from gpupricer.backends.executor import Item, Value
from gpupricer.backends.gathering import gathered
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.fusion import BLOCK, JobBatch
from gpupricer.montecarlo.estimator import FEATURES, ONE, RESIDUAL, sample
from gpupricer.montecarlo.exercise.loss import usual_loss
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.exercise.training import fit_rules
from gpupricer.montecarlo.moments import Moments, fit_controls, moments_of, no_fit, with_rarity_seen
from gpupricer.montecarlo.noise.draws import PILOT, PRICING
from gpupricer.montecarlo.packs import Pack, packs_of
from gpupricer.montecarlo.simulated_trade import SimulatedTrade
from gpupricer.numerics.sobol import byte_tables
from gpupricer.progress import Report, stage

# The pilot takes this share of the samples, within limits, so that it adds about 3% to the time and fits the controls
# well. With no controls it only has to find a shift near the mean.
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT, _UNCONTROLLED_PILOT = 1 / 32, BLOCK, 8 * BLOCK, 32
# With early exercise each finer grid needs a rule of its own, which is too dear for this share of the price.
_NEGLIGIBLE_IF_EARLY = 2e-4
# A loss of this share of a target takes ten times the paths to make up for.
_MOST_LOSS = 0.95


@dataclass
class Run:
    """One trade's paths so far. A sample is a path with its antithetic twin, and each replica has `count` of them."""

    trade: SimulatedTrade
    rule: ContinuationFit | None
    # The trade's row of the pricing kernel's `fit`.
    fit: HostArray
    replicas: int
    count: int = 0
    # Gram matrices, shaped (replicas, 1, k, k), and what they show.
    sums: Any = 0.0
    moments: Moments = Moments(0.0, 0.0, 0.0, 0.0)  # noqa: RUF009  # A tuple cannot change.
    # The dual bound's distance above the price, once that has been measured.
    gap: Estimate | None = None

    @property
    def samples(self) -> int:
        return self.count * self.replicas

    @property
    def paths(self) -> int:
        return self.samples * self.trade.generator.twins

    @property
    def means(self) -> HostArray:
        """Each replica's mean residual."""
        return np.asarray(self.sums[:, 0, ONE, RESIDUAL] / self.count)

    @property
    def estimate(self) -> Estimate:
        """A run in one group takes its error from the paths' own variance, which is then its one deviation."""
        mean, stderr, *_ = self.moments
        return Estimate.sampled(mean, deviations_of(self.means) if self.replicas > 1 else np.array([stderr]))

    @property
    def usual_loss(self) -> float | None:
        """Of its exercise rule. None where that is not known."""
        problem, deviation = self.trade.stopping, math.sqrt(self.moments.plain_variance)
        return usual_loss(problem, self.rule, self.moments.mean, deviation) if problem and self.rule else 0.0

    @property
    def loss(self) -> float | None:
        """As measured, or else as is usual. On a ridge the dual bound is loose, since it sees a step's end too soon."""
        is_tight = not self.trade.claim.is_exercised_between_dates
        return max(self.gap.value, 0.0) if self.gap and is_tight else self.usual_loss

    @property
    def target(self) -> float | None:
        """What the exercise rule's loss leaves of `target_error`, or all of it if that is too little to aim for."""
        whole, loss = self.trade.settings.target_error, self.loss or 0.0
        return math.sqrt(whole**2 - loss**2) if whole and loss < _MOST_LOSS * whole else whole

    @property
    def negligible_bias(self) -> float:
        """A time grid's bias below this is worth neither a finer grid nor a warning, whatever the error bar."""
        is_lenient = self.trade.stopping and not self.trade.settings.target_error
        return max(self.usual_loss or 0.0, _NEGLIGIBLE_IF_EARLY * abs(self.moments.mean) if is_lenient else 0.0)


def call_for(runs: Sequence[Run], stream: int = PRICING) -> KernelCall:
    lead, dtype = runs[0].trade, runs[0].fit.dtype.name
    arguments: dict[str, Any] = {"stream": stream, "fit": np.array([run.fit for run in runs])}
    if lead.stopping:
        arguments["rule"] = np.array([run.rule.coefficients for run in runs if run.rule], dtype)
    if lead.generator.bridge:
        arguments["sobol"] = FixedTable(byte_tables, lead.draws)
    return KernelCall(JobBatch.of([run.trade.job for run in runs], dtype), sample, lead.work, arguments)


def by_shape(trades: Iterable[SimulatedTrade]) -> list[list[int]]:
    """The positions of the trades that can share their kernels."""
    alike: dict[object, list[int]] = defaultdict(list)
    for position, trade in enumerate(trades):
        alike[trade.shape].append(position)
    return list(alike.values())


class Runner:
    def __init__(self, executor: Executor, provenances: set[Provenance] | None = None) -> None:
        self.executor, self.provenances = executor, set() if provenances is None else provenances

    def each(
        self,
        work: Callable[["Runner", Item, Report], Value],
        items: Sequence[Item],
        progress: Report = lambda share: None,
    ) -> list[Value]:
        """Work that goes its own way for each trade. On a GPU the trades still share their launches."""
        if len(items) > 1 and self.executor.has_gpus:
            return gathered(self.executor, lambda item, own: work(Runner(own, self.provenances), item, progress), items)
        return [work(self, item, stage(progress, at / len(items), 1 / len(items))) for at, item in enumerate(items)]

    def rules(
        self, trades: Sequence[SimulatedTrade], progress: Report = lambda share: None
    ) -> list[ContinuationFit | None]:
        found: dict[int, ContinuationFit] = {}
        for positions in by_shape(trades):
            if problems := [problem for position in positions if (problem := trades[position].stopping)]:
                found |= zip(positions, fit_rules(problems, self.executor, progress), strict=True)
        self.provenances.update(*(rule.provenances for rule in found.values()))
        return [found.get(position) for position in range(len(trades))]

    def piloted(
        self, trades: Sequence[SimulatedTrade], rules: Sequence[ContinuationFit | None], samples: int
    ) -> list[Run]:
        """Empty runs for trades of one shape, centred and controlled by what a few other paths showed."""
        lead, dtype = trades[0], trades[0].settings.dtype
        blank = no_fit(1, 1, dtype)[0]
        runs = [Run(trade, rule, blank, lead.replicas) for trade, rule in zip(trades, rules, strict=True)]
        size = min(max(int(samples * _PILOT_SHARE), _SMALLEST_PILOT), _LARGEST_PILOT)
        size = size if lead.estimator.controlled else _UNCONTROLLED_PILOT
        pilot = self.executor.sum_paths(call_for(runs, PILOT), 0, size, lambda _: None)
        for run, fit in zip(runs, fit_controls(pilot.gram, dtype), strict=True):
            run.fit = fit
        return runs

    def extend(self, runs: Sequence[Run], count: int, progress: Callable[[int], None] = lambda _: None) -> None:
        """Take runs that have come equally far up to this count. `progress` is told of each span of them done."""
        for positions in by_shape(run.trade for run in runs):
            alike = [runs[position] for position in positions]
            # Packs are launched first, and the runs that are left after them. Progress is the average of theirs.
            packed = packs_of([run.trade for run in alike], self.executor.has_gpus)
            calls = [(_packed_call(alike, packs), [at for pack in packs for at in pack.members]) for packs in packed]
            if left := sorted(set(range(len(alike))).difference(*(members for _, members in calls))):
                calls.append((call_for([alike[at] for at in left]), left))
            for call, members in calls:
                told = partial(_share_of, progress, len(set(members)) / len(alike))
                self._add(call, [alike[at] for at in members], count, told)

    def _add(self, call: KernelCall, runs: Sequence[Run], count: int, progress: Callable[[int], None]) -> None:
        """The runs are the call's estimates, job by job."""
        first, replicas = runs[0].count, runs[0].replicas
        call = call._replace(replicas=replicas, passes=passes_for((count - first) * replicas, runs[0].trade.work))
        grams, provenances = self.executor.sum_paths(call, first, count - first, progress)
        self.provenances |= provenances
        by_run = grams.reshape(call.batch.jobs, replicas, *grams.shape[1:]).swapaxes(1, 2)
        for run, more in zip(runs, by_run.reshape(len(runs), replicas, 1, *grams.shape[2:]), strict=True):
            if run.count < count:
                run.count, run.sums = count, run.sums + more[..., :FEATURES, :FEATURES]
        columns = moments_of(np.stack([run.sums for run in runs], axis=1), np.array([run.fit for run in runs]))
        for run, *own in zip(runs, *(column[:, 0].tolist() for column in columns), strict=True):
            is_plain = not (run.trade.generator.tilt or run.trade.generator.bridge)
            run.moments = with_rarity_seen(Moments(*own), run.samples) if is_plain else Moments(*own)


def _share_of(progress: Callable[[int], None], share: float, paths: int) -> None:
    progress(round(share * paths))


def _packed_call(runs: Sequence[Run], packs: Sequence[Pack]) -> KernelCall:
    call, fit = call_for(runs[:1]), np.array([[runs[at].fit[0] for at in pack.members] for pack in packs])
    batch, work = JobBatch.of([pack.job for pack in packs], call.batch.dtype), call.work * len(packs[0].members)
    return call._replace(batch=batch, work=work, arguments={**call.arguments, "fit": fit})
