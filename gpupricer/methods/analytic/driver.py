"""Evaluates one formula for a batch of trades, and for all their bumped markets, in one go."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import Array, HostArray
from gpupricer.backends import Backend
from gpupricer.methods.analytic import barrier, bermudan, european, heston, rainbow
from gpupricer.methods.base import Run, Trade
from gpupricer.methods.greeks import Bumped, differences, markets_of, stencils
from gpupricer.models import Heston, Model
from gpupricer.numerics.elementwise import rows
from gpupricer.products import Asian, Barrier, BestOf, Contract, Digital, Vanilla, WorstOf
from gpupricer.result import Result

# A formula is exact, so its bumps can be small enough to leave seven digits in a Greek.
_BUMP_SIZE = 0.03

Case = tuple[Contract, Model, float]


class Formula(NamedTuple):
    # (product, model, start) -> numbers, on the host; and (xp, *columns of those numbers) -> prices.
    terms: Callable[..., Sequence[float]]
    evaluate: Callable[..., Array]


_FORMULAS: dict[type[Contract], Formula] = {
    Vanilla: Formula(european.terminal_terms, european.option),
    Digital: Formula(european.terminal_terms, european.digital),
    Asian: Formula(european.geometric_asian_terms, european.option),
    Barrier: Formula(barrier.terms, barrier.price),
    BestOf: Formula(rainbow.terms, partial(rainbow.price, best=True)),
    WorstOf: Formula(rainbow.terms, partial(rainbow.price, best=False)),
}


def _evaluated(backend: Backend, formula: Formula, terms: ArrayLike) -> HostArray:
    """`terms` has a row for each of the formula's arguments."""
    return backend._to_host(formula.evaluate(backend.xp, *rows(backend._to_device(terms))))


def price_columns(backend: Backend, like: Trade, columns: Mapping[str, HostArray]) -> HostArray:
    """The prices of vanillas or digitals that differ from a trade in these fields, which are already validated."""
    product, model = (spec.model_copy(update=columns) for spec in (like.product, like.model))
    formula = _FORMULAS[type(like.product)]
    return _evaluated(backend, formula, np.broadcast_arrays(*formula.terms(product, model, 0.0)))


def price_batch(trades: Sequence[Trade], run: Run) -> list[Result]:
    lead = trades[0]
    on_host: Callable[..., float] | None = None
    if lead.product._is_early or isinstance(lead.model, Heston):
        on_host = bermudan.price if lead.product._is_early else heston.price

    def prices(cases: Sequence[Case]) -> list[float]:
        if on_host:
            return [on_host(*case) for case in cases]
        formula = _FORMULAS[type(lead.product)]
        return list(_evaluated(run.backend, formula, np.array([formula.terms(*case) for case in cases]).T).tolist())

    backend = "numpy" if on_host else run.backend.name
    bases = prices([(product, model, 0.0) for product, model, _, _ in trades])
    results = [Result(price=price, backend=backend) for price in bases]
    for number, (product, model, _, _) in enumerate(trades if lead.product._is_early else ()):
        assert isinstance(product, Vanilla)
        results[number] = results[number]._with(details=bermudan.details(product, model))
    if not run.greeks:
        return results

    wanted = [stencils(product, model, _BUMP_SIZE) for product, model, _, _ in trades]
    markets: list[list[Bumped]] = [markets_of(own) for own in wanted]
    bumped = iter(
        prices([(trade.product, *market) for trade, own in zip(trades, markets, strict=True) for market in own])
    )
    return [
        result._with(greeks=differences(own, [next(bumped) for _ in own_markets], base))
        for result, base, own, own_markets in zip(results, bases, wanted, markets, strict=True)
    ]
