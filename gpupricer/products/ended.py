"""What is left of a trade once its last amount has been fixed."""

from pydantic import Field

from gpupricer.arrays import HostArray
from gpupricer.products.base import Contract, Payment, check_assets, settle


class Ended(Contract):
    """It is worth only what its `Settlement` still owes."""

    _name = "trade that has ended"

    maturity: float = Field(default=0.0)


@check_assets.register(Ended)
def _check_nothing(ended: Ended, assets: int) -> None:
    """Any number of assets will do."""


@settle.register(Ended)
def _settle(ended: Ended, spots: HostArray) -> Contract | Payment:
    return Payment(0.0, 0.0)
