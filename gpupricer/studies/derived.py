"""Figures that follow from the prices of related options."""

import math
from typing import Any

from gpupricer.errors import InputError
from gpupricer.methods import Method
from gpupricer.models import BlackScholes, Model
from gpupricer.pricing import price, to_trade
from gpupricer.products import Barrier, BestOf, Exercisable
from gpupricer.result import Result


def best_of_bounds(product: BestOf, model: BlackScholes) -> tuple[float, float]:
    """The least and the most that a European best-of can be worth, whatever the correlation."""
    from gpupricer.methods.analytic import rainbow

    if not isinstance(product, BestOf) or product._is_early:
        raise InputError("product is not a European best-of: give a gp.BestOf with no early exercise")
    if not isinstance(model, BlackScholes) or model._cash(product.maturity):
        raise InputError("model is not lognormal: give a gp.BlackScholes with no cash_dividends")
    return rainbow.best_of_bounds(product, model)


def no_touch_probability(
    product: Barrier, model: Model, method: Method | str | None = None, *, backend: Any = None, client: Any = None
) -> Result:
    """A result whose `price` is the risk-neutral chance that the product's barrier is never touched."""
    if not isinstance(product, Barrier):
        raise InputError("product has no barrier: give a gp.Barrier")
    to_trade(product, model, method)
    # A knock-in whose option is worthless pays only its rebate, at maturity, and only if there was no touch.
    no_touch = product.replace(
        type="put",
        strike=0.0,
        barrier_type=product.barrier_type.replace("out", "in"),
        rebate=1 / float(model._discount(product.maturity)),
    )
    return price(no_touch, model, method, backend=backend, client=client)


def switch_option(
    product: Exercisable, model: Model, method: Method | str | None = None, *, backend: Any = None, client: Any = None
) -> Result:
    """A result whose `price` is a Bermudan's value less that of the best of its Europeans.

    `method` prices the Bermudan, and the Europeans take the most accurate one.
    """
    if not isinstance(product, Exercisable) or product.exercise != "bermudan":
        raise InputError("product has no dates to switch between: give an option with exercise='bermudan'")
    bermudan = price(product, model, method, backend=backend, client=client)
    european = product.replace(exercise="european", exercise_times=None)
    priced = [
        price(european.replace(maturity=date), model, backend=backend, client=client)
        for date in product._exercise_dates
    ]
    best = max(priced, key=lambda result: result.price or 0.0)
    assert bermudan.price is not None
    assert best.price is not None
    # The two may share paths, so their errors are added as if they were perfectly opposed.
    errors = [result.stderr for result in (bermudan, best) if result.stderr is not None]
    return bermudan._with(
        price=bermudan.price - best.price,
        stderr=math.fsum(errors) if errors else None,
        upper_bound=None if bermudan.upper_bound is None else bermudan.upper_bound - best.price,
        variance_reduction=None,
    )
