"""A step of a log return whose vol moves with it. It has the right mean, and second order in its variance and skew."""

from gpupricer.arrays import Array, HostArray, Namespace, clipped
from gpupricer.fusion.elementary import polynomial
from gpupricer.montecarlo.path import Advance

# The step's series hold while its skew, and the weight of its normal's square, are under these. Only a wild fit on long
# steps comes near either.
_MOST_SKEW, _MOST_SQUARE = 0.5, 0.1


def needs_limits(most_whole: HostArray, most_skew: HostArray) -> bool:
    return bool(((most_skew > _MOST_SKEW) | (most_whole * most_skew > _MOST_SQUARE)).any())


def milstein_step(
    xp: Namespace, start: Array, whole: Array, free_skew: Array, normals: Array, has_limits: bool
) -> Advance:
    """From the step's whole standard deviation, and its skew: half the slope of that in the log return.

    The move is std_dev Z + square (Z^2 - 1), less the log of that exponential's mean, which is near whole^2 / 2.
    """

    def limited(free: Array, most: float) -> Array:
        return clipped(xp, free, -most, most) if has_limits else free

    skew = limited(free_skew, _MOST_SKEW)
    square = limited(whole * skew, _MOST_SQUARE)
    std_dev, weight = whole - square * (whole + skew), polynomial(square, (2, 1, 0.5))
    drifted = start - square * polynomial(square, (4 / 3, 1, 1))
    end = drifted + (std_dev + square * normals) * normals - std_dev**2 * weight
    midway = whole + skew * (end - start)
    return Advance((end,), midway * midway, 4 * square)
