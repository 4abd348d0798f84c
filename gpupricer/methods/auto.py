"""The choice of method where the user made none."""

from functools import cache

from gpupricer.methods.analytic import Analytic
from gpupricer.methods.base import Method
from gpupricer.methods.monte_carlo import MonteCarlo
from gpupricer.methods.pde import PDE
from gpupricer.methods.tree import Tree
from gpupricer.models import Model
from gpupricer.products import Contract


@cache
def _default(method: type[Method]) -> Method:
    return method()


# With more assets, a tree that is quick is no more accurate than Monte Carlo, and has no error bar.
_MOST_TREE_ASSETS = 2


def choose_method(product: Contract, model: Model) -> Method:
    """The most accurate quick method that applies: a formula, then a grid, then Monte Carlo."""
    for method in map(_default, (Analytic, PDE)):
        if method._refusal(product, model) is None:
            return method
    suits_tree = model._assets == 1 or (product._is_early and model._assets <= _MOST_TREE_ASSETS)
    return _default(Tree if suits_tree and _default(Tree)._refusal(product, model) is None else MonteCarlo)
