"""Prices trades of one shape: fit any exercise rule, run a pilot, run the paths, and find any bound or derivative."""

import math
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, FixedTable, KernelCall, Provenance, padded, passes_for
from gpupricer.fusion import BLOCK, JobBatch
from gpupricer.methods.figures import Wanted
from gpupricer.methods.simulation.derivatives.route import Derivatives
from gpupricer.methods.simulation.derivatives.sampler import Sampler
from gpupricer.methods.simulation.draws import PILOT, PRICING
from gpupricer.methods.simulation.estimates import ENOUGH_SAMPLES, Estimates, estimate, fit_controls, no_fit
from gpupricer.methods.simulation.estimator import sample
from gpupricer.methods.simulation.exercise.dual_bound import NO_GAP, duality_gap
from gpupricer.methods.simulation.exercise.regression import ContinuationFit
from gpupricer.methods.simulation.exercise.training import fit_rules
from gpupricer.methods.simulation.results import to_result
from gpupricer.methods.simulation.simulated_trade import SimulatedTrade
from gpupricer.numerics.sobol import byte_tables
from gpupricer.progress import Report, stage
from gpupricer.result import Result

# With `target_error` and no `paths`: the most paths to use, and how many to try first.
_DEFAULT_CAP, _FIRST_TRY = 2**32, 2**14
# With `target_error`, a run whose error bar cannot yet be trusted goes on at least this far.
_PATIENCE = 2**22
# The paths that a target needs are forecast from a noisy variance, so they get a margin, and grow by at most a factor.
_MARGIN, _MOST_GROWTH = 1.05, 256
# The pilot takes this share of the samples, within limits, so that it adds about 3% to the time and fits the controls
# well. With no controls it only has to find a shift near the mean.
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT, _UNCONTROLLED_PILOT = 1 / 32, BLOCK, 8 * BLOCK, 32
# Roughly the shares of a trade's time that training, the upper bound and derivatives take, for the progress bar.
_TRAINING_SHARE, _UPPER_BOUND_SHARE, _DERIVATIVES_SHARE = 0.2, 0.5, 0.7


class SimulatedBatch:
    """A sample is one independent draw of the price: a path with its antithetic twin, in each of Sobol's scrambles."""

    def __init__(self, trades: list[SimulatedTrade], executor: Executor, wanted: Wanted, progress: Report) -> None:
        self._trades, self._executor, self._lead, self._settings = trades, executor, trades[0], trades[0].settings
        self._wanted, self._replicas = wanted, self._lead.scrambles
        later = _DERIVATIVES_SHARE * any(wanted)
        progress, self._differentiating = stage(progress, 0, 1 - later), stage(progress, 1 - later, later)
        self._paths_per_sample = self._replicas * self._lead.generator.twins
        self._provenances: set[Provenance] = set()
        training, bound = _TRAINING_SHARE * bool(self._lead.stopping), _UPPER_BOUND_SHARE * self._settings.upper_bound
        self._training, self._bounding = stage(progress, 0, training), stage(progress, 1 - bound, bound)
        self._sampling = stage(progress, training, 1 - training - bound)
        # The samples done, and those expected in all.
        self._done, self._expected = 0, math.inf

    def price(self) -> list[Result]:
        settings, problems = self._settings, [trade.stopping for trade in self._trades if trade.stopping]
        fits = fit_rules(problems, self._executor, self._training) if problems else []
        self._provenances.update(*(fit.provenances for fit in fits))
        is_open_ended = settings.target_error and "paths" not in settings.model_fields_set
        most = self._samples(_DEFAULT_CAP if is_open_ended else settings.paths)
        self._expected, call = most, self._piloted(fits, most)
        count, sums = self._sum_to_target(call, most) if settings.target_error else (most, self._sum(call, 0, most))
        estimates = estimate(sums, call.arguments["fit"])

        results = []
        for job, trade in enumerate(self._trades):
            fit, gap = fits[job] if fits else None, NO_GAP if settings.upper_bound else None
            if trade.stopping and fit and settings.upper_bound:
                progress = stage(self._bounding, job / len(fits), 1 / len(fits))
                gap = duality_gap(trade.stopping, fit, call.arguments["fit"][job], self._executor, progress)
                self._provenances |= gap.provenances
            own = Estimates(*(float(column[job, 0]) for column in estimates))
            derivatives = self._derivatives(job, call, count, fit) if any(self._wanted) else None
            paths = count * self._paths_per_sample
            results.append(to_result(trade, own, paths, self._provenances, fit, gap, self._wanted, derivatives))
        return results

    def _derivatives(self, job: int, priced: KernelCall, count: int, fit: ContinuationFit | None) -> Derivatives:
        """They come from runs of their own, so that asking for them leaves the price as it is."""
        from gpupricer.methods.simulation.derivatives.plan import derivatives_of

        each, share = priced.arguments.items(), 1 / len(self._trades)
        own = {name: value[job : job + 1] if isinstance(value, np.ndarray) else value for name, value in each}
        sampler = Sampler(self._trades[job], self._executor, own, count * self._replicas, fit)
        found = derivatives_of(sampler, self._wanted, stage(self._differentiating, job * share, share))
        self._provenances |= sampler.provenances
        return found

    def _samples(self, paths: int) -> int:
        return math.ceil(paths / self._paths_per_sample)

    def _piloted(self, fits: list[ContinuationFit], samples: int) -> KernelCall:
        """The call for every trade, centred and controlled by what a few other paths showed."""
        estimator, dtype, draws = self._lead.estimator, self._settings.dtype, self._lead.draws
        blank = no_fit(len(self._trades), 1, dtype)
        arguments: dict[str, Any] = {"stream": PILOT, "fit": blank}
        if fits:
            arguments["rule"] = np.array([fit.coefficients for fit in fits], dtype)
        if estimator.generator.bridge:
            arguments["sobol"] = FixedTable(byte_tables, draws)
        call = KernelCall(JobBatch.of([trade.job for trade in self._trades], dtype), sample, self._lead.work, arguments)

        size = min(max(int(samples * self._replicas * _PILOT_SHARE), _SMALLEST_PILOT), _LARGEST_PILOT)
        pilot = self._executor.sum_paths(call, 0, size if estimator.controlled else _UNCONTROLLED_PILOT, lambda _: None)
        fitted = {"stream": PRICING, "fit": fit_controls(pilot.gram, dtype)}
        return call._replace(arguments=arguments | fitted, replicas=self._replicas)

    def _sum(self, call: KernelCall, first: int, count: int) -> HostArray:
        """The Gram matrices over a range of samples, shaped (replicas, trades, estimates, k, k)."""

        def progress(samples: int) -> None:
            self._done += samples
            self._sampling(self._done / self._expected)

        passes = passes_for(count * self._replicas, call.work)
        gram, provenances = self._executor.sum_paths(call._replace(passes=passes), first, count, progress)
        self._provenances |= provenances
        return gram.reshape(len(self._trades), self._replicas, *gram.shape[1:]).swapaxes(0, 1)

    def _sum_to_target(self, call: KernelCall, most: int) -> tuple[int, HostArray]:
        """The samples that reach `target_error`, and their sums. Such a trade is in a batch of its own."""
        count = min(most, self._samples(_FIRST_TRY))
        sums = self._sum(call, 0, count)
        while count < most:
            so_far = estimate(sums, call.arguments["fit"])
            ratio = (float(so_far.stderr[0, 0]) / self._settings.target_error) ** 2
            is_untrusted = (
                so_far.effective_samples[0, 0] < ENOUGH_SAMPLES and count * self._paths_per_sample < _PATIENCE
            )
            if not math.isfinite(ratio) or (ratio <= 1 and not is_untrusted):
                break
            # Sobol's points are at their best in powers of two, and its variance falls about as samples^(-3/2).
            doubles, forecast = self._replicas > 1 or ratio <= 1, count * ratio ** (2 / 3 if self._replicas > 1 else 1)
            needed = 2 * count if doubles else padded(math.ceil(count * min(_MARGIN * ratio, _MOST_GROWTH)))
            wanted = min(needed, most)
            self._expected = max(wanted, min(forecast, most)) * _MARGIN
            sums, count = sums + self._sum(call, count, wanted - count), wanted
        return count, sums
