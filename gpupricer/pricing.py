"""From trades to results: settle what is certain, choose methods, and price like trades together."""

import math
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from gpupricer.backends import GPU_SPEEDUP, HOST, Backend, BackendLike, Executor, LocalExecutor, Request, running_on
from gpupricer.backends.backend import fallback_for, warning_from
from gpupricer.backends.selector import instead_of_gpu, would_fuse
from gpupricer.errors import GpuMemoryError, IncompleteGpuError, InputError
from gpupricer.methods.base import Pricer, PricingContext, Trade
from gpupricer.methods.figures import Wanted
from gpupricer.methods.settled import price_payment
from gpupricer.models import Model
from gpupricer.models.local_vol import LocalVolMarket, SurfaceTerms
from gpupricer.pricers import applicable_methods, choose_method, pricer_for, refusal
from gpupricer.products import Contract, Payment, check_assets, settle
from gpupricer.progress import Progress, Report, reporting, stage
from gpupricer.result import TABLES, Result, amended, numbers_in
from gpupricer.settings import METHODS, Analytic, Method, MonteCarlo
from gpupricer.spec import name_of, shown

# A trade of more draws than this is spread over a cluster of CPUs by path range, however many others there are.
_LARGE_TRADE = 2**29


class RunOptions(NamedTuple):
    """How to run a call, as `price` describes."""

    backend: BackendLike | Request = None
    wanted: Wanted = Wanted()
    progress: Progress = None
    client: Any = None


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
) -> Result:
    """Price one trade, or raise `InputError`.

    `method` is a method's settings or its name; by default the most accurate quick one is chosen.
    `greeks`, `sensitivities` and `cross_gammas` each fill the table of that name, and leave the price as it is.
    `progress` is True for a bar on standard error, or a function that is told the share done.
    `client` is a Dask client to spread the work over.
    """
    run = RunOptions(backend, Wanted(greeks, sensitivities, cross_gammas), progress, client)
    [result] = price_all([to_trade(product, model, method)], run)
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
        raise InputError(f"model = {shown(model)} is not a model: give one such as gp.BlackScholes(...)")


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


def price_all(trades: Sequence[Trade], run: RunOptions) -> list[Result]:
    """The results of `price_trades`, in the order of the trades."""
    results = dict(price_trades(trades, run))
    return [results[position] for position in range(len(trades))]


def on_shared_paths(trades: Sequence[Trade], underlyings: Sequence[str], run: RunOptions) -> list[Trade]:
    """The trades, with one set of paths for those that are simulated and have the same name in `underlyings`."""
    fuses = would_fuse(run.backend)
    prepared = enumerate(_prepare(trade, Wanted(), fuses) for trade in trades)
    simulated = {at: one for at, one in prepared if isinstance(one, Trade) and isinstance(one.method, MonteCarlo)}
    if not simulated:
        return list(trades)
    from gpupricer.montecarlo.sharing import shared_paths

    found = dict(
        zip(simulated, shared_paths([*simulated.values()], [underlyings[at] for at in simulated]), strict=True)
    )
    return [trade._replace(shared=found.get(position)) for position, trade in enumerate(trades)]


class _Batch(NamedTuple):
    """Trades that one pricer takes together, and their positions in the call."""

    pricer: Pricer
    positions: list[int]
    trades: list[Trade]
    wanted: Wanted


def price_trades(trades: Sequence[Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
    """Yield each trade's position and result as soon as it is known. A failed trade has `error` set."""
    for name, flag in run.wanted._asdict().items():
        if not isinstance(flag, bool):
            raise InputError(f"{name} = {shown(flag)} is not a flag: give True or False")
    with reporting(run.progress) as report:
        executor: Executor
        if run.client is None:
            executor = local = LocalExecutor(run.backend)
        else:
            from gpupricer.backends.cluster import ClusterExecutor

            executor, local = ClusterExecutor(run.client, run.backend), LocalExecutor("numpy")

        waiting: dict[str, dict[int, Trade]] = {name: {} for name in METHODS}
        fuses = would_fuse(run.backend)
        for position, trade in enumerate(trades):
            if isinstance(prepared := _prepare(trade, run.wanted, fuses), Result):
                yield position, prepared
            else:
                waiting[name_of(prepared.method)][position] = prepared
        batches = _batches(waiting, executor, run.wanted)
        here, sent = (batches, []) if executor.is_local else _divide(list(batches), executor)

        done, total = 0, sum(map(len, waiting.values()))
        for batch, results in zip(sent, executor.map(_price_sent, sent), strict=True):
            yield from zip(batch.positions, results, strict=True)
            report((done := done + len(results)) / total)
        for batch in here:
            results = _place_batch(batch, local, executor, stage(report, done / total, len(batch.trades) / total))
            yield from zip(batch.positions, results, strict=True)
            report((done := done + len(results)) / total)
        report(1.0)


def _batches(waiting: dict[str, dict[int, Trade]], executor: Executor, wanted: Wanted) -> Iterator[_Batch]:
    """Quick methods come first, so that Ctrl-C keeps as many trades as it can."""
    for trades in filter(None, waiting.values()):
        positions, members = list(trades), list(trades.values())
        pricer = pricer_for(members[0])
        for chosen in pricer.batches(members, executor):
            yield _Batch(pricer, [positions[i] for i in chosen], [members[i] for i in chosen], wanted)


def _divide(batches: list[_Batch], cluster: Executor) -> tuple[Iterable[_Batch], list[_Batch]]:
    """The batches to drive from here, spreading their paths over the cluster, and those to send whole."""
    large = _LARGE_TRADE * (GPU_SPEEDUP if cluster.has_gpus else 1)
    here: list[_Batch] = []
    sent: list[_Batch] = []
    for batch in batches:
        draws = max(map(batch.pricer.draws, batch.trades))
        (here if draws > large or (draws and len(batches) < cluster.workers) else sent).append(batch)
    return here, sent


def _price_sent(backend: Backend, batch: _Batch) -> list[Result]:
    local = LocalExecutor(backend)
    return _place_batch(batch, local, local, lambda share: None)


def _place_batch(batch: _Batch, local: LocalExecutor, executor: Executor, progress: Report) -> list[Result]:
    """Price a batch on the backend that suits its size."""
    backend = local.backend_for(batch.pricer.array_size(batch.trades))
    try:
        return _price_batch(batch.pricer, batch.trades, PricingContext(backend, executor, batch.wanted, progress))
    except IncompleteGpuError as error:
        if (cpu := fallback_for(backend)) is None:
            if isinstance(error, GpuMemoryError):
                return [Result(id=trade.id, error=str(error)) for trade in batch.trades]
            raise
        local = LocalExecutor(instead_of_gpu(cpu, str(error)))
        return _place_batch(batch, local, local, progress)


def _prepare(trade: Trade, wanted: Wanted, fuses: bool) -> Trade | Result:
    """The trade as its method should see it, or its result if no method is needed or none applies."""
    product, model, market = trade.product, trade.model, trade.market
    try:
        check_assets(product, market.assets)
    except InputError as error:
        return Result(id=trade.id, error=str(error))
    live = settle(product, market.spots)
    if isinstance(live, Payment):
        return _complete(price_payment(product, live, market, wanted), trade, name_of(Analytic), HOST, 0.0)
    chosen = Trade(live, model, trade.method or choose_method(live, model, fuses), trade.id, trade.shared)
    if reason := refusal(chosen):
        others = [name for name in applicable_methods(live, model) if name != name_of(chosen.method)]
        mend = f". Methods that apply: {', '.join(others)}" if others else ""
        return Result(id=trade.id, error=f"method {name_of(chosen.method)} cannot price this trade: {reason}{mend}")
    return chosen


def _price_batch(pricer: Pricer, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
    started = time.perf_counter()
    try:
        with running_on(context.backend):
            results = pricer.price(trades, context)
        for result, trade in zip(results, trades, strict=True):
            if isinstance(trade.model, SurfaceTerms):
                from gpupricer.methods.smile.moves import moved_quotes

                result.warnings.extend(moved_quotes(LocalVolMarket(trade.model), trade.product.maturity))
    except (InputError, ArithmeticError, MemoryError) as error:
        if len(trades) > 1:
            return [result for trade in trades for result in _price_batch(pricer, [trade], context)]
        if isinstance(error, MemoryError) and fallback_for(context.backend):
            raise GpuMemoryError(f"the GPU ran out of memory ({error})") from error
        return [Result(id=trades[0].id, error=_describe(error))]
    seconds, method = (time.perf_counter() - started) / len(trades), name_of(trades[0].method)
    return [_complete(*each, method, context.backend, seconds) for each in zip(results, trades, strict=True)]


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
    figures += (number for name in TABLES if (table := getattr(result, name)) for number in numbers_in(table))
    if not all(figure is None or math.isfinite(figure) for figure in figures):
        return Result(id=trade.id, error=_NOT_FINITE)
    warnings = [*result.warnings, warning] if (warning := warning_from(backend)) else result.warnings
    name = result.backend or backend.name
    return amended(result, id=trade.id, method=method, backend=name, seconds=seconds, warnings=warnings)
