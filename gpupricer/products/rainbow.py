"""Options on the best or the worst of several assets."""

from gpupricer.arrays import Array, Namespace
from gpupricer.products.base import check_assets
from gpupricer.products.exercisable import Exercisable, Payout, payout_of


def _best(xp: Namespace, spots: Array) -> Array:
    return xp.max(spots, axis=0)


def _worst(xp: Namespace, spots: Array) -> Array:
    return xp.min(spots, axis=0)


class BestOf(Exercisable):
    """A call, put or forward on the highest spot."""

    _name = "best_of"


class WorstOf(Exercisable):
    """A call, put or forward on the lowest spot."""

    _name = "worst_of"


def has_ridge(option: Exercisable, assets: int) -> bool:
    """Whether it may be exercised at any time, and its payoff falls away on both sides of where the leaders meet."""
    is_concave = isinstance(option, WorstOf if option.type == "call" else BestOf)
    return is_concave and option.exercise == "american" and assets > 1


@check_assets.register(BestOf | WorstOf)
def _check_nothing(option: BestOf | WorstOf, assets: int) -> None:
    """Any number of assets will do."""


@payout_of.register(BestOf | WorstOf)
def _payout(option: BestOf | WorstOf, assets: int) -> Payout:
    return Payout(option.type, option.strike, _best if isinstance(option, BestOf) else _worst)
