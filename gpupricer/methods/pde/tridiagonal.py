"""One implicit step along a line of nodes, by Thomas's algorithm. Kernel code."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpupricer.arrays import Array, rows
from gpupricer.fusion import Buffer, Paths, loop


class Bands(NamedTuple):
    """A row of an operator: before (x[i-1] - x[i]) + after (x[i+1] - x[i]) - decay x[i]."""

    before: Array
    after: Array
    decay: Array = 0.0

    def times(self, before: Array, own: Array, after: Array) -> Array:
        return self.before * (before - own) + self.after * (after - own) - self.decay * own


def solve_line(
    paths: Paths,
    size: Any,
    space: Buffer,
    equation: Callable[[Any], tuple[Bands, Array]],
    keep: Callable[[Any, Array], Array],
) -> None:
    """Solve x - A x = b, where `equation(i)` is row i of A and of b.

    `keep(i, x[i])` is called from the last node back, and returns the x[i] to go on with. If it holds that above a
    floor, this is Brennan and Schwartz's method, which is exact where the floor binds only at the last nodes.
    """

    def eliminate(node: Any, last: Array) -> Array:
        ((before, after, decay), right), (ratio, partial) = equation(node), rows(last)
        inverse = 1 / ((1 + decay + before + after) - before * ratio)
        space.store(node, row := paths.xp.stack([after * inverse, (right + before * partial) * inverse]))
        return row

    def substitute(done: Any, following: Array) -> Array:
        ratio, partial = rows(space.load(node := size - 1 - done))
        return keep(node, partial + ratio * following)

    loop(0, size, eliminate, paths.xp.stack([paths.zero, paths.zero]))
    loop(0, size, substitute, paths.zero)
