"""The runs that one trade's derivatives take."""

import math
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor, KernelCall, Provenance, passes_for
from gpupricer.montecarlo.derivatives.refit import refitted_rules
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.simulated_trade import SimulatedTrade
from gpupricer.progress import Report

# Every run is a multiple of this many samples, which a derivative's kernel needs of each of its 64 groups.
FEWEST_SAMPLES = 64 * 64
# Widths are chosen, and their bias measured, on this share of the samples.
_PILOT_SHARE = 1 / 16


def _rounded_up(samples: float) -> int:
    return FEWEST_SAMPLES * math.ceil(samples / FEWEST_SAMPLES)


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
        self.samples, self.pilot = _rounded_up(samples), _rounded_up(samples * _PILOT_SHARE)
        self._unrounded = {self.pilot: samples * _PILOT_SHARE, self.samples: samples}
        self.provenances: set[Provenance] = set()
        self.progress: Report = lambda share: None

    def as_many_paths(self, samples: int, times_fewer_twins: int) -> int:
        return _rounded_up(self._unrounded.get(samples, 1) * times_fewer_twins)

    def sums(self, call: KernelCall, samples: int, skipped: int = 0) -> HostArray:
        """Over this many samples in all, but for the first few. The call's replicas share them."""
        done, first = skipped, skipped // call.replicas

        def progress(count: int) -> None:
            nonlocal done
            done += count * call.replicas
            if samples >= self.samples:
                self.progress(done / samples)

        call = call._replace(passes=passes_for(samples, call.work))
        sums, provenances = self._executor.sum_paths(call, first, samples // call.replicas - first, progress)
        self.provenances |= provenances
        return sums
