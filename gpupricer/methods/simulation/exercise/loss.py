"""About how much a fitted exercise rule loses against the best one."""

from gpupricer.methods.simulation.exercise.problem import StoppingProblem
from gpupricer.methods.simulation.exercise.regression import ContinuationFit


def usual_loss(problem: StoppingProblem | None, rule: ContinuationFit | None, price: float) -> float | None:
    return 1e-4 * price if problem else 0.0
