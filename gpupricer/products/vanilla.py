"""Calls, puts and forwards on one asset."""

from gpupricer.arrays import Array, Namespace
from gpupricer.products.exercisable import Exercisable, Payout, payout_of


def _only(xp: Namespace, spots: Array) -> Array:
    return spots[0, ...]


class Vanilla(Exercisable):
    """Pays max(S - K, 0) as a call, max(K - S, 0) as a put and S - K as a forward."""

    _name = "vanilla"


@payout_of.register(Vanilla)
def _payout(option: Vanilla, assets: int) -> Payout:
    return Payout(option.type, option.strike, _only)
