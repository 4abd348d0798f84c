"""The pricing kernel: one sample of the price, and of each Greek, from each path."""

from dataclasses import dataclass

from gpupricer.arrays import Array
from gpupricer.fusion.kernel import Buffer, Paths
from gpupricer.methods.monte_carlo.exercise import Policy, follow_rule, held_to_maturity
from gpupricer.methods.monte_carlo.walk import Simulation, Walker
from gpupricer.numerics.elementwise import rows, total

# The features of each estimate. The residual is the sample less a shift and the fitted controls, so that
# nothing cancels in its moments. Its square gives the fourth moment, which says if the second can be trusted.
ONE, RESIDUAL, SQUARE, PLAIN, CONTROLS = range(5)


@dataclass(frozen=True)
class Job:
    simulation: Simulation
    policy: Policy | None
    controlled: bool
    # For each Greek: (bumped scenario, weight on its difference from the base).
    stencils: tuple[tuple[tuple[int, float], ...], ...] = ()


def sample(
    paths: Paths, job: Job, stream: Array, fit: Buffer, rule: Buffer | None = None, sobol: Buffer | None = None
) -> Array:
    """Features for the price and then each Greek. A row of `fit` is an estimate's shift and coefficients."""
    xp, simulation, twins = paths.xp, job.simulation, job.simulation.twins
    walker = Walker(paths, simulation, stream, sobol)
    if job.policy and rule:
        outcomes = follow_rule(walker, walker.start(), job.policy, rule)
    else:
        end = walker.advance(walker.start(), 0, simulation.last_node)
        outcomes = [held_to_maturity(xp, leg) for leg in walker.legs(end, simulation.last_node)]

    # Twins are averaged first: only the pairs are independent.
    legs = [xp.stack([outcome.value, *(outcome.controls if job.controlled else ())]) for outcome in outcomes]
    scenarios = [total(legs[first : first + twins]) * (1 / twins) for first in range(0, len(legs), twins)]
    estimates = [scenarios[0]] + [
        total(weight * (scenarios[1 + bumped] - scenarios[0]) for bumped, weight in stencil) for stencil in job.stencils
    ]

    one = xp.ones_like(paths.zero, dtype=xp.float64)
    groups = []
    for number, estimate in enumerate(estimates):
        value, *controls = rows(xp.astype(estimate, xp.float64))
        shift, *coefficients = rows(fit.gather(number, 0))
        residual = value - shift
        for coefficient, control in zip(coefficients, controls, strict=False):
            residual = residual - coefficient * control
        plain = one if number else xp.astype(outcomes[0].value, xp.float64) - shift
        groups.append(xp.stack([one, residual, residual * residual, plain, *controls]))
    return xp.stack(groups)
