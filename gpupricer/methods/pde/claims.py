"""Each product as a sum of claims that a grid can roll back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.methods.pde.rollback import GridClaim
from gpupricer.methods.timeline import Timeline, exercise_nodes
from gpupricer.products import Barrier, Contract, Digital, Touch, Vanilla, event_dates, sign_of
from gpupricer.products.barrier import knock_of

_NO_NODES = np.empty(0, np.intp)
_ROUNDING = 1e-14


class Part(NamedTuple):
    claim: GridClaim
    weight: float = 1.0
    # The nodes of the timeline at which the barrier is looked at, and at which the holder chooses.
    monitored: NDArray[np.intp] = _NO_NODES
    exercisable: NDArray[np.intp] = _NO_NODES


def _european(option: Vanilla) -> GridClaim:
    return GridClaim(sign_of(option), option.strike, is_optional=float(option.type != "forward"))


def _vanilla(option: Vanilla, timeline: Timeline) -> list[Part]:
    """At a dividend, a call is better exercised before the drop and a put after it, so only that is offered."""
    drops, is_american = np.flatnonzero(timeline.cash), option.exercise == "american"
    better, worse = (drops - 1, drops) if option.type == "call" else (drops, drops - 1)
    # Every step lets an American exercise, so only the moment before a drop is left.
    offered = better * (option.type == "call") if is_american else exercise_nodes(option, timeline)
    nodes = [node for node in offered.tolist() if node not in worse and node < len(timeline.times) - 1]
    # What a holder deep in the money gains by exercise is the yield on the spot, or the interest on the strike.
    prepaid = timeline.discount * timeline.forward[:, 0] if option.type == "call" else timeline.discount
    may_have_band = is_american and (timeline.quanto is not None or (np.diff(prepaid) > _ROUNDING * prepaid[1:]).any())
    claim = _european(option)._replace(is_american=float(is_american), may_have_band=float(may_have_band))
    return [Part(claim, exercisable=np.array(nodes, np.intp))]


def _digital(option: Digital, timeline: Timeline) -> list[Part]:
    return [Part(GridClaim(sign_of(option), option.strike, units=0.0, cash=1.0))]


def _barrier(product: Barrier | Touch, timeline: Timeline) -> list[Part]:
    """What is paid after a hit is the same with no barrier, less a knock-out. A touch has a sure digital."""
    knock, monitored = knock_of(product), timeline.nodes(event_dates(product))
    whole = _european(knock.vanilla) if knock.vanilla else GridClaim(1.0, 0.0, units=0.0, cash=1.0)
    (side, level), ceiling = knock.levels[0], knock.upper if knock.is_double else math.inf
    out = whole._replace(side=side, barrier=level, ceiling=ceiling, is_continuous=float(knock.is_continuous))
    if knock.if_hit or not knock.knocks_out:
        return [Part(whole), Part(out._replace(constant=-knock.if_missed), -1.0, monitored)]
    return [Part(out._replace(rebate=knock.at_hit, constant=knock.if_missed - whole.cash), monitored=monitored)]


PARTS: dict[type[Contract], Callable[[Any, Timeline], list[Part]]] = {
    Vanilla: _vanilla,
    Digital: _digital,
    Barrier: _barrier,
    Touch: _barrier,
}
