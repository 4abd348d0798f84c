"""Runs a kernel function as it is written, an array operation at a time. This defines the answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import device

from gpupricer.arrays import Array, Namespace
from gpupricer.backends.backend import Backend
from gpupricer.backends.pacing import padded
from gpupricer.fusion import BLOCK, Paths
from gpupricer.fusion.jobs import JobBatch, Slot, rebuild
from gpupricer.numerics.pairwise import sum_blocks

# NumPy is quickest on arrays that stay in cache. Elsewhere each operation has a large fixed cost.
_NUMPY_CHUNK = 32 * BLOCK
# A GPU takes this many paths at a time whatever the clock says, since cuBLAS may order a sum by the arrays' sizes.
GPU_SPAN = 512 * BLOCK
# A job with more constants for each step than this has many assets, and so takes fewer paths at a time.
_NARROW_ROW = 32


@dataclass(frozen=True)
class _Buffer:
    xp: Namespace
    array: Array
    job: int
    own: slice

    def load(self, row: int) -> Array:
        return self.xp.asarray(self.array[self.job, row, :, self.own], copy=True)

    def store(self, row: int, values: Array) -> None:
        self.array[self.job, row, :, self.own] = self.xp.astype(values, self.array.dtype, copy=False)

    def gather(self, row: int, columns: Any) -> Array:
        if isinstance(columns, int):
            return self.array[self.job, row, :, columns : columns + 1]
        return self.xp.take(self.array[self.job, row, ...], self.xp.astype(columns, self.xp.int64), axis=1)

    def pick(self, rows: Array) -> Array:
        xp, (_, _, width, columns) = self.xp, self.array.shape
        within = xp.reshape(xp.arange(width * columns, device=device(rows)), (width, columns))[:, self.own]
        places = xp.reshape(xp.astype(rows, xp.int64) * (width * columns) + within, (-1,))
        return xp.reshape(xp.take(xp.reshape(self.array[self.job, ...], (-1,)), places), within.shape)


class _Scratch:
    def __init__(self, rows: int, width: int) -> None:
        self._rows: list[Array] = [None] * rows

    def load(self, row: int) -> Array:
        return self._rows[row]

    def store(self, row: int, values: Array) -> None:
        self._rows[row] = values


def host_paths(count: int) -> Paths:
    """A few paths on the host, to learn the shapes that path code gives or to evaluate it at chosen points."""
    return Paths(np, np.arange(count, dtype=np.uint64), np.zeros(count), _Scratch)


def run_eagerly(
    backend: Backend,
    batch: JobBatch,
    reals: Array,
    function: Callable[..., Array | None],
    first: int,
    count: int,
    arguments: Mapping[str, Any],
    replicas: int = 1,
    is_padded: bool = True,
) -> Array | None:
    """The Gram matrices, shaped (jobs x replicas, groups, k, k), or None if there are no features.

    Paths are padded to the whole blocks that a runner's buffers have. Replicas write to none, and need no padding.
    """
    xp, device, total = backend.xp, backend.device, padded(count) if is_padded and replicas == 1 else count
    narrowing = -(-batch.layout.row[0] // _NARROW_ROW) or 1
    chunk = padded(_NUMPY_CHUNK // narrowing or 1) if backend.name == "numpy" else padded(count)

    def read(job: int, start: Any, slot: Slot) -> Array:
        if getattr(start, "ndim", 0):
            return xp.reshape(xp.take(reals[job, :], xp.reshape(xp.astype(start, xp.int64), (-1,))), start.shape)
        if slot.integer:
            return int(batch.integers[job, start])
        return xp.reshape(reals[job, start : start + slot.size], slot.shape)

    def run_chunk(job: int, tree: Any, some: range, start: int) -> Array | None:
        """The Gram matrices of each block of some replicas, whose paths lie end to end."""
        size = min(chunk, total - start)
        place = xp.arange(len(some) * size, dtype=xp.uint64, device=device)
        position, replica = (place % size, some.start + place // size) if some[1:] else (place, some.start)
        zero = xp.zeros(len(some) * size, dtype=reals.dtype, device=device)
        paths = Paths(xp, position + (first + start), zero, _Scratch, replica)
        own = slice(first + start, first + start + size)
        values = {
            name: value if isinstance(value, int) else _Buffer(xp, value, min(job, value.shape[0] - 1), own)
            for name, value in arguments.items()
        }
        features = function(paths, tree, **values)
        if features is None:
            return None
        features = xp.astype(features, xp.float64, copy=False)
        if start + size > count:
            features = xp.where(position < count - start, features, 0.0)
        features = xp.reshape(features, (*features.shape[:2], len(some), size))
        if missing := -size % BLOCK:
            zeros = xp.zeros((*features.shape[:-1], missing), dtype=xp.float64, device=device)
            features = xp.concat([features, zeros], axis=-1)
        blocks = xp.permute_dims(xp.reshape(features, (*features.shape[:-1], -1, BLOCK)), (2, 3, 0, 1, 4))
        return blocks @ xp.matrix_transpose(blocks)

    together = max(chunk // total, 1)
    # Lanes past `count` and branches not taken may overflow. What reaches a price is checked there.
    with np.errstate(all="ignore"):
        trees = (rebuild(batch.layout, partial(read, job)) for job in range(batch.jobs))
        grams = [
            [run_chunk(job, tree, range(replicas)[at : at + together], start) for start in range(0, count, chunk)]
            for job, tree in enumerate(trees)
            for at in range(0, replicas, together)
        ]
    return None if grams[0][0] is None else sum_blocks(xp, xp.concat([xp.concat(parts, axis=1) for parts in grams]))
