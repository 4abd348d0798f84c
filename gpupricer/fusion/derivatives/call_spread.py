"""A call spread with rounded corners: the integral of 15/32 (1 - t^2) (3 - 7 t^2) from -1 to t, which goes from 0 to 1.

That overshoots a little, which cancels its variance, so its bias goes as the fourth power of its width.
"""

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.elementary import polynomial
from gpupricer.fusion.tracer import Lowerings


def call_spread(xp: Namespace, position: Array) -> Array:
    """Two operations of its own, so that its derivative is `slope` and not that of each term."""
    return xp.record("call_spread", position.dtype, xp.record("into_call_spread", position.dtype, position))


def slope(inside: Array) -> Array:
    """It is exactly 0 at both ends, so the reverse sweep need not know whether a position was off the call spread."""
    return polynomial(inside * inside, (105 / 32, -150 / 32, 45 / 32))


LOWERINGS: Lowerings = {
    "into_call_spread": lambda xp, position: xp.clip(position, -1.0, 1.0),
    "call_spread": lambda xp, inside: 0.5 + inside * polynomial(inside * inside, (21 / 32, -50 / 32, 45 / 32)),
}
