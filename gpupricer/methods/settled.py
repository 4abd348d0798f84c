"""Trades whose payment is already certain, which no method needs to price."""

from gpupricer.arrays import HostArray
from gpupricer.methods.greeks import of_payment
from gpupricer.models import Model
from gpupricer.products import Barrier, Contract, Digital, Payment
from gpupricer.result import Result


def price_payment(product: Contract, payment: Payment, model: Model, greeks: bool) -> Result:
    def amount(spots: HostArray) -> float:
        # A hit stays a hit and a digital that has paid has paid, so their jumps are no sensitivity.
        bumped = payment if isinstance(product, Barrier | Digital) else product._settle(spots)
        return bumped.amount if isinstance(bumped, Payment) else payment.amount

    return Result(
        price=payment.amount * float(model._discount(payment.time)),
        greeks=of_payment(amount, payment.time, model) if greeks else None,
    )
