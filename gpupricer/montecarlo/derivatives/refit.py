"""Exercise rules for derivatives, which need a better one than the price does.

A boundary that is off by e costs the price e^2, but moves a derivative by e. So the rule is fitted again, from spread
spots, which cover the first dates, and with the most weight on the paths nearest the boundary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.exercise.training import fit_rules
from gpupricer.montecarlo.plan import Plan, job_in, on_noise
from gpupricer.montecarlo.runs import Run

# The spots are spread by this share of their variance up to maturity, and each refit has a margin (see `regress`) of
# this share of the first fit's residual. They did best on American puts near their boundary.
_SPREAD, _MARGINS = 0.05, (0.2, 0.05)
# Weighting wastes paths, so a refit takes twice as many, up to this count, unless the user has said how many.
_AMPLE_PATHS = 2**17


def refitted_rules(
    executor: Executor, runs: Sequence[Run]
) -> list[tuple[ContinuationFit | None, ContinuationFit | None]]:
    """For each run the best rule and, if that was fitted, one on other paths. Their difference shows a rule's error."""
    fitted = {run: run.rule for run in runs if run.rule and run.rule.residuals is not None}
    plans, rules = [_for_refitting(run.plan) for run in fitted], [list(fitted.values())]
    for number, margin in enumerate(_MARGINS, 1):
        reseeded = [
            on_noise(each, replace(each.noise, seed=each.noise.seed ^ np.uint64(number << 62))) for each in plans
        ]
        guides = [_guide(rule, margin * _scatter(first)) for rule, first in zip(rules[-1], rules[0], strict=True)]
        rules.append(list(filter(None, fit_rules(executor, reseeded, guides=guides))))
    found = dict(zip(fitted, zip(rules[-1], rules[-2], strict=True), strict=True))
    return [found.get(run, (run.rule, None)) for run in runs]


def _for_refitting(plan: Plan) -> Plan:
    timeline, policy, paths = plan.timeline, plan.job.policy, plan.training_paths
    assert policy
    if timeline.variance[1].all():
        timeline = timeline.spread(1, np.diag(_SPREAD * timeline.variance.sum(axis=0)))
    # A weighted fit is no value to regress on.
    policy = replace(policy, regress_on="cash_flow") if policy.regress_on == "value" else policy
    job = replace(job_in(plan, plan.market, timeline), policy=policy)
    return replace(
        plan, job=job, training_paths=plan.settings.training_paths or max(paths, min(2 * paths, _AMPLE_PATHS))
    )


def _scatter(rule: ContinuationFit) -> float:
    """The typical size of a regression's residual."""
    assert rule.residuals is not None
    squares, counts = rule.residuals.T
    return float(np.sqrt(np.median(squares[squares > 0] / counts[squares > 0]))) if (squares > 0).any() else 1.0


def _guide(rule: ContinuationFit, margin: float) -> HostArray:
    """Maturity has a row too, which is read and plays no part."""
    with_maturity = np.pad(rule.coefficients, [(0, 1), (0, 0), (0, 0)])
    return np.pad(with_maturity, [(0, 0), (0, 1), (0, 0)], constant_values=margin)
