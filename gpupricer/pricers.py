"""The table from each method's settings to its pricer, and the choice of method where the user made none."""

from functools import cache
from importlib import import_module

from gpupricer.methods.base import Pricer, Trade, entry_for
from gpupricer.methods.settled import has_one_delay
from gpupricer.models.base import asset_count
from gpupricer.products import is_early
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
    if reason := pricer_for(trade).refusal(trade):
        return reason
    if isinstance(trade.method, MonteCarlo) or has_one_delay(trade):
        return None
    return "it takes a payment_lag only where that discounts every payment alike"


@cache
def _default(method: type[Method]) -> Method:
    return method()


def applicable_methods(trade: Trade) -> list[str]:
    """The names of the methods that can price a live trade with their default settings."""
    return [name for name, method in METHODS.items() if refusal(trade._replace(method=_default(method))) is None]


def choose_method(trade: Trade, fuses: bool = True) -> Method:
    """The most accurate quick method that applies: a formula, an equation, a tree, and then Monte Carlo."""
    suits_tree = asset_count(trade.model) <= (_MOST_TREE_ASSETS if is_early(trade.product) else 1)
    for method in (Analytic, PDE, Tree) if suits_tree else (Analytic, PDE):
        tried = trade._replace(method=_default(method))
        if refusal(tried) is None and (fuses or not pricer_for(tried).needs_fusing(tried)):
            return _default(method)
    return _default(MonteCarlo)
