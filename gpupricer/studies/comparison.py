"""One trade by every method, and by Monte Carlo on more and more paths."""

from collections.abc import Iterable
from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Wanted
from gpupricer.models import Model
from gpupricer.pricers import applicable_methods, choose_method
from gpupricer.pricing import RunOptions, left_today, price_all, to_method, to_trade
from gpupricer.products import Contract, Payment
from gpupricer.progress import Progress
from gpupricer.result import Result
from gpupricer.settings import METHODS, Method, MonteCarlo
from gpupricer.spec import name_of
from gpupricer.studies.plots import Destination, check_destination, plot_convergence

_VARIANCE_REDUCTIONS: dict[str, dict[str, Any]] = {
    "plain": {"antithetic": False, "control_variate": False, "sampler": "pseudo"},
    "antithetic": {"antithetic": True, "control_variate": False, "sampler": "pseudo"},
    "control": {"antithetic": True, "control_variate": True, "sampler": "pseudo"},
    "sobol": {"antithetic": True, "control_variate": True, "sampler": "sobol"},
}
_FEWEST_PATHS = 2**10


def unsettled(trade: Trade) -> Trade | None:
    """What is left of a trade for a method to price, or None if its payment is already certain."""
    return None if isinstance(live := left_today(trade), Payment) else trade._replace(product=live)


def compare(
    product: Contract,
    model: Model,
    methods: Iterable[Method] = (),
    *,
    backend: BackendLike = None,
    greeks: bool = False,
    sensitivities: bool = False,
    cross_gammas: bool = False,
    progress: Progress = None,
    client: Any = None,
    valuation_date: Any = None,
) -> list[Result]:
    """A result from every method that applies. Settings in `methods` take the place of that method's defaults."""
    live = unsettled(trade := to_trade(product, model, None, valuation_date))
    listed = [methods] if isinstance(methods, Method | str) else methods or ()
    given = [chosen for chosen in map(to_method, listed) if chosen]
    names = applicable_methods(live) if live else []
    defaults = [METHODS[name]() for name in names if name not in [name_of(method) for method in given]]
    ordered = sorted([*defaults, *given], key=lambda method: list(METHODS).index(name_of(method)))
    trades = [trade._replace(method=method, id=name_of(method)) for method in ordered] or [trade]
    return price_all(trades, RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client))


def converge(
    product: Contract,
    model: Model,
    method: MonteCarlo | None = None,
    *,
    plot: Destination = None,
    confidence: float = 0.95,
    backend: BackendLike = None,
    progress: Progress = None,
    client: Any = None,
    valuation_date: Any = None,
) -> list[Result]:
    """Estimates on doubling path counts up to `method.paths`, for each kind of variance reduction.

    The kinds, which are the results' ids, are plain, antithetic, control and sobol, each adding to the one
    before. Where a formula or a grid applies, its result comes last with the id "exact".
    """
    trade = to_trade(product, model, None, valuation_date)._replace(method=method)
    return convergence(trade, plot, confidence, RunOptions(backend, Wanted(), progress, client))


def convergence(trade: Trade, plot: Destination, confidence: float, run: RunOptions) -> list[Result]:
    live, settings = unsettled(trade), trade.method or MonteCarlo()
    if not isinstance(settings, MonteCarlo):
        raise InputError("method must be Monte Carlo, whose convergence this shows: give gp.MonteCarlo(...), or none")
    for name in sorted(settings.model_fields_set & {"target_error", *_VARIANCE_REDUCTIONS["plain"]}):
        raise InputError(f"{name} is what converge varies: remove it")
    check_destination(plot)
    counts = [settings.paths >> halvings for halvings in range((settings.paths // _FEWEST_PATHS).bit_length() or 1)]
    trades = [
        trade._replace(method=settings.replace(paths=paths, **reduction), id=name)
        for name, reduction in _VARIANCE_REDUCTIONS.items()
        for paths in reversed(counts)
    ]
    if live is None:
        raise InputError("the trade's payment is already certain, so nothing converges: use price")
    if not isinstance(choose_method(live), MonteCarlo):
        trades.append(trade._replace(method=None, id="exact"))
    results = price_all(trades, run)
    if plot is not None:
        plot_convergence(results, plot, confidence)
    return results
