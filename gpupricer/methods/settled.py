"""What needs no method: amounts that are already certain, and a delay that is the same for every payment."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.methods.base import Trade
from gpupricer.methods.figures import Figure, Wanted, with_figures
from gpupricer.methods.stencils import of_payment
from gpupricer.models import Market
from gpupricer.products import Payment, payment_dates, settle
from gpupricer.result import TABLES, Result, amended


def price_payment(trade: Trade, payment: Payment, wanted: Wanted) -> Result:
    def amount(spots: HostArray) -> float:
        bumped = settle(trade.product, spots) if payment.follows_spot else payment
        return bumped.amount if isinstance(bumped, Payment) else payment.amount

    market, time = trade.market, trade.settlement.paid_at(payment.time)
    result = Result(price=payment.amount * float(market.discount(time)))
    return with_figures(result, market, wanted, of_payment(amount, time, market, wanted)) if any(wanted) else result


def pays_once(trade: Trade) -> bool:
    """Whether all that it pays is fixed at maturity."""
    dates = payment_dates(trade.product)
    return dates is not None and bool((dates >= trade.product.maturity).all())


def has_one_delay(trade: Trade) -> bool:
    """Whether its payment lag discounts each of its amounts by the same factor."""
    lag = trade.settlement.lag
    is_flat = not any(isinstance(term, Curve) for term in (trade.model.rate, trade.model.funding_spread))
    return not lag or (isinstance(lag, float) and is_flat) or pays_once(trade)


def delayed(result: Result, trade: Trade, wanted: Wanted) -> Result:
    """From a price with no payment lag, for a trade that `has_one_delay`."""
    market, maturity, price = trade.market, trade.product.maturity, result.price or 0.0
    paid, discount = trade.settlement.paid_at(maturity), float(market.discount(maturity))
    factor = float(market.discount(paid)) / discount
    # By the quotient rule, the factor's own derivatives are those of two payments.
    payments = [Payment(price / discount, paid), Payment(-factor * price / discount, maturity)]
    return _with_payments(result, factor, payments, market, wanted)


def with_unpaid(result: Result, trade: Trade, wanted: Wanted) -> Result:
    return _with_payments(result, 1.0, list(trade.settlement.unpaid), trade.market, wanted)


def _with_payments(
    result: Result, scale: float, payments: list[Payment], market: Market[Any], wanted: Wanted
) -> Result:
    value, figures = 0.0, defaultdict[Figure, float](float)
    for amount, time, _ in payments:
        value += amount * float(market.discount(time))
        for figure, change in of_payment(_always(amount), time, market, wanted).items() if any(wanted) else ():
            figures[figure] += change
    more = with_figures(Result(), market, wanted, figures)
    changes = {name: _sum(scale, getattr(result, name), getattr(more, name)) for name in TABLES[::2]}
    changes |= {name: _sum(scale, getattr(result, name), value) for name in ("price", "upper_bound")}
    return amended(result, **changes)


def _always(amount: float) -> Callable[[HostArray], float]:
    return lambda spots: amount


def _sum(scale: float, own: Any, more: Any) -> Any:
    """Of two numbers, or of two tables entry by entry. A gap in the first stays one."""
    if isinstance(own, Mapping):
        return {name: _sum(scale, part, more[name]) for name, part in own.items()}
    if isinstance(own, list):
        return [_sum(scale, *parts) for parts in zip(own, more, strict=True)]
    return None if own is None else scale * own + (more or 0.0)
