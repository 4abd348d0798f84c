"""The table from each method's settings to its pricer, and the choice of method where the user made none."""

from functools import cache
from importlib import import_module

from gpupricer.methods.base import Pricer, Trade, entry_for
from gpupricer.models import Model
from gpupricer.models.base import asset_count
from gpupricer.products import Contract, is_early
from gpupricer.settings import METHODS, PDE, Analytic, Method, MonteCarlo, Quantization, Tree

# Each package is imported when a trade first needs it, which keeps a cold start short.
_PRICERS: dict[type[Method], tuple[str, str]] = {
    Analytic: ("methods.formulas", "FormulaPricer"),
    PDE: ("methods.pde", "PdePricer"),
    Tree: ("methods.tree", "TreePricer"),
    Quantization: ("methods.quantization", "QuantizationPricer"),
    MonteCarlo: ("montecarlo", "MonteCarloPricer"),
}
# With more assets, a tree that is quick is no more accurate than Monte Carlo, and has no error bar.
_MOST_TREE_ASSETS = 2


@cache
def _imported(package: str, name: str) -> Pricer:
    pricer: Pricer = getattr(import_module(f"{__package__}.{package}.pricer"), name)()
    return pricer


def pricer_for(trade: Trade) -> Pricer:
    return _imported(*entry_for(_PRICERS, trade.method) or ())


def refusal(trade: Trade) -> str | None:
    return pricer_for(trade).refusal(trade)


@cache
def _default(method: type[Method]) -> Method:
    return method()


def _applies(method: type[Method], product: Contract, model: Model) -> bool:
    return refusal(Trade(product, model, _default(method))) is None


def applicable_methods(product: Contract, model: Model) -> list[str]:
    """The names of the methods that can price a trade with their default settings."""
    return [name for name, method in METHODS.items() if _applies(method, product, model)]


def choose_method(product: Contract, model: Model, fuses: bool = True) -> Method:
    """The most accurate quick method that applies: a formula, an equation, a tree, and then Monte Carlo."""
    suits_tree = asset_count(model) <= (_MOST_TREE_ASSETS if is_early(product) else 1)
    for method in (Analytic, PDE, Tree) if suits_tree else (Analytic, PDE):
        trade = Trade(product, model, _default(method))
        if refusal(trade) is None and (fuses or not pricer_for(trade).needs_fusing(trade)):
            return _default(method)
    return _default(MonteCarlo)
