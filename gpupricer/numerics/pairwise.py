"""Sums over blocks along one fixed binary tree.

Any run of 2^k blocks that starts at a multiple of 2^k is a subtree. However the work is cut into such
runs, by threads, launches or cluster workers, the total is the same to the last bit.
"""

from gpupricer.arrays import Array, Namespace


def sum_blocks(xp: Namespace, blocks: Array) -> Array:
    """The sum over axis 1 of an array shaped (jobs, blocks, ...)."""
    count = blocks.shape[1]
    if missing := (1 << (count - 1).bit_length()) - count:
        blocks = xp.concat([blocks, xp.zeros_like(blocks[:, :missing, ...])], axis=1)
    while blocks.shape[1] > 1:
        blocks = blocks[:, ::2, ...] + blocks[:, 1::2, ...]
    return blocks[:, 0, ...]


class PairwiseSum:
    """Adds the sums of consecutive subtrees, holding one partial sum for each level."""

    def __init__(self) -> None:
        self._partials: list[tuple[int, Array]] = []

    def add(self, size: int, value: Array) -> None:
        """`size` is the subtree's full size, even if the range ends before it does."""
        while self._partials and self._partials[-1][0] == size:
            value, size = self._partials.pop()[1] + value, 2 * size
        self._partials.append((size, value))

    def total(self) -> Array:
        value = self._partials[-1][1]
        for _, earlier in reversed(self._partials[:-1]):
            value = earlier + value
        return value
