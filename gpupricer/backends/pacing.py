"""Cuts a range of paths into runs that take about as long as wanted."""

from collections.abc import Iterator
from typing import NamedTuple

from gpupricer.fusion import BLOCK

# Short enough for Ctrl-C and a display watchdog, long enough to hide the wait between launches.
LAUNCH_SECONDS = 0.15


class Span(NamedTuple):
    """`length` paths from `start`, in a subtree of `size` paths (see numerics/pairwise.py)."""

    start: int
    length: int
    size: int


def power_of_two(paths: float) -> int:
    """The largest power of two that is no more than this, but at least one block."""
    return max(BLOCK, 1 << max(int(paths).bit_length() - 1, 0))


def padded(paths: int) -> int:
    """The columns that a buffer needs for this many paths: whole blocks."""
    return -(-paths // BLOCK) * BLOCK


class Pacer:
    """Hands out spans in order. Their sizes follow the clock, and never change a bit of the total.

    Up to `filling` paths run all at once, so fewer would take no less time, and only memory forces that.
    """

    def __init__(self, count: int, seconds: float, *, first: float, filling: float, largest: float) -> None:
        self._count, self._seconds, self._start = count, seconds, 0
        self._smallest, self._largest = power_of_two(2 * filling - 1), power_of_two(largest)
        self._resize(first)

    def _resize(self, paths: float) -> None:
        self._size = min(max(power_of_two(paths), self._smallest), self._largest)

    def __iter__(self) -> Iterator[Span]:
        while (start := self._start) < self._count:
            size = min(self._size, start & -start or self._size)
            self._start += size
            yield Span(start, min(size, self._count - start), size)

    def record(self, span: Span, seconds: float) -> None:
        """Learn from how long a span took. Growth is capped, since a short time is a noisy one."""
        fitting = span.length * self._seconds / max(seconds, 1e-6)
        self._resize(min(fitting, 4 * self._size))

    def retry_smaller(self, span: Span) -> bool:
        """Take back the last span after it ran out of memory. False if it cannot be made smaller."""
        self._start = span.start
        self._size = self._largest = power_of_two(span.length - 1)
        return span.length > BLOCK
