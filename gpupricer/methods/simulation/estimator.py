"""The pricing kernel: one sample of the price, and of any differences between bumped markets, from each path."""

from dataclasses import dataclass

from gpupricer.arrays import Array, Namespace, rows, total
from gpupricer.fusion import Buffer, Paths, when
from gpupricer.methods.simulation.draws import PILOT
from gpupricer.methods.simulation.exercise.policy import ExercisePolicy, follow_rule, held_to_maturity
from gpupricer.methods.simulation.walk import PathGenerator, Walker

# The features of each estimate. The residual is the sample less a shift and the fitted controls, so that
# nothing cancels in its moments. Its square gives the fourth moment, which says if the second can be trusted.
ONE, RESIDUAL, SQUARE, PLAIN = range(4)
# The pilot needs the controls, and neither of those last two. Taking their places nearly halves the products.
CONTROLS = SQUARE


@dataclass(frozen=True)
class Estimator:
    """The pricing kernel's job."""

    generator: PathGenerator
    policy: ExercisePolicy | None
    controlled: bool
    # For each difference: (bumped scenario, weight on its difference from the base).
    stencils: tuple[tuple[tuple[int, float], ...], ...] = ()


def _scenario_means(
    paths: Paths, job: Estimator, stream: Array, rule: Buffer | None, sobol: Buffer | None
) -> tuple[list[Array], Array]:
    """Each scenario's value stacked on its controls, and what one path pays with no variance reduction."""
    xp, generator, twins = paths.xp, job.generator, job.generator.twins
    walker = Walker(paths, generator, stream + paths.replica, sobol)
    if job.policy and rule:
        outcomes = follow_rule(walker, walker.start(), job.policy, rule)
    else:
        end = walker.advance(walker.start(), 0, generator.last_node)
        outcomes = [held_to_maturity(xp, leg) for leg in walker.legs(end, generator.last_node)]
    # Twins are averaged first: only the pairs are independent.
    legs = [xp.stack([outcome.value, *(outcome.controls if job.controlled else ())]) for outcome in outcomes]
    return [total(legs[first : first + twins]) * (1 / twins) for first in range(0, len(legs), twins)], outcomes[0].value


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
    [estimate], _ = _scenario_means(paths, job, stream, rule, sobol)
    return _less_controls(estimate, fit.gather(0, 0))


def sample(
    paths: Paths, job: Estimator, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """Features for the price and then each difference. Each replica has a stream of its own.

    A row of `fit` is an estimate's shift, its controls' coefficients, and a scale that keeps the residual's fourth
    power within float32's range.
    """
    xp, (scenarios, paid) = paths.xp, _scenario_means(paths, job, stream, rule, sobol)
    estimates = [scenarios[0]] + [
        total(weight * (scenarios[1 + bumped] - scenarios[0]) for bumped, weight in stencil) for stencil in job.stencils
    ]

    plain = [paid, *[None] * len(job.stencils)]
    each = enumerate(zip(estimates, plain, strict=True))
    return xp.stack([_features(xp, *pair, fit.gather(number, 0), stream != PILOT) for number, pair in each])


def _features(xp: Namespace, estimate: Array, plain: Array | None, fit: Array, is_priced: Array) -> Array:
    """`plain` is what one path pays with no variance reduction, which is wanted for the price alone."""
    (value, *controls), (shift, *_, scale) = rows(estimate), rows(fit)
    one, left = xp.ones_like(value), _less_controls(estimate, fit)

    def for_error_bar(held: list[Array]) -> list[Array]:
        return [(scale * left) ** 2, held[1] if plain is None else plain - shift]

    shared = when(is_priced, for_error_bar, [*controls, one, one][:2])
    return xp.stack([one, left, *shared, *controls[2:]])
