"""From trades to results: settle what is certain, choose methods, and price like trades together."""

import math
import time
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends import Backend, get_backend
from gpupricer.backends.selector import BackendLike, Request, resolve
from gpupricer.backends.site import Local
from gpupricer.errors import BackendError, InputError
from gpupricer.methods import METHODS, Analytic, Method, Run, Trade
from gpupricer.methods.auto import choose_method
from gpupricer.methods.settled import price_payment
from gpupricer.models import Model
from gpupricer.products import Contract, Payment
from gpupricer.progress import Progress, reporting
from gpupricer.result import Result
from gpupricer.spec import shown

# A trade of more draws than this is spread over a cluster by path range, however many others there are.
_LARGE_TRADE = 2**29


def price(
    product: Contract,
    model: Model,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    greeks: bool = False,
    progress: Progress = None,
    client: Any = None,
) -> Result:
    """Price one trade, or raise `InputError`.

    `method` is a method's settings or its name; by default the most accurate quick one is chosen.
    `progress` is True for a bar on standard error, or a function that is told the share done.
    `client` is a Dask client to spread the work over.
    """
    trades = [to_trade(product, model, method)]
    [result] = price_all(trades, backend=backend, greeks=greeks, progress=progress, client=client)
    if result.error:
        raise InputError(result.error)
    return result


def to_trade(product: Contract, model: Model, method: Method | str | None = None) -> Trade:
    if not isinstance(product, Contract):
        raise InputError(f"product = {shown(product)} is not a product: give one such as gp.Vanilla(...)")
    check_model(model)
    return Trade(product, model, to_method(method))


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model = {shown(model)} is not a model: give gp.BlackScholes(...) or gp.Heston(...)")


def to_method(method: Method | str | None) -> Method | None:
    """A method's settings from what a user may pass for them. None stands for "auto"."""
    if method is None or isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise InputError(
            f"method = {shown(method)} is not a method: "
            f"give settings such as gp.MonteCarlo(), or one of auto, {', '.join(METHODS)}"
        )
    return None if method == "auto" else METHODS[method]()


def applicable_methods(product: Contract, model: Model) -> list[str]:
    """The names of the methods that can price a trade with their default settings."""
    return [name for name, method in METHODS.items() if method()._refusal(product, model) is None]


def price_all(trades: Sequence[Trade], **how: Any) -> list[Result]:
    """The results of `price_trades`, in the order of the trades."""
    results = dict(price_trades(trades, **how))
    return [results[position] for position in range(len(trades))]


class _Batch(NamedTuple):
    positions: list[int]
    trades: list[Trade]
    greeks: bool


def price_trades(
    trades: Sequence[Trade],
    *,
    backend: BackendLike | Request = None,
    greeks: bool = False,
    progress: Progress = None,
    client: Any = None,
) -> Generator[tuple[int, Result]]:
    """Yield each trade's position and result as soon as it is known. A failed trade has `error` set."""
    if not isinstance(greeks, bool):
        raise InputError(f"greeks = {shown(greeks)} is not a flag: give True or False")
    if client is None:
        chosen, cluster = resolve(backend), None
    else:
        from gpupricer.backends.cluster import Cluster

        chosen, cluster = get_backend("numpy"), Cluster(client, backend)
    run = Run(chosen, cluster or Local(chosen), greeks)

    waiting: dict[type[Method], dict[int, Trade]] = defaultdict(dict)
    for position, trade in enumerate(trades):
        outcome = _prepare(trade, run)
        if isinstance(outcome, Result):
            yield position, outcome
        else:
            waiting[type(outcome.method)][position] = outcome
    here, sent = _divide(list(_batches(waiting, run)), cluster.threads if cluster else 0)

    done, total = 0, sum(map(len, waiting.values()))
    with reporting(progress) as report:
        for batch, results in zip(sent, run.site.map(_price_sent, sent), strict=True):
            yield from zip(batch.positions, results, strict=True)
            done += len(results)
            report(done / total)
        for batch in here:

            def report_share(share: float, done: int = done, size: int = len(batch.trades)) -> None:
                report((done + share * size) / total)

            yield from zip(
                batch.positions, _price_batch(batch.trades, replace(run, progress=report_share)), strict=True
            )
            done += len(batch.trades)
            report(done / total)
        report(1.0)


def _batches(waiting: dict[type[Method], dict[int, Trade]], run: Run) -> Iterator[_Batch]:
    """Quick methods come first, so that Ctrl-C keeps as many trades as it can."""
    for method in METHODS.values():
        positions, members = list(waiting[method]), list(waiting[method].values())
        for chosen in method._batches(members, run):
            yield _Batch([positions[i] for i in chosen], [members[i] for i in chosen], run.greeks)


def _divide(batches: list[_Batch], workers: int) -> tuple[list[_Batch], list[_Batch]]:
    """The batches to drive from here, spreading their paths if there is a cluster, and those to send whole."""
    here: list[_Batch] = []
    sent: list[_Batch] = []
    for batch in batches:
        work = max(method._work(product, model) for product, model, method, _ in batch.trades) if workers else 0
        is_driven = not workers or work > _LARGE_TRADE or (work and len(batches) < workers)
        (here if is_driven else sent).append(batch)
    return here, sent


def _price_sent(backend: Backend, batch: _Batch) -> list[Result]:
    return _price_batch(batch.trades, Run(backend, Local(backend), batch.greeks))


def _prepare(trade: Trade, run: Run) -> Trade | Result:
    """The trade as its method should see it, or its result if no method is needed or none applies."""
    product, model, method, _ = trade
    try:
        product._check_assets(model._assets)
    except InputError as error:
        return Result(id=trade.id, error=str(error))
    live = product._settle(model._spots)
    if isinstance(live, Payment):
        return _complete(price_payment(product, live, model, run.greeks), trade, Analytic._name, run, 0.0)
    if method is None:
        method = choose_method(live, model)
    elif reason := method._refusal(live, model):
        others = [name for name in applicable_methods(live, model) if name != method._name]
        mend = f". Methods that apply: {', '.join(others)}" if others else ""
        return Result(id=trade.id, error=f"method {method._name} cannot price this trade: {reason}{mend}")
    return Trade(live, model, method, trade.id)


def _price_batch(trades: Sequence[Trade], run: Run) -> list[Result]:
    method, started = trades[0].method, time.perf_counter()
    try:
        # An overflow surfaces as a figure that is not finite, which `_complete` refuses.
        with run.backend._activate(), np.errstate(all="ignore"):
            results = method._price(trades, run)
    except (InputError, ArithmeticError, MemoryError) as error:
        if len(trades) > 1:
            return [result for trade in trades for result in _price_batch([trade], run)]
        return [Result(id=trades[0].id, error=_describe(error))]
    except RuntimeError as error:
        if not type(error).__module__.startswith("cupy"):
            raise
        # After a fault on the device nothing more can run in this process, so the book stops here.
        raise BackendError(f"the GPU failed ({error}): restart the process, and run gpupricer doctor") from error
    seconds = (time.perf_counter() - started) / len(trades)
    return [_complete(result, trade, method._name, run, seconds) for result, trade in zip(results, trades, strict=True)]


_NOT_FINITE = (
    "the result is not a finite number: check that spot, strike, rate, vol and maturity are of ordinary size, "
    "use dtype float64, and see that a payoff of your own never divides by 0 or takes the log of a negative"
)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({error}): lower training_paths or steps"
    return str(error) if isinstance(error, InputError) else _NOT_FINITE


def _complete(result: Result, trade: Trade, method: str, run: Run, seconds: float) -> Result:
    figures = [result.price, result.stderr, result.upper_bound, result.upper_stderr]
    for table in (result.greeks, result.greeks_stderr):
        if table:
            figures.extend(np.hstack(list(table.values())))
    if not all(figure is None or math.isfinite(figure) for figure in figures):
        return Result(id=trade.id, error=_NOT_FINITE)
    backend = result.backend or run.backend.name
    return result._with(id=trade.id, method=method, backend=backend, seconds=seconds)
