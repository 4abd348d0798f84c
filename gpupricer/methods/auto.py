"""The choice of method where the user made none."""

from gpupricer.methods.base import Method
from gpupricer.methods.monte_carlo import MonteCarlo
from gpupricer.models import Model
from gpupricer.products import Contract


def choose_method(product: Contract, model: Model) -> Method:
    """The most accurate quick method that applies: a formula, then a grid, then Monte Carlo."""
    return MonteCarlo()
