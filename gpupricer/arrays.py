"""Names for the kinds of array that pass through the package, and small conveniences that the array API lacks."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias

from numpy.typing import NDArray

# The array API has no static types yet, so these two only tell the reader what is meant.
Array: TypeAlias = Any
Namespace: TypeAlias = Any

# A NumPy array on the host, of float64 unless its use says otherwise.
HostArray: TypeAlias = NDArray[Any]


def dtype_name(xp: Namespace, x: Array) -> str:
    return "float32" if x.dtype == xp.float32 else "float64"


def clipped(xp: Namespace, x: Array, lowest: Array, highest: Array) -> Array:
    """The compatibility layer's `clip` indexes by masks, and so waits for a GPU."""
    return xp.minimum(xp.maximum(x, lowest), highest)


def rows(x: Array) -> list[Array]:
    return [x[row, ...] for row in range(x.shape[0])]


def total(terms: Iterable[Array]) -> Array:
    """A sum from left to right, which no library or batch size reorders."""
    return reduce(add, terms)


def dot(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return total(weight * value for weight, value in zip(weights, values, strict=True))


def stack_rows(xp: Namespace, arrays: Sequence[Array]) -> Array:
    """Arrays shaped (..., paths) as the rows of one, in the dtype of the first."""
    dtype, paths = arrays[0].dtype, arrays[0].shape[-1]
    return xp.concat([xp.reshape(xp.astype(array, dtype, copy=False), (-1, paths)) for array in arrays])


def per_path(xp: Namespace, value: Any, like: Array) -> Array:
    """A user's number or array with a value for each path: boolean if it was, else of the working dtype."""
    if isinstance(value, bool | int | float):
        return xp.full_like(like, value, dtype=xp.bool if isinstance(value, bool) else like.dtype)
    value = value if value.dtype == xp.bool else xp.astype(value, like.dtype)
    return xp.broadcast_to(value, (*value.shape[:-1], like.shape[-1]))


def insertion_sort(
    values: Iterable[Array], order: Callable[..., Sequence[Array]], keep: int | None = None
) -> list[Array]:
    """The first `keep` values, element by element and with no branch. `order` puts a pair of them in order."""
    ranked: list[Array] = []
    for value in values:
        for rank, held in enumerate(ranked):
            ranked[rank], value = order(held, value)
        ranked = [*ranked, value][:keep]
    return ranked


def positions_by(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of the keys, in groups of equal ones."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())
