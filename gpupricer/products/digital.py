"""Cash-or-nothing options."""

from typing import Literal

from pydantic import Field

from gpupricer.arrays import HostArray
from gpupricer.products.base import Contract, Option, Payment, Strike, settle, sign_of


class Digital(Option):
    """Pays 1 at maturity if the spot is then above the strike (a call) or below it (a put)."""

    _name = "digital"

    type: Literal["call", "put"] = Field(description="call or put")
    strike: Strike


@settle.register(Digital)
def _settle(option: Digital, spots: HostArray) -> Contract | Payment:
    is_in_the_money = sign_of(option) * (spots[0] - option.strike) > 0
    return option if option.maturity else Payment(float(is_in_the_money), 0.0)
