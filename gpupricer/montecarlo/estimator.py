"""The pricing kernel: from each path, one sample of each of a job's payoffs."""

from typing import NamedTuple

from gpupricer.arrays import Array, Namespace, rows, total
from gpupricer.fusion import Buffer, Paths, frozen, when
from gpupricer.montecarlo.exercise.stopping import follow_rule, held_to_maturity
from gpupricer.montecarlo.job import Job
from gpupricer.montecarlo.noise.draws import PILOT
from gpupricer.montecarlo.path import MAX_CONTROLS
from gpupricer.montecarlo.walk import Walker

# The features of each payoff. The residual is the sample less a shift and the fitted controls, so that
# nothing cancels in its moments. Its square gives the fourth moment, which says if the second can be trusted.
ONE, RESIDUAL, SQUARE, PLAIN = range(FEATURES := 4)
# The pilot needs the controls, and neither of those last two. Taking their places nearly halves the products.
CONTROLS = SQUARE


class _Sample(NamedTuple):
    # The value, stacked on its controls.
    stacked: Array
    # What one path pays with no variance reduction, and what that path counts for if not 1.
    paid: Array
    weight: Array | None
    # What a likelihood ratio makes of a payment of 1, less that 1: a control for the ratio's own noise.
    excess: Array | None


def _samples(walker: Walker, rule: Buffer | None) -> list[_Sample]:
    xp, job, noise, twins, weight = walker.xp, walker.job, walker.job.noise, walker.job.noise.twins, None
    if job.policy and rule:
        outcomes = follow_rule(walker, walker.start(), job.policy, rule)
    else:
        end = walker.advance(walker.start(), 0, noise.last_node)
        outcomes = [held_to_maturity(xp, leg) for leg in walker.legs(end, noise.last_node)]
        weight = walker.weight(end)
    # Twins are averaged first: only the pairs are independent.
    legs = [xp.stack([outcome.value, *(outcome.controls if job.is_controlled else ())]) for outcome in outcomes]
    payoffs = [total(legs[first : first + twins]) * (1 / twins) for first in range(0, len(legs), twins)]
    firsts = outcomes[::twins]
    excesses: list[Array | None] = [None] * len(firsts)
    if noise.is_weighed:
        ratios: list[Array] = [first.likelihood for first in firsts]
        payoffs = [ratio * payoff for ratio, payoff in zip(ratios, payoffs, strict=True)]
        excesses = [(1.0 if weight is None else weight) * (ratio - 1) for ratio in ratios]
    if weight is not None:
        payoffs = [weight * payoff for payoff in payoffs]
        if noise.tilt and job.is_controlled:
            of_weight = frozen(xp, noise.tilt.unit) * (weight - 1)
            payoffs = [xp.stack([*rows(payoff)[:MAX_CONTROLS], of_weight]) for payoff in payoffs]
    each = zip(payoffs, firsts, excesses, strict=True)
    return [_Sample(payoff, first.value, weight, excess) for payoff, first, excess in each]


def _less_controls(sample: _Sample, fit: Array) -> Array:
    (value, *controls), (shift, *coefficients, _) = rows(sample.stacked), rows(fit)
    left = value - (shift if sample.excess is None else shift * (1 + sample.excess))
    for coefficient, control in zip(coefficients, controls, strict=False):
        left = left - coefficient * control
    return left


def residuals(
    paths: Paths, job: Job, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """What is differentiated: each payoff less its controls, whose mean is 0 in any market. See `sample`."""
    return residuals_along(Walker(paths, job, stream + paths.replica, sobol), fit, rule)


def residuals_along(walker: Walker, fit: Buffer, rule: Buffer | None = None) -> Array:
    return walker.xp.stack([_less_controls(each, fit.gather(at, 0)) for at, each in enumerate(_samples(walker, rule))])


def sample(
    paths: Paths, job: Job, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """Features for each payoff. Each replica has a stream of its own.

    A row of `fit` is a payoff's shift, its controls' coefficients, and a scale that keeps the residual's fourth
    power within float32's range.
    """
    return features_along(Walker(paths, job, stream + paths.replica, sobol), stream, fit, rule)


def features_along(walker: Walker, stream: Array, fit: Buffer, rule: Buffer | None = None) -> Array:
    xp, samples = walker.xp, _samples(walker, rule)
    features = xp.stack([_features(xp, each, fit.gather(at, 0), stream != PILOT) for at, each in enumerate(samples)])
    # A pilot has one payoff, so several need no controls.
    return features[:, :FEATURES, :] if samples[1:] else features


def _features(xp: Namespace, sample: _Sample, fit: Array, is_priced: Array) -> Array:
    """The mean square of the feature `PLAIN` is that of one plain path about the shift."""
    (value, *controls), scale, gap = rows(sample.stacked), fit[-1, ...], sample.paid - fit[0, ...]
    one, left = xp.ones_like(value), _less_controls(sample, fit)
    plain = gap if sample.weight is None else xp.sqrt(sample.weight) * gap
    shared = when(is_priced, lambda _: [(scale * left) ** 2, plain], [*controls, one, one][:2])
    return xp.stack([one, left, *shared, *controls[2:]])
