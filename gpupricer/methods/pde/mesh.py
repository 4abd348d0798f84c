"""The nodes of a grid along one axis: where they lie, differences between them, and the nearest few. Kernel code."""

from typing import Any, NamedTuple

from gpupricer.arrays import Array, Namespace, rows
from gpupricer.fusion import Buffer, lesser, loop, to_index

# From the last node, these place the next within the fourth power of the spacing, which extrapolation never sees.
_NEWTON_STEPS = 2
# The nodes that interpolation takes.
PATCH = 4


def _arcsinh(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """With its derivative."""
    root = xp.sqrt(x * x + 1)
    size = xp.log(xp.abs(x) + root)
    return xp.where(x < 0, -size, size), 1 / root


class Mesh(NamedTuple):
    """Nodes that are evenly spaced in u(x), where x is the log of a level over today's spot.

    u is a sum of two arcsinhs, so the nodes crowd within `near` of the spot and within `width` of `centre`.
    """

    near: Array
    centre: Array
    width: Array
    # u at node 0, and its change from node to node, which is negative if the levels fall. `start` is x near node 0.
    first: Array = 0.0
    spacing: Array = 1.0
    start: Array = 0.0

    def position(self, xp: Namespace, x: Array) -> tuple[Array, Array]:
        """Where x lies, counted in nodes, and the derivative of that."""
        at_spot, at_centre = _arcsinh(xp, x / self.near), _arcsinh(xp, (x - self.centre) / self.width)
        u, slope = at_spot[0] + at_centre[0], at_spot[1] / self.near + at_centre[1] / self.width
        return (u - self.first) / self.spacing, slope / self.spacing

    def lay(self, xp: Namespace, spot: Array, size: Any, levels: Buffer) -> None:
        def place(node: Any, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            x, wanted = carried
            for _ in range(_NEWTON_STEPS):
                position, slope = self.position(xp, x)
                x = x - (position - wanted) / slope
            levels.store(node, xp.stack([spot * xp.exp(x)]))
            return x, wanted + 1

        loop(0, size, place, (self.start, xp.zeros_like(spot)))


def single(buffer: Buffer, row: Any) -> Array:
    """The value in a row of width 1."""
    return buffer.load(row)[0, ...]


def neighbours(node: Any, size: Any) -> tuple[Any, Any]:
    """An end is its own neighbour."""
    return node - lesser(node, 1), lesser(node + 1, size - 1)


class Differences(NamedTuple):
    """Weights on the values before and after a node, less its own. They are exact for a straight line."""

    slope_before: Array
    slope_after: Array
    curvature_before: Array
    curvature_after: Array
    # The weight on the value after less the value before, for a mixed derivative.
    across: Array

    @classmethod
    def at(cls, xp: Namespace, levels: Buffer, node: Any, size: Any) -> "Differences":
        """At an end the slope is one-sided, and the value is taken to be straight."""
        level, (before, after) = single(levels, node), (single(levels, each) for each in neighbours(node, size))
        back, ahead, across = level - before, after - level, 1 / (after - before)
        is_inside = back * ahead != 0
        ends = [xp.where(back != 0, -across, 0.0), xp.where(ahead != 0, across, 0.0), 0.0, 0.0, 0.0]
        inside = [-ahead * across / back, back * across / ahead, 2 * across / back, 2 * across / ahead, across]
        return cls(*(xp.where(is_inside, *pair) for pair in zip(inside, ends, strict=True)))

    def scaled(self, slope: Array, curvature: Array, across: Array) -> "Differences":
        factors = (slope, slope, curvature, curvature, across)
        return Differences(*(weight * factor for weight, factor in zip(self, factors, strict=True)))

    def bands(self, drift: Array, diffusion: Array) -> tuple[Array, Array]:
        """The weights before and after, in drift x slope + diffusion x curvature."""
        return (
            drift * self.slope_before + diffusion * self.curvature_before,
            drift * self.slope_after + diffusion * self.curvature_after,
        )


def patch_around(xp: Namespace, position: Array, size: Any) -> Array:
    """The first of the nodes to interpolate between. Rounding cannot move it where `position` is a node."""
    return to_index(xp, position - 1.25, size - PATCH)


def picked(buffer: Buffer, first: Array) -> list[Array]:
    return [rows(buffer.pick(first + node))[0] for node in range(PATCH)]
