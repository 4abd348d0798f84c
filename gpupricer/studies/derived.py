"""Figures that follow from the prices of related options."""

import math
from typing import Any

from gpupricer.backends import BackendLike
from gpupricer.errors import InputError
from gpupricer.methods.base import Trade
from gpupricer.models import BlackScholes, Model
from gpupricer.pricing import RunOptions, price_one, to_trade
from gpupricer.products import Barrier, BestOf, Exercisable, exercise_dates, is_early
from gpupricer.result import Result, amended
from gpupricer.settings import Method


def best_of_bounds(product: BestOf, model: BlackScholes) -> tuple[float, float]:
    """The least and the most that a European best-of can be worth, whatever the correlation."""
    from gpupricer.methods.formulas import rainbow

    if not isinstance(product, BestOf) or is_early(product):
        raise InputError("product is not a European best-of: give a gp.BestOf with no early exercise")
    trade = to_trade(product, model)
    if not isinstance(model, BlackScholes) or trade.market.cash(trade.product.maturity):
        raise InputError("model is not lognormal: give a gp.BlackScholes with no cash_dividends")
    low, high = rainbow.best_of_bounds(trade.product, trade.market)
    ends = trade.market.discount([trade.product.maturity, trade.settlement.paid_at(trade.product.maturity)])
    return low * float(ends[1] / ends[0]), high * float(ends[1] / ends[0])


def no_touch_probability(
    product: Barrier,
    model: Model,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    client: Any = None,
) -> Result:
    """A result whose `price` is the risk-neutral chance that the product's barrier is never touched."""
    if not isinstance(product, Barrier):
        raise InputError("product has no barrier: give a gp.Barrier")
    trade = to_trade(product, model, method)
    # A knock-in whose option is worthless pays only its rebate, at maturity, and only if there was no touch.
    knock_in, growth = (
        product.barrier_type.replace("out", "in"),
        1 / float(trade.market.discount(trade.product.maturity)),
    )
    no_touch = trade.product.replace(type="put", strike=0.0, barrier_type=knock_in, rebate=growth)
    return price_one(Trade(no_touch, trade.model, trade.method), RunOptions(backend, client=client))


def switch_option(
    product: Exercisable,
    model: Model,
    method: Method | str | None = None,
    *,
    backend: BackendLike = None,
    client: Any = None,
) -> Result:
    """A result whose `price` is a Bermudan's value less that of the best of its Europeans.

    `method` prices the Bermudan, and the Europeans take the most accurate one.
    """
    if not isinstance(product, Exercisable) or product.exercise != "bermudan":
        raise InputError("product has no dates to switch between: give an option with exercise='bermudan'")
    trade, run = to_trade(product, model, method), RunOptions(backend, client=client)
    bermudan, european = price_one(trade, run), trade.product.replace(exercise="european", exercise_times=None)
    shorter = (european.replace(maturity=date) for date in exercise_dates(trade.product))
    priced = [price_one(trade._replace(product=each, method=None), run) for each in shorter]
    best = max(priced, key=lambda result: result.price or 0.0)
    assert bermudan.price is not None
    assert best.price is not None
    # The two may share paths, so their errors are added as if they were perfectly opposed.
    errors = [result.stderr for result in (bermudan, best) if result.stderr is not None]
    return amended(
        bermudan,
        price=bermudan.price - best.price,
        stderr=math.fsum(errors) if errors else None,
        bias=None if bermudan.bias is None else bermudan.bias + (best.bias or 0.0),
        upper_bound=None if bermudan.upper_bound is None else bermudan.upper_bound - best.price,
        variance_reduction=None,
    )
