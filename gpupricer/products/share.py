"""One unit of the underlying."""

from pydantic import Field

from gpupricer.arrays import HostArray
from gpupricer.field_types import Number
from gpupricer.products.base import Contract, Payment, settle


class Share(Contract):
    """Worth its spot, in any model."""

    _name = "share"

    maturity: Number = Field(default=0.0, ge=0, le=0, description="none, since a share does not expire")


@settle.register(Share)
def _settle(share: Share, spots: HostArray) -> Contract | Payment:
    return Payment(float(spots[0]), 0.0, follows_spot=True)
