"""Exercise rules for derivatives, which need a better one than the price does.

A boundary that is off by e costs the price e^2, but moves a derivative by e. So the rule is fitted again, from spread
spots, which cover the first dates, and with the most weight on the paths nearest the boundary.
"""

from dataclasses import replace

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.fusion import JobBatch, flatten
from gpupricer.montecarlo.exercise.problem import StoppingJob
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.exercise.training import TrainingSet, train
from gpupricer.montecarlo.simulated_trade import SimulatedTrade

# The spots are spread by this share of their variance up to maturity, and each refit has a margin (see `regress`) of
# this share of the first fit's residual. They did best on American puts near their boundary.
_SPREAD, _MARGINS = 0.05, (0.2, 0.05)
# Weighting wastes paths, so a refit takes twice as many, up to this count, unless the user has said how many.
_AMPLE_PATHS = 2**17


def refitted_rules(trade: SimulatedTrade, fit: ContinuationFit, executor: Executor) -> list[HostArray]:
    """Two rules on paths of their own, the better one last. Their difference measures what a rule gets wrong."""
    assert trade.stopping and fit.residuals is not None  # noqa: PT018  # Given thresholds are not fitted again.
    (generator, policy), training, law = trade.stopping.job, TrainingSet.of([trade.stopping]), trade.law
    if law.variance[1].all():
        law = law.spread(1, np.diag(_SPREAD * law.variance.sum(axis=0)))
    scenarios = (trade.scenario(trade.market, law),)
    # A weighted fit is no value to regress on.
    policy = replace(policy, regress_on="cash_flow") if policy.regress_on == "value" else policy
    squares, counts = fit.residuals.T
    noise = np.sqrt(np.median(squares[squares > 0] / counts[squares > 0])) if (squares > 0).any() else 1.0
    rules, paths = [fit.coefficients], max(training.paths, min(2 * training.paths, _AMPLE_PATHS))
    paths = trade.settings.training_paths or paths
    for number, margin in enumerate(_MARGINS, 1):
        job = StoppingJob(
            replace(generator, scenarios=scenarios, seed=generator.seed ^ np.uint64(number << 62)), policy
        )
        # Maturity has a row too, which is read and plays no part.
        guide = np.pad(
            np.pad(rules[-1], [(0, 1), (0, 0), (0, 0)]), [(0, 0), (0, 1), (0, 0)], constant_values=margin * noise
        )
        batch = JobBatch.of([flatten(job)], training.batch.dtype)
        [[refit]] = executor.map(train, [training._replace(batch=batch, paths=paths, guide=guide[None])])
        rules.append(refit.coefficients)
    return [rule[None] for rule in rules[1:]]
