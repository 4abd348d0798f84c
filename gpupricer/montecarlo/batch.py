"""Prices trades of one shape: fit any exercise rule, run the paths, mend what they miss, and find any derivative."""

import math
from collections.abc import Sequence
from functools import partial

from gpupricer.backends import Executor, padded
from gpupricer.estimate import Estimate
from gpupricer.methods.figures import Wanted
from gpupricer.montecarlo.derivatives.route import Derivatives
from gpupricer.montecarlo.exercise.dual_bound import duality_gap
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.importance import best_tilted, is_rare
from gpupricer.montecarlo.levels import SAMPLING_SHARE, Correction, corrections
from gpupricer.montecarlo.moments import ENOUGH_SAMPLES
from gpupricer.montecarlo.results import to_result
from gpupricer.montecarlo.runs import Run, Runner
from gpupricer.montecarlo.simulated_trade import SimulatedTrade
from gpupricer.progress import Report, stage
from gpupricer.result import Result

# With `target_error` and no `paths`: the most paths to use, and how many to try first.
_DEFAULT_CAP, _FIRST_TRY = 2**32, 2**14
# With `target_error`, a run whose error bar cannot yet be trusted goes on at least this far.
_PATIENCE = 2**22
# The paths that a target needs are forecast from a noisy variance, so they get a margin, and grow by at most a factor.
_MARGIN, _MOST_GROWTH = 1.05, 256
# A guessed loss of up to this share of a target is allowed for by more paths, which cost less than measuring it.
_GUESSED_SHARE = 0.7
# Most noise cancels in a scenario's change. On this many times fewer paths, a desk's ladder to 15% of the spot is still
# as accurate as its value.
_THINNING = 4
# Roughly the shares of a trade's time that training, the upper bound and derivatives take, for the progress bar.
_TRAINING_SHARE, _UPPER_BOUND_SHARE, _DERIVATIVES_SHARE = 0.2, 0.5, 0.7


class SimulatedBatch:
    def __init__(self, trades: list[SimulatedTrade], executor: Executor, wanted: Wanted, progress: Report) -> None:
        self._trades, self._runner, self._lead, self._wanted = trades, Runner(executor), trades[0], wanted
        settings = self._settings = trades[0].settings
        paths, shared = settings.paths, self._lead.shared
        if "paths" not in settings.model_fields_set:
            paths = (
                _DEFAULT_CAP if settings.target_error else paths // (_THINNING if shared and shared.is_scenario else 1)
            )
        self._most = self._count_for(paths)
        self._most_samples = self._most * self._lead.replicas
        later = _DERIVATIVES_SHARE * any(wanted)
        progress, self._differentiating = stage(progress, 0, 1 - later), stage(progress, 1 - later, later)
        training, bound = _TRAINING_SHARE * bool(self._lead.stopping), _UPPER_BOUND_SHARE * settings.upper_bound
        self._training, self._sampling = stage(progress, 0, training), stage(progress, training, 1 - training - bound)
        self._bounding = stage(progress, 1 - bound, bound) if bound else lambda share: None

    def price(self) -> list[Result]:
        runs = self._sampled(self._trades, self._runner.rules(self._trades, self._training), self._sampling)
        runs = self._with_tilts(runs)
        if self._settings.upper_bound or _loss_decides(runs[0]):
            self._runner.each(_measure_gap, runs, self._bounding)
        if self._settings.target_error:
            self._to_target(runs[0], self._sampling)
        corrected = self._corrections(runs)
        found = self._derivatives(runs) if any(self._wanted) else [None] * len(runs)
        return [
            to_result(run, correction, self._runner.provenances, self._wanted, derivatives)
            for run, correction, derivatives in zip(runs, corrected, found, strict=True)
        ]

    def _count_for(self, paths: int) -> int:
        return math.ceil(paths / (self._lead.replicas * self._lead.generator.twins))

    def _sampled(
        self, trades: Sequence[SimulatedTrade], rules: Sequence[ContinuationFit | None], progress: Report
    ) -> list[Run]:
        runs = self._runner.piloted(trades, rules, self._most_samples)
        count = min(self._most, self._count_for(_FIRST_TRY)) if self._settings.target_error else self._most
        self._extend(runs, count, self._most, progress)
        return runs

    def _extend(self, runs: Sequence[Run], count: int, expected: float, progress: Report) -> None:
        done = runs[0].count

        def report(more: int) -> None:
            nonlocal done
            progress((done := done + more) / expected)

        self._runner.extend(runs, count, report)

    def _to_target(self, run: Run, progress: Report) -> None:
        """Such a trade is in a batch of its own."""
        target = (run.target or 0.0) * (SAMPLING_SHARE if run.trade.step_error else 1.0)
        while (count := run.count) < self._most:
            ratio = (run.moments.stderr / target) ** 2
            is_untrusted = run.moments.effective_samples < ENOUGH_SAMPLES and run.paths < _PATIENCE
            if not math.isfinite(ratio) or (ratio <= 1 and not is_untrusted):
                break
            # Sobol's points are at their best in powers of two, and its variance falls about as samples^(-3/2).
            doubles, forecast = run.replicas > 1 or ratio <= 1, count * ratio ** (2 / 3 if run.replicas > 1 else 1)
            needed = 2 * count if doubles else padded(math.ceil(count * min(_MARGIN * ratio, _MOST_GROWTH)))
            wanted = min(needed, self._most)
            self._extend([run], wanted, max(wanted, min(forecast, self._most)) * _MARGIN, progress)

    def _with_tilts(self, runs: Sequence[Run]) -> list[Run]:
        """A run whose price rests on a few paths is made again, on paths that drift towards them."""
        if not (rare := {job: run for job, run in enumerate(runs) if is_rare(run)}):
            return list(runs)
        chosen = zip(rare, best_tilted(self._runner, [*rare.values()], self._most_samples), strict=True)
        tilted = {job: trade for job, trade in chosen if trade}
        again = self._sampled([*tilted.values()], [None] * len(tilted), lambda share: None) if tilted else []
        found = dict(zip(tilted, again, strict=True))
        return [found.get(job, run) for job, run in enumerate(runs)]

    def _corrections(self, runs: Sequence[Run]) -> list[Correction]:
        biased = {
            job: run for job, run in enumerate(runs) if run.trade.step_error and math.isfinite(run.moments.stderr)
        }
        found = corrections(self._runner, [*biased.values()], self._most_samples) if biased else []
        by_job = dict(zip(biased, found, strict=True))
        return [by_job.get(job, Correction()) for job in range(len(runs))]

    def _derivatives(self, runs: Sequence[Run]) -> Sequence[Derivatives | None]:
        from gpupricer.montecarlo.derivatives.runs import differentiate

        return self._runner.each(partial(differentiate, wanted=self._wanted), runs, self._differentiating)


def _loss_decides(run: Run) -> bool:
    """Whether the usual loss of an exercise rule, which is a guess on the high side, would take much of a target."""
    target = run.trade.settings.target_error
    can_measure = run.trade.stopping and not run.trade.claim.is_exercised_between_dates
    return bool(target and can_measure and (run.usual_loss or 0.0) > _GUESSED_SHARE * target)


def _measure_gap(runner: Runner, run: Run, progress: Report) -> None:
    run.gap = Estimate()  # With no choice to make, none is made wrongly.
    if run.trade.stopping and run.rule:
        run.gap, provenances = duality_gap(run.trade.stopping, run.rule, run.fit, runner.executor, progress)
        runner.provenances |= provenances
