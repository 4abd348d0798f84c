"""Value at risk and expected shortfall, from scenarios that are taken to be equally likely."""

import math
from collections.abc import Sequence
from fractions import Fraction

LEVELS = (0.95, 0.975, 0.99)
CONVENTION = (
    "Value at risk is the least loss that is passed in at most 1 - level of the scenarios, with no interpolation. "
    "Expected shortfall is the mean loss in that worst share of them, of which the last may count in part."
)


def tail_size(count: int, level: float) -> Fraction:
    """In scenarios, exactly: in floats, 1 - 0.99 of 100 is not 1."""
    return count * (1 - Fraction(str(level)))


def tail_losses(changes: Sequence[float], level: float) -> tuple[float, float]:
    """The value at risk and the expected shortfall. A loss is positive."""
    losses, size = sorted((0.0 - change for change in changes), reverse=True), tail_size(len(changes), level)
    whole = math.floor(size)
    return losses[whole], (math.fsum(losses[:whole]) + float(size - whole) * losses[whole]) / float(size)
