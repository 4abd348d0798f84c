"""Closed forms, and formulas that need one quadrature."""

from collections.abc import Iterator, Sequence

from gpupricer.backends.site import Site
from gpupricer.methods.base import Method, Run, Trade
from gpupricer.models import BlackScholes, Heston, Model
from gpupricer.products import Asian, Barrier, Contract, Digital, Vanilla
from gpupricer.products.rainbow import Rainbow
from gpupricer.result import Result

MOST_BERMUDAN_DATES = 3
_BATCH = 8192


class Analytic(Method):
    """A formula: for Europeans, digitals, continuous barriers, geometric Asians, best-of and worst-of on two
    assets, and Bermudans with up to three dates. Under Heston, for Europeans and digitals."""

    _name = "analytic"

    def _refusal(self, product: Contract, model: Model) -> str | None:
        if model.cash_dividends and model._cash(product.maturity):
            return "no formula allows for cash_dividends"
        if product._is_early:
            return _bermudan_refusal(product, model)
        if type(product) is Vanilla or isinstance(product, Digital):
            return None
        if isinstance(model, Heston):
            return "under the model heston only a European vanilla or a digital has a formula"
        if isinstance(product, Barrier):
            if product.monitoring != "continuous":
                return "there is a formula only where monitoring is continuous"
            return (
                "the barrier formula needs a flat rate, dividend and vol, not a curve"
                if model._pillars(product.maturity).size
                else None
            )
        if isinstance(product, Asian):
            return None if product.average == "geometric" else "there is a formula only where the average is geometric"
        if isinstance(product, Rainbow):
            return None if model._assets == 2 else f"the formula is for 2 assets, and spot has {model._assets}"
        return f"a {product._name} has no formula"

    @classmethod
    def _batches(cls, trades: Sequence[Trade], site: Site) -> Iterator[list[int]]:
        by_formula: dict[object, list[int]] = {}
        for position, (product, model, _, _) in enumerate(trades):
            by_formula.setdefault((type(product), type(model), product._is_early), []).append(position)
        for positions in by_formula.values():
            lead = trades[positions[0]]
            size = 16 if lead.product._is_early or isinstance(lead.model, Heston) else _BATCH
            yield from (positions[first : first + size] for first in range(0, len(positions), size))

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        from gpupricer.methods.analytic.driver import price_batch

        return price_batch(trades, run)


def _bermudan_refusal(product: Contract, model: Model) -> str | None:
    if not (isinstance(product, Vanilla) and product.exercise == "bermudan" and isinstance(model, BlackScholes)):
        return "early exercise has a formula only for a Bermudan vanilla under black_scholes"
    if (product._exercise_dates > 0).sum() > MOST_BERMUDAN_DATES:
        return f"the formula takes up to {MOST_BERMUDAN_DATES} exercise_times"
    if model._pillars(product.maturity).size or not product.strike:
        return "the Bermudan formula needs a positive strike and a flat rate, dividend and vol, not a curve"
    flat = model._flat(product.maturity)
    earned, lost = (flat.rate, flat.dividend) if product.type == "put" else (flat.dividend, flat.rate)
    return "with this negative rate and dividend the exercise region has two ends" if lost < earned < 0 else None
