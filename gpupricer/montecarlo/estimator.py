"""The pricing kernel: one sample of the price, and of any differences between bumped markets, from each path."""

from dataclasses import dataclass
from typing import NamedTuple

from gpupricer.arrays import Array, Namespace, rows, total
from gpupricer.fusion import Buffer, Paths, frozen, when
from gpupricer.montecarlo.exercise.policy import ExercisePolicy, follow_rule, held_to_maturity
from gpupricer.montecarlo.noise.draws import PILOT
from gpupricer.montecarlo.path import MAX_CONTROLS
from gpupricer.montecarlo.walk import PathGenerator, Walker

# The features of each estimate. The residual is the sample less a shift and the fitted controls, so that
# nothing cancels in its moments. Its square gives the fourth moment, which says if the second can be trusted.
ONE, RESIDUAL, SQUARE, PLAIN = range(FEATURES := 4)
# The pilot needs the controls, and neither of those last two. Taking their places nearly halves the products.
CONTROLS = SQUARE


@dataclass(frozen=True)
class Estimator:
    """The pricing kernel's job."""

    generator: PathGenerator
    policy: ExercisePolicy | None
    controlled: bool
    # With none of these, each scenario's price is an estimate.
    # For each difference: (bumped scenario, weight on its difference from the base).
    stencils: tuple[tuple[tuple[int, float], ...], ...] = ()


class _Sample(NamedTuple):
    # Each scenario's value, stacked on its controls.
    scenarios: list[Array]
    # What one path pays in each with no variance reduction, and what that path counts for if not 1.
    paid: list[Array]
    weight: Array | None


def _sampled(paths: Paths, job: Estimator, stream: Array, rule: Buffer | None, sobol: Buffer | None) -> _Sample:
    xp, generator, twins = paths.xp, job.generator, job.generator.twins
    walker, weight = Walker(paths, generator, stream + paths.replica, sobol), None
    if job.policy and rule:
        outcomes = follow_rule(walker, walker.start(), job.policy, rule)
    else:
        end = walker.advance(walker.start(), 0, generator.last_node)
        outcomes = [held_to_maturity(xp, leg) for leg in walker.legs(end, generator.last_node)]
        weight = walker.weight(end)
    # Twins are averaged first: only the pairs are independent.
    legs = [xp.stack([outcome.value, *(outcome.controls if job.controlled else ())]) for outcome in outcomes]
    scenarios = [total(legs[first : first + twins]) * (1 / twins) for first in range(0, len(legs), twins)]
    if weight is not None:
        scenarios = [weight * scenario for scenario in scenarios]
        if generator.tilt and job.controlled:
            of_weight = frozen(xp, generator.tilt.unit) * (weight - 1)
            scenarios = [xp.stack([*rows(scenario)[:MAX_CONTROLS], of_weight]) for scenario in scenarios]
    return _Sample(scenarios, [outcome.value for outcome in outcomes[::twins]], weight)


def _less_controls(estimate: Array, fit: Array) -> Array:
    (value, *controls), (shift, *coefficients, _) = rows(estimate), rows(fit)
    left = value - shift
    for coefficient, control in zip(coefficients, controls, strict=False):
        left = left - coefficient * control
    return left


def residual(
    paths: Paths, job: Estimator, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """What is differentiated: the price less its controls, whose mean is 0 in any market. See `sample`."""
    [estimate] = _sampled(paths, job, stream, rule, sobol).scenarios
    return _less_controls(estimate, fit.gather(0, 0))


def sample(
    paths: Paths, job: Estimator, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """Features for each estimate. Each replica has a stream of its own.

    A row of `fit` is an estimate's shift, its controls' coefficients, and a scale that keeps the residual's fourth
    power within float32's range.
    """
    xp, (scenarios, paid, weight) = paths.xp, _sampled(paths, job, stream, rule, sobol)
    differences = [
        total(share * (scenarios[1 + bumped] - scenarios[0]) for bumped, share in stencil) for stencil in job.stencils
    ]
    prices = scenarios[:1] if differences else scenarios
    gaps = [paid[number] - fit.gather(number, 0)[0, ...] for number in range(len(prices))]
    plain = [*(gap if weight is None else xp.sqrt(weight) * gap for gap in gaps), *[None] * len(differences)]
    each = enumerate(zip([*prices, *differences], plain, strict=True))
    features = xp.stack([_features(xp, *pair, fit.gather(number, 0), stream != PILOT) for number, pair in each])
    # Several prices are never a pilot, and so need no controls.
    return features[:, :FEATURES, :] if prices[1:] else features


def _features(xp: Namespace, estimate: Array, plain: Array | None, fit: Array, is_priced: Array) -> Array:
    """The mean square of `plain` is that of one plain path about the shift. It is wanted for the price alone."""
    (value, *controls), scale = rows(estimate), fit[-1, ...]
    one, left = xp.ones_like(value), _less_controls(estimate, fit)

    def for_error_bar(held: list[Array]) -> list[Array]:
        return [(scale * left) ** 2, held[1] if plain is None else plain]

    shared = when(is_priced, for_error_bar, [*controls, one, one][:2])
    return xp.stack([one, left, *shared, *controls[2:]])
