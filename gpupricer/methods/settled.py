"""Trades whose payment is already certain, which no method needs to price."""

from typing import Any

from gpupricer.arrays import HostArray
from gpupricer.methods.greeks import of_payment
from gpupricer.models import Market
from gpupricer.products import Contract, Payment, settle
from gpupricer.result import Result


def price_payment(product: Contract, payment: Payment, market: Market[Any], greeks: bool) -> Result:
    def amount(spots: HostArray) -> float:
        bumped = settle(product, spots) if payment.follows_spot else payment
        return bumped.amount if isinstance(bumped, Payment) else payment.amount

    return Result(
        price=payment.amount * float(market.discount(payment.time)),
        greeks=of_payment(amount, payment.time, market) if greeks else None,
    )
