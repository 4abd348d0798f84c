"""Functions outside the array API for which a target has something quicker than their definition."""

import math

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.traced import Traced


def sincospi(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """sin(pi x) and cos(pi x). Counting in half turns makes the range reduction exact and short."""
    if isinstance(x, Traced):
        return xp.apply("sinpi", x), xp.apply("cospi", x)
    angle = math.pi * x
    return xp.sin(angle), xp.cos(angle)


def log_of_normal(xp: Namespace, x: Array) -> Array:
    """log x, for an x known to be positive, finite and not subnormal."""
    return xp.apply("log_of_normal", x) if isinstance(x, Traced) else xp.log(x)
