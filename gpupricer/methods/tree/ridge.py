"""Lines a two-asset tree up with the ridge of its payoff, where the two spots are equal.

An American's region of exercise there may be as thin as a line. Nodes that miss it leave an error of a root of a step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.models import Market
from gpupricer.models.base import asset_rates

# Position 0 is at least this many units from the ridge, which leaves a cubic its four nodes on today's side of it.
_CLEARANCE = 4
# Where the gap between the assets drifts so fast that a move up is further than this from an even chance, it is
# drift and not diffusion that takes it across the ridge.
_MOST_ASYMMETRY = 0.25


class Alignment(NamedTuple):
    # As a lattice's. Only the first factor moves the gap between the log spots, and its chance carries the gap's drift.
    unit: HostArray
    up: HostArray
    # Today's position on each factor, and the ridge's on the first.
    root: HostArray
    ridge: int


def aligned(market: Market[Any], unit: HostArray, years: float, along: float) -> Alignment | None:
    """`years` is a step's length, and `along` today's position along the ridge. None if no line of nodes follows it."""
    pairs = market.each("dividend"), asset_rates(market.model)
    if market.assets != 2 or any(Curve in map(type, pair) and pair[0] != pair[1] for pair in pairs):
        return None
    higher, lower = np.argsort(-market.spots)
    if not (spacing := float(np.linalg.norm(unit[higher] - unit[lower]))) > 1e-7 * abs(unit).max():
        return None
    across = (unit[higher] - unit[lower]) / spacing
    turned = unit @ (np.array([across, [-across[1], across[0]]]).T if len(across) == 2 else across[:, None])
    carry = market.carry(years)
    # Each asset's mean growth on the first factor is cosh + asymmetry x sinh, and their ratio must be that of the
    # forwards.
    weights = np.exp(-carry[[higher, lower]]) * [1, -1]
    asymmetry = -(weights @ np.cosh(turned[[higher, lower], 0])) / (weights @ np.sinh(turned[[higher, lower], 0]))
    if not abs(asymmetry) <= 2 * _MOST_ASYMMETRY:
        return None
    gap = math.log(market.spots[higher] / market.spots[lower]) / spacing
    distance = max(2 * round(gap / 2), _CLEARANCE)
    up, root = np.array([[0.5 + 0.5 * asymmetry, 0.5], [gap - distance, along]])[:, : len(across)]
    return Alignment(turned, up, root, -distance)
