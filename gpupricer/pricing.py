"""From trades to results: settle what is certain, choose methods, and price like trades together."""

import datetime
import math
import time
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gpupricer.backends import GPU_SPEEDUP, HOST, Backend, BackendLike, Executor, LocalExecutor, Request, running_on
from gpupricer.backends.backend import fallback_for, warning_from
from gpupricer.backends.selector import instead_of_gpu, would_fuse
from gpupricer.errors import GpuMemoryError, IncompleteGpuError, InputError, shown
from gpupricer.methods.base import Pricer, PricingContext, Trade
from gpupricer.methods.cash_flows import Flows, with_cash_flows
from gpupricer.methods.figures import Wanted
from gpupricer.methods.settled import delayed, pays_once, price_payment, with_unpaid
from gpupricer.models import Model
from gpupricer.models.base import Valuation
from gpupricer.models.local_vol import LocalVolMarket, SurfaceTerms
from gpupricer.pricers import applicable_methods, choose_method, pricer_for, refusal
from gpupricer.products import Contract, Payment, check_assets, is_early, payment_dates, settle
from gpupricer.products.ended import Ended
from gpupricer.progress import Progress, Report, reporting, stage
from gpupricer.result import TABLES, Result, amended, numbers_in
from gpupricer.seasoning.past import Closes
from gpupricer.seasoning.trades import resolved
from gpupricer.settings import METHODS, Analytic, Method, MonteCarlo
from gpupricer.spec import name_of

# A trade of more draws than this is spread over a cluster of CPUs by path range, however many others there are.
_LARGE_TRADE = 2**29


class RunOptions(NamedTuple):
    """How to run a call, as `price` describes."""

    backend: BackendLike | Request = None
    wanted: Wanted = Wanted()
    progress: Progress = None
    client: Any = None
    cash_flows: bool = False
    # For the rows of a book, whose trades have yet to be built.
    closes: Closes | None = None

    def for_prices(self) -> "RunOptions":
        """For the trials of a search."""
        return RunOptions(self.backend, client=self.client)


def price_one(trade: Trade, run: RunOptions) -> Result:
    [result] = price_all([trade], run)
    if result.error:
        raise InputError(result.error)
    return result


def as_written(product: Contract, model: Model, method: Method | str | None = None) -> Trade:
    if not isinstance(product, Contract):
        raise InputError(f"product = {shown(product)} is not a product: give one such as gp.Vanilla(...)")
    check_model(model)
    return Trade(product, model, to_method(method))


def to_trade(
    product: Contract,
    model: Model,
    method: Method | str | None = None,
    valuation_date: Any = None,
    closes: Closes | None = None,
) -> Trade:
    """From what a user passes in Python, to a trade in years from today."""
    return resolved(as_written(product, model, method), to_valuation_date(valuation_date), closes)


def to_valuation_date(value: Any) -> datetime.date | None:
    return None if value is None else Valuation(valuation_date=value).valuation_date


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
    results = dict(price_trades(dict(enumerate(trades)), run))
    return [results[position] for position in range(len(trades))]


def on_shared_paths(trades: Sequence[Trade], underlyings: Sequence[tuple[str, ...]], run: RunOptions) -> list[Trade]:
    """The trades, with one set of paths for those that are simulated. `underlyings` names each one's assets."""
    fuses = would_fuse(run.backend)
    prepared = enumerate(prepare(trade, Wanted(), fuses) for trade in trades)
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


def price_trades(trades: Mapping[int, Trade], run: RunOptions) -> Generator[tuple[int, Result]]:
    """From trades by position, to each position and result as soon as it is known. A failed trade has `error` set."""
    for name, flag in (run.wanted._asdict() | {"cash_flows": run.cash_flows}).items():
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

        def finished(batch: _Batch, results: Sequence[Result]) -> Iterator[tuple[int, Result]]:
            for position, trade, result in zip(batch.positions, batch.trades, results, strict=True):
                yield position, _settled(result, trade, run, executor)

        for position, trade in trades.items():
            if isinstance(prepared := prepare(trade, run.wanted, fuses), Result):
                yield position, _settled(prepared, trade, run, None)
            else:
                waiting[name_of(prepared.method)][position] = prepared
        batches = _batches(waiting, executor, run.wanted)
        here, sent = (batches, []) if executor.is_local else _divide(list(batches), executor)

        done, total = 0, sum(map(len, waiting.values()))
        for batch, results in zip(sent, executor.map(_price_sent, sent), strict=True):
            yield from finished(batch, results)
            report((done := done + len(results)) / total)
        for batch in here:
            results = _place_batch(batch, local, executor, stage(report, done / total, len(batch.trades) / total))
            yield from finished(batch, results)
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


def left_today(trade: Trade) -> Contract | Payment:
    """What is left of the product at today's spots: a payment if that is already certain. It checks the assets."""
    market = trade.market
    check_assets(trade.product, market.assets)
    return settle(trade.product, market.spots)


def prepare(trade: Trade, wanted: Wanted, fuses: bool) -> Trade | Result:
    """The trade as its method should see it, or its result if no method is needed or none applies."""
    try:
        if isinstance(live := left_today(trade), Payment):
            return _complete(price_payment(trade, live, wanted), trade, name_of(Analytic), HOST, 0.0)
    except InputError as error:
        return Result(id=trade.id, error=str(error))
    chosen = trade._replace(product=live)
    chosen = chosen if trade.method else chosen._replace(method=choose_method(chosen, fuses))
    if reason := refusal(chosen):
        others = [name for name in applicable_methods(chosen) if name != name_of(chosen.method)]
        mend = f". Methods that apply: {', '.join(others)}" if others else ""
        return Result(id=trade.id, error=f"method {name_of(chosen.method)} cannot price this trade: {reason}{mend}")
    return chosen


def _settled(result: Result, trade: Trade, run: RunOptions, executor: Executor | None) -> Result:
    """With what the trade's `Settlement` adds, and any cash flows. A trade that needed no method has no executor."""
    settlement = trade.settlement
    if result.error or not (run.cash_flows or any(settlement[1:])):
        return result
    try:
        if settlement.lag and executor and not isinstance(trade.method, MonteCarlo):
            result = delayed(result, trade, run.wanted)
        if run.cash_flows:
            result = _with_flows(result, trade, executor)
    except InputError as error:
        return Result(id=trade.id, error=str(error))
    result = with_unpaid(result, trade, run.wanted) if settlement.unpaid else result
    return amended(result, warnings=[*result.warnings, *settlement.warnings])


def _with_flows(result: Result, trade: Trade, executor: Executor | None) -> Result:
    product, price = trade.product, result.price or 0.0
    if isinstance(product, Ended):
        return with_cash_flows(result, None, trade.settlement)
    if executor and not pays_once(trade):
        if payment_dates(product) is None and not is_early(product):
            warning = "there are no cash_flows, since it may pay at any moment: give monitoring a schedule"
            return amended(result, warnings=[*result.warnings, warning])
        from gpupricer.montecarlo.cash_flows import simulated_flows

        return with_cash_flows(result, simulated_flows(executor, trade, price), trade.settlement)
    left = settle(product, trade.market.spots)
    time = trade.settlement.paid_at(left.time if isinstance(left, Payment) else product.maturity)
    growth = 1 / float(trade.market.discount(time))
    return with_cash_flows(
        result, Flows.certain(time, growth * price, growth * (result.stderr or 0.0)), trade.settlement
    )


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
