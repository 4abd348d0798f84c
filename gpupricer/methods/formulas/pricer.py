"""The table of formulas. One is evaluated for a batch of trades, and for all their bumped markets, in one go."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, positions_by, rows
from gpupricer.backends import Executor, to_device, to_host
from gpupricer.methods.base import Pricer, PricingContext, Trade, entry_for, not_in_table
from gpupricer.methods.columns import Columns, Figures, is_flat
from gpupricer.methods.figures import with_figures
from gpupricer.methods.formulas import barrier, bermudan, double_barrier, european, fourier, rainbow
from gpupricer.methods.stencils import differences, markets_of, stencils
from gpupricer.models import Bates, BlackScholes, Heston, Market, Merton, Model
from gpupricer.products import Asian, Barrier, BestOf, Contract, Digital, Touch, Vanilla, WorstOf, is_early
from gpupricer.products.barrier import knock_of
from gpupricer.result import Result

# A formula is exact, so its bumps can be small enough to leave seven digits in a Greek.
_BUMP_SIZE = 0.03
# The trades in a batch where the formula takes whole arrays, and where it takes milliseconds for each.
_ARRAY_BATCH, _HOST_BATCH = 8192, 16


class Formula(NamedTuple):
    # From (product, market, start) to the numbers that `evaluate` takes or, if there is none, to the price itself.
    on_host: Callable[..., Any]
    # From (xp, *columns of those numbers) to prices.
    evaluate: Callable[..., Array] | None = None
    refusal: Callable[[Any, Market[Any]], str | None] = lambda product, market: None
    details: Callable[[Any, Market[Any]], object] | None = None
    # From (xp, columns, prices) to the Greeks of flat trades. A formula that has this can price by column.
    greeks: Callable[[Any, Columns, Array], list[Array]] | None = None


_ONE_BARRIER = Formula(barrier.terms, barrier.price, barrier.refusal)
_TWO_BARRIERS = _ONE_BARRIER._replace(evaluate=double_barrier.price)
_EUROPEAN_FORMULAS: dict[tuple[type[Contract], type[Model]], Formula] = {
    (Vanilla, BlackScholes): Formula(european.terminal_terms, european.option, greeks=european.option_greeks),
    (Digital, BlackScholes): Formula(european.terminal_terms, european.digital, greeks=european.digital_greeks),
    (Asian, BlackScholes): Formula(european.geometric_asian_terms, european.option, european.asian_refusal),
    (Barrier, BlackScholes): _ONE_BARRIER,
    (Touch, BlackScholes): _ONE_BARRIER,
    (BestOf, BlackScholes): Formula(rainbow.terms, partial(rainbow.price, best=True), rainbow.refusal),
    (WorstOf, BlackScholes): Formula(rainbow.terms, partial(rainbow.price, best=False), rainbow.refusal),
    **{(Vanilla, model): Formula(partial(fourier.price, digital=False)) for model in (Heston, Merton, Bates)},
    **{(Digital, model): Formula(partial(fourier.price, digital=True)) for model in (Heston, Merton, Bates)},
}
_EARLY_FORMULAS = {(Vanilla, BlackScholes): Formula(bermudan.price, None, bermudan.refusal, bermudan.details)}


def _formula_for(trade: Trade) -> Any:
    found = entry_for(_EARLY_FORMULAS if is_early(trade.product) else _EUROPEAN_FORMULAS, trade.product, trade.model)
    return _TWO_BARRIERS if found is _ONE_BARRIER and knock_of(trade.product).is_double else found


class FormulaPricer(Pricer):
    """It keeps an `array_size` of 0, since setting up a trade takes longer than evaluating its formula does."""

    def refusal(self, trade: Trade) -> str | None:
        if trade.model.cash_dividends and trade.market.cash(trade.product.maturity):
            return "no formula allows for cash_dividends"
        if trade.model.fx_vol is not None and trade.market.path_quanto is not None:
            return "no formula allows for fx_vol where the asset's vol is random"
        formula: Formula | None = _formula_for(trade)
        return formula.refusal(trade.product, trade.market) if formula else not_in_table(trade)

    def batches(self, trades: Sequence[Trade], executor: Executor) -> Iterator[list[int]]:
        for positions in positions_by(map(_formula_for, trades)):
            size = _ARRAY_BATCH if _formula_for(trades[positions[0]]).evaluate else _HOST_BATCH
            yield from (positions[first : first + size] for first in range(0, len(positions), size))

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        each = enumerate(trades if _formula_for(trades[0]).greeks and not context.wanted.more_than_greeks else ())
        results = self._by_column({at: one for at, one in each if is_flat(one.market, one.product.maturity)}, context)
        if rest := {at: trade for at, trade in enumerate(trades) if at not in results}:
            results |= zip(rest, self._with_bumps(list(rest.values()), context), strict=True)
        return [results[at] for at in range(len(trades))]

    def price_columns(self, like: Trade, trades: Columns, context: PricingContext) -> Figures:
        formula, backend = _formula_for(like), context.backend
        sent = Columns(*rows(to_device(backend, trades)))
        figures = [formula.evaluate(backend.xp, *european.flat_terms(sent))]
        figures += formula.greeks(backend.xp, sent, figures[0]) if context.wanted.greeks else []
        return Figures(to_host(backend, backend.xp.stack(figures)).T)

    def _with_bumps(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        formula, backend = _formula_for(trades[0]), context.backend
        cases = [(trade.product, trade.market) for trade in trades]

        def prices(markets: Iterable[tuple[Contract, Market[Any], float]]) -> list[float]:
            found = [formula.on_host(*case) for case in markets]
            if formula.evaluate is None:
                return found
            columns = rows(to_device(backend, np.array(found).T))
            return list(to_host(backend, formula.evaluate(backend.xp, *columns)).tolist())

        bases, ran_on = prices((*case, 0.0) for case in cases), backend.name if formula.evaluate else "numpy"
        results = [
            Result(price=price, backend=ran_on, details=formula.details and formula.details(*case))
            for price, case in zip(bases, cases, strict=True)
        ]
        if not any(context.wanted):
            return results
        wanted = [stencils(*case, context.wanted, _BUMP_SIZE) for case in cases]
        markets = list(map(markets_of, wanted))
        bumped = iter(prices((one.product, *each) for one, own in zip(trades, markets, strict=True) for each in own))
        return [
            with_figures(result, market, context.wanted, differences(own, [next(bumped) for _ in own_markets], base))
            for result, (_, market), base, own, own_markets in zip(results, cases, bases, wanted, markets, strict=True)
        ]
