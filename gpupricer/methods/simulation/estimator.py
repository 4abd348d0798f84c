"""The pricing kernel: one sample of the price, and of each Greek, from each path."""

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
    # For each Greek: (bumped scenario, weight on its difference from the base).
    stencils: tuple[tuple[tuple[int, float], ...], ...] = ()


def sample(
    paths: Paths, job: Estimator, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """Features for the price and then each Greek. Each replica has a stream of its own.

    A row of `fit` is an estimate's shift, its controls' coefficients, and a scale that keeps the residual's fourth
    power within float32's range.
    """
    xp, generator, twins = paths.xp, job.generator, job.generator.twins
    walker = Walker(paths, generator, stream + paths.replica, sobol)
    if job.policy and rule:
        outcomes = follow_rule(walker, walker.start(), job.policy, rule)
    else:
        end = walker.advance(walker.start(), 0, generator.last_node)
        outcomes = [held_to_maturity(xp, leg) for leg in walker.legs(end, generator.last_node)]

    # Twins are averaged first: only the pairs are independent.
    legs = [xp.stack([outcome.value, *(outcome.controls if job.controlled else ())]) for outcome in outcomes]
    scenarios = [total(legs[first : first + twins]) * (1 / twins) for first in range(0, len(legs), twins)]
    estimates = [scenarios[0]] + [
        total(weight * (scenarios[1 + bumped] - scenarios[0]) for bumped, weight in stencil) for stencil in job.stencils
    ]

    plain = [outcomes[0].value, *[None] * len(job.stencils)]
    each = enumerate(zip(estimates, plain, strict=True))
    return xp.stack([_features(xp, *pair, fit.gather(number, 0), stream != PILOT) for number, pair in each])


def _features(xp: Namespace, estimate: Array, plain: Array | None, fit: Array, is_priced: Array) -> Array:
    """`plain` is what one path pays with no variance reduction, which is wanted for the price alone."""
    (value, *controls), (shift, *coefficients, scale) = rows(estimate), rows(fit)
    one, residual = xp.ones_like(value), value - shift
    for coefficient, control in zip(coefficients, controls, strict=False):
        residual = residual - coefficient * control

    def for_error_bar(held: list[Array]) -> list[Array]:
        return [(scale * residual) ** 2, held[1] if plain is None else plain - shift]

    shared = when(is_priced, for_error_bar, [*controls, one, one][:2])
    return xp.stack([one, residual, *shared, *controls[2:]])
