"""Prices a batch of trades by simulation: fit any exercise rule, run a pilot, then the paths."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends.engine import Receipt, passes_for
from gpupricer.backends.site import FixedTable, Local, Sampling
from gpupricer.fusion.kernel import BLOCK
from gpupricer.fusion.program import Program
from gpupricer.methods.base import Run, Trade
from gpupricer.methods.monte_carlo import SCRAMBLES
from gpupricer.methods.monte_carlo.draws import PILOT, PRICING
from gpupricer.methods.monte_carlo.dual import Gap, duality_gap
from gpupricer.methods.monte_carlo.estimates import ENOUGH_SAMPLES, Estimates, estimate, fit_controls, no_fit
from gpupricer.methods.monte_carlo.outcome import Findings, to_result
from gpupricer.methods.monte_carlo.plan import Plan
from gpupricer.methods.monte_carlo.sampling import sample
from gpupricer.methods.monte_carlo.training import Rule, prepare, train
from gpupricer.numerics.sobol import byte_tables
from gpupricer.products import Exercisable
from gpupricer.result import Result

# With `target_error` and no `paths`: the most paths to use, and how many to try first.
_DEFAULT_CAP, _FIRST_TRY = 2**32, 2**14
# With `target_error`, a run whose error bar cannot yet be trusted goes on at least this far.
_PATIENCE = 2**22
# Trades whose rules are fitted together hold their paths together, up to about this many.
_TRAINED_TOGETHER = 2**22
# Roughly the shares of a trade's time that training and the upper bound take, for the progress bar.
_TRAINING_SHARE, _UPPER_BOUND_SHARE = 0.2, 0.5
# The paths that a target needs are only a forecast, so the bar keeps this much in hand.
_FORECAST_MARGIN = 1.05


def price_batch(trades: Sequence[Trade], run: Run) -> list[Result]:
    plans = [Plan(trade, run.greeks) for trade in trades]
    alike: dict[object, list[int]] = defaultdict(list)
    for position, plan in enumerate(plans):
        alike[plan.key].append(position)
    results: dict[int, Result] = {}
    for positions in alike.values():

        def progress(share: float, done: int = len(results), size: int = len(positions)) -> None:
            run.progress((done + share * size) / len(plans))

        batch = _Batch([plans[position] for position in positions], replace(run, progress=progress))
        results |= zip(positions, batch.price(), strict=True)
    return [results[position] for position in range(len(plans))]


class _Batch:
    """Trades that share their kernels, their settings and the shape of their grid."""

    def __init__(self, plans: list[Plan], run: Run) -> None:
        self.plans, self.run, self.lead, self.settings = plans, run, plans[0], plans[0].settings
        self.replicates = SCRAMBLES if self.settings.sampler == "sobol" else 1
        self.paths_per_sample = self.replicates * self.lead.simulation.twins
        self.receipts: set[Receipt] = set()
        is_trained = self.lead.policy is not None and self.settings.thresholds is None
        self.sampling_starts = _TRAINING_SHARE * is_trained
        self.sampling_ends = 1 - _UPPER_BOUND_SHARE * self.settings.upper_bound
        # The samples done, and those expected in all.
        self.done, self.expected = 0, math.inf

    def price(self) -> list[Result]:
        settings, parts = self.settings, range(len(self.lead.parts))
        rule = self._rule()
        open_ended = settings.target_error and "paths" not in settings.model_fields_set
        most = self._samples(_DEFAULT_CAP if open_ended else settings.paths)
        count = min(most, self._samples(_FIRST_TRY)) if settings.target_error else most
        self.expected = most * len(parts)

        samplings = [self._piloted(part, rule, most) for part in parts]
        grams = self._sum(samplings[0], 0, count)
        while settings.target_error and count < most:
            so_far = estimate(grams, samplings[0].arguments["fit"])
            if (wanted := min(self._needed(so_far, count, settings.target_error), most)) <= count:
                break
            # Sobol's error falls about as the paths to the power -3/4 on ordinary trades, and plain sampling's -1/2.
            ratio = min(float(so_far.stderr[0, 0]) / settings.target_error, most)
            forecast = count * ratio ** (2 if self.replicates == 1 else 4 / 3)
            self.expected = max(wanted, min(forecast, most)) * len(parts) * _FORECAST_MARGIN
            grams, count = grams + self._sum(samplings[0], count, wanted - count), wanted
        each = zip([grams, *(self._sum(sampling, 0, count) for sampling in samplings[1:])], samplings, strict=True)
        estimates = [estimate(sums, sampling.arguments["fit"]) for sums, sampling in each]

        results = []
        for job, plan in enumerate(self.plans):
            gap = self._gap(plan, job, rule, samplings[0])
            own = [Estimates(*(column[job] for column in part)) for part in estimates]
            fitted = rule and Rule(
                rule.coefficients[job], None if rule.residuals is None else rule.residuals[job], None
            )
            results.append(to_result(plan, Findings(own, count * self.paths_per_sample, fitted, gap, self.receipts)))
        return results

    def _samples(self, paths: int) -> int:
        return math.ceil(paths / self.paths_per_sample)

    def _needed(self, estimates: Estimates, count: int, target: float) -> int:
        """The samples that the target seems to need. Sobol's points are at their best in powers of two."""
        ratio = (float(estimates.stderr[0, 0]) / target) ** 2
        untrusted = estimates.effective_samples[0, 0] < ENOUGH_SAMPLES and count * self.paths_per_sample < _PATIENCE
        if not math.isfinite(ratio) or (ratio <= 1 and not untrusted):
            return count
        if self.replicates > 1 or ratio <= 1:
            return 2 * count
        return math.ceil(count * min(1.05 * ratio, 256) / BLOCK) * BLOCK

    def _rule(self) -> Rule | None:
        if self.lead.policy is None:
            return None
        if self.settings.thresholds is not None:
            return Rule(np.array([_known_rule(plan) for plan in self.plans]), None, None)
        size = max(_TRAINED_TOGETHER // ((self.settings.training_paths or 2**18) * self.lead.law.assets), 1)
        lots = [prepare(self.plans[first : first + size]) for first in range(0, len(self.plans), size)]
        fitted: list[Rule] = []

        def progress(share_of_lot: float) -> None:
            self.run.progress((len(fitted) + share_of_lot) / len(lots) * self.sampling_starts)

        fit: Callable[..., Rule] = partial(train, progress=progress) if isinstance(self.run.site, Local) else train
        for lot in self.run.site.map(fit, lots):
            fitted.append(lot)
            progress(0.0)
        coefficients, residuals, receipts = zip(*fitted, strict=True)
        self.receipts.update(receipts)
        rule = Rule(np.concatenate(coefficients), np.concatenate(residuals), None)
        if not np.isfinite(rule.coefficients).all():
            raise FloatingPointError("the regression overflowed")
        return rule

    def _piloted(self, part: int, rule: Rule | None, samples: int) -> Sampling:
        """The sampling of one part of every trade, centred and controlled by what a few other paths showed."""
        job, dtype = self.lead.parts[part].job, self.settings.dtype
        arguments: dict[str, Any] = {"stream": PILOT, "fit": no_fit(len(self.plans), 1 + len(job.stencils), dtype)}
        if rule:
            arguments["rule"] = rule.coefficients.astype(dtype)
        if job.simulation.bridge:
            arguments["sobol"] = FixedTable(byte_tables, self.lead.draws)
        program = Program.of([plan.parts[part].flat for plan in self.plans], dtype)
        work = self.lead.draws * len(job.simulation.scenarios) * job.simulation.twins * (4 if rule else 1)
        sampling = Sampling(program, sample, work, arguments)

        size = min(max(samples * self.replicates // 32, BLOCK), 8 * BLOCK) if job.controlled else 32
        pilot = self.run.site.sum_paths(sampling, 0, size, lambda samples: None)
        fitted = {"stream": PRICING, "fit": fit_controls(pilot.gram, dtype)}
        return sampling._replace(arguments=arguments | fitted, replicas=self.replicates)

    def _sum(self, sampling: Sampling, first: int, count: int) -> HostArray:
        def progress(samples: int) -> None:
            self.done += samples
            share = self.done / self.expected
            self.run.progress(self.sampling_starts + (self.sampling_ends - self.sampling_starts) * share)

        passes = passes_for(count * self.replicates, sampling.work)
        gram, receipts = self.run.site.sum_paths(sampling._replace(passes=passes), first, count, progress)
        self.receipts |= receipts
        return gram.reshape(len(self.plans), self.replicates, *gram.shape[1:]).swapaxes(0, 1)

    def _gap(self, plan: Plan, job: int, rule: Rule | None, sampling: Sampling) -> Gap | None:
        if not self.settings.upper_bound:
            return None
        if rule is None:  # There is no choice to get wrong.
            return Gap(0.0, 0.0, frozenset())

        def progress(share: float) -> None:
            self.run.progress(self.sampling_ends + _UPPER_BOUND_SHARE * (job + share) / len(self.plans))

        gap = duality_gap(self.run.site, plan, rule.coefficients[job], sampling.arguments["fit"][job], progress)
        self.receipts |= gap.receipts
        return gap


def _known_rule(plan: Plan) -> HostArray:
    """Thresholds as a fit on the basis {1}: holding on is worth what exercise pays at the threshold."""
    assert isinstance(plan.product, Exercisable)
    gains = plan.product._sign * (np.array(plan.settings.thresholds) - plan.product.strike)
    return np.append(0.0, plan.law.discount[plan.nodes[1:-1]] * gains)[:, None, None]
