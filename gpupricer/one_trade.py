"""Python's way to price one trade."""

from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.errors import InputError
from gpupricer.methods.figures import Wanted
from gpupricer.models import Model
from gpupricer.pricing import RunOptions, price_one, to_trade
from gpupricer.products import Contract
from gpupricer.progress import Progress
from gpupricer.result import Result
from gpupricer.seasoning.past import Closes
from gpupricer.settings import Method
from gpupricer.spec import given_fields


def price(
    product: Contract,
    model: Model,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    greeks: bool = False,
    sensitivities: bool = False,
    cross_gammas: bool = False,
    progress: Progress = None,
    client: Any = None,
    valuation_date: Any = None,
    closes: Any = None,
    cash_flows: bool = False,
    plot: Any = None,
) -> Result:
    """Price one trade, or raise `InputError`.

    `method` is a method's settings or its name; by default the most accurate quick one is chosen.
    `greeks`, `sensitivities`, `cross_gammas` and `cash_flows` each fill the table of that name, and leave the price as
    it is. `plot` draws the cash flows to a file, or on Matplotlib's axes.
    `valuation_date` is today, if the model does not give it. `closes` is a file or a table with a column of dates, and
    one of closing prices for each asset in turn, from which a trade with past dates takes its state.
    `progress` is True for a bar on standard error, or a function that is told the share done.
    `client` is a Dask client to spread the work over.
    """
    trade = to_trade(product, model, method, valuation_date, _read(closes))
    run = RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client, cash_flows)
    if plot is None:
        return price_one(trade, run)
    from gpupricer.studies.plots import check_flows_plot, plot_cash_flows

    check_flows_plot(plot, cash_flows)
    plot_cash_flows([result := price_one(trade, run)], plot)
    return result


def solve(
    product: Contract,
    model: Model,
    solve_for: str,
    quote: float,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    greeks: bool = False,
    sensitivities: bool = False,
    cross_gammas: bool = False,
    progress: Progress = None,
    client: Any = None,
    valuation_date: Any = None,
    closes: Any = None,
    cash_flows: bool = False,
) -> Result:
    """The result at the value of one field, of the product or the model, at which the trade is worth `quote`.

    That value is the result's `solved`. The search starts from any that is given. The rest is as for `price`.
    """
    from gpupricer.book.quotes import unknown_in
    from gpupricer.solving import solutions

    past = _read(closes)
    to_trade(product, model, method, valuation_date, past)

    def trade_at(changes: dict[str, float]) -> Any:
        is_term = solve_for in type(product).model_fields
        terms = (product.replace(**changes), model) if is_term else (product, model.replace(**changes))
        return to_trade(*terms, method, valuation_date, past)

    fields = given_fields(model) | given_fields(product)
    unknown = unknown_in(fields, (type(product), type(model)), solve_for, quote, trade_at)
    run = RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client, cash_flows)
    if isinstance(found := solutions([unknown], run)[0], str):
        raise InputError(found)
    return found.added_to(price_one(found.trade, run))


def _read(closes: Any) -> Closes | None:
    if closes is None:
        return None
    from gpupricer.book.closes import read_closes
    from gpupricer.book.reading.options import ReadOptions

    return read_closes(closes, ReadOptions())
