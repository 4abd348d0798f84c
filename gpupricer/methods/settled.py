"""Trades whose payment is already certain, which no method needs to price."""

from typing import Any

from gpupricer.arrays import HostArray
from gpupricer.methods.figures import Wanted, with_figures
from gpupricer.methods.stencils import of_payment
from gpupricer.models import Market
from gpupricer.products import Contract, Payment, settle
from gpupricer.result import Result


def price_payment(product: Contract, payment: Payment, market: Market[Any], wanted: Wanted) -> Result:
    def amount(spots: HostArray) -> float:
        bumped = settle(product, spots) if payment.follows_spot else payment
        return bumped.amount if isinstance(bumped, Payment) else payment.amount

    result = Result(price=payment.amount * float(market.discount(payment.time)))
    return (
        with_figures(result, market, wanted, of_payment(amount, payment.time, market, wanted))
        if any(wanted)
        else result
    )
