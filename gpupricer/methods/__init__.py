"""The ways to combine a product and a model into a price."""

from gpupricer.methods.analytic import Analytic
from gpupricer.methods.base import Method, Run, Trade
from gpupricer.methods.monte_carlo import MonteCarlo
from gpupricer.methods.pde import PDE
from gpupricer.methods.quantization import Quantization
from gpupricer.methods.tree import Tree

METHODS: dict[str, type[Method]] = {method._name: method for method in (Analytic, PDE, Tree, Quantization, MonteCarlo)}

__all__ = ["METHODS", "PDE", "Analytic", "Method", "MonteCarlo", "Quantization", "Run", "Trade", "Tree"]
