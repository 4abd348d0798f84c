"""From trades to results: settle what is certain, choose methods, and price like trades together."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupricer.backends import Backend
from gpupricer.backends.faults import IncompleteGpuError, running_on
from gpupricer.backends.selector import HOST, BackendLike, Request, instead_of_gpu
from gpupricer.backends.site import GPU_SPEEDUP, Local, Site
from gpupricer.errors import InputError
from gpupricer.methods import METHODS, Analytic, Method, Run, Trade
from gpupricer.methods.auto import choose_method
from gpupricer.methods.settled import price_payment
from gpupricer.models import Model
from gpupricer.products import Contract, Payment
from gpupricer.progress import Progress, reporting
from gpupricer.result import Result
from gpupricer.spec import shown

# A trade of more draws than this is spread over a cluster of CPUs by path range, however many others there are.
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
    with reporting(progress) as report:
        site: Site
        if client is None:
            site = local = Local(backend)
        else:
            from gpupricer.backends.cluster import Cluster

            site, local = Cluster(client, backend), Local("numpy")

        waiting: dict[type[Method], dict[int, Trade]] = defaultdict(dict)
        for position, trade in enumerate(trades):
            outcome = _prepare(trade, greeks)
            if isinstance(outcome, Result):
                yield position, outcome
            else:
                waiting[type(outcome.method)][position] = outcome
        batches = _batches(waiting, site, greeks)
        here, sent = (batches, []) if site is local else _divide(list(batches), site)

        done, total = 0, sum(map(len, waiting.values()))
        for batch, results in zip(sent, site.map(_price_sent, sent), strict=True):
            yield from zip(batch.positions, results, strict=True)
            done += len(results)
            report(done / total)
        for batch in here:

            def report_share(share: float, done: int = done, size: int = len(batch.trades)) -> None:
                report((done + share * size) / total)

            yield from zip(batch.positions, _place_batch(batch, local, site, report_share), strict=True)
            done += len(batch.trades)
            report(done / total)
        report(1.0)


def _batches(waiting: dict[type[Method], dict[int, Trade]], site: Site, greeks: bool) -> Iterator[_Batch]:
    """Quick methods come first, so that Ctrl-C keeps as many trades as it can."""
    for method in METHODS.values():
        positions, members = list(waiting[method]), list(waiting[method].values())
        for chosen in method._batches(members, site) if members else ():
            yield _Batch([positions[i] for i in chosen], [members[i] for i in chosen], greeks)


def _divide(batches: list[_Batch], cluster: Site) -> tuple[Iterable[_Batch], list[_Batch]]:
    """The batches to drive from here, spreading their paths over the cluster, and those to send whole."""
    large = _LARGE_TRADE * (GPU_SPEEDUP if cluster.has_gpus else 1)
    here: list[_Batch] = []
    sent: list[_Batch] = []
    for batch in batches:
        work = max(method._work(product, model) for product, model, method, _ in batch.trades)
        (here if work > large or (work and len(batches) < cluster.workers) else sent).append(batch)
    return here, sent


def _price_sent(backend: Backend, batch: _Batch) -> list[Result]:
    local = Local(backend)
    return _place_batch(batch, local, local, lambda share: None)


def _place_batch(batch: _Batch, local: Local, site: Site, progress: Callable[[float], None]) -> list[Result]:
    """Price a batch on the backend that suits its size."""
    product, model, method, _ = batch.trades[0]
    backend = local.backend_for(method._array_size(product, model))
    try:
        return _price_batch(batch.trades, Run(backend, site, batch.greeks, progress))
    except IncompleteGpuError as error:
        if backend._fallback is None:
            raise
        cpu = instead_of_gpu(backend._fallback, str(error))
        return _price_batch(batch.trades, Run(cpu, Local(cpu), batch.greeks, progress))


def _prepare(trade: Trade, greeks: bool) -> Trade | Result:
    """The trade as its method should see it, or its result if no method is needed or none applies."""
    product, model, method, _ = trade
    try:
        product._check_assets(model._assets)
    except InputError as error:
        return Result(id=trade.id, error=str(error))
    live = product._settle(model._spots)
    if isinstance(live, Payment):
        return _complete(price_payment(product, live, model, greeks), trade, Analytic._name, HOST, 0.0)
    method = method or choose_method(live, model)
    if reason := method._refusal(live, model):
        others = [name for name in applicable_methods(live, model) if name != method._name]
        mend = f". Methods that apply: {', '.join(others)}" if others else ""
        return Result(id=trade.id, error=f"method {method._name} cannot price this trade: {reason}{mend}")
    return Trade(live, model, method, trade.id)


def _price_batch(trades: Sequence[Trade], run: Run) -> list[Result]:
    method, started = trades[0].method, time.perf_counter()
    try:
        with running_on(run.backend):
            results = method._price(trades, run)
    except (InputError, ArithmeticError, MemoryError) as error:
        if len(trades) > 1:
            return [result for trade in trades for result in _price_batch([trade], run)]
        return [Result(id=trades[0].id, error=_describe(error))]
    seconds = (time.perf_counter() - started) / len(trades)
    return [
        _complete(result, trade, method._name, run.backend, seconds)
        for result, trade in zip(results, trades, strict=True)
    ]


_NOT_FINITE = (
    "the result is not a finite number: check that spot, strike, rate, vol and maturity are of ordinary size, "
    "use dtype float64, and see that a payoff of your own never divides by 0 or takes the log of a negative"
)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({error}): lower training_paths or steps"
    return str(error) if isinstance(error, InputError) else _NOT_FINITE


def _complete(result: Result, trade: Trade, method: str, backend: Backend, seconds: float) -> Result:
    figures = [result.price, result.stderr, result.upper_bound, result.upper_stderr]
    for table in (result.greeks, result.greeks_stderr):
        if table:
            figures.extend(np.hstack(list(table.values())))
    if not all(figure is None or math.isfinite(figure) for figure in figures):
        return Result(id=trade.id, error=_NOT_FINITE)
    warnings = [*result.warnings, backend._warning] if backend._warning else result.warnings
    name = result.backend or backend.name
    return result._with(id=trade.id, method=method, backend=name, seconds=seconds, warnings=warnings)
