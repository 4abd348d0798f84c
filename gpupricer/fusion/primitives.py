"""Functions that mean one thing to an array library, and for which the tracer has a quicker form."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from gpupricer.arrays import Array, Namespace, insertion_sort, rows
from gpupricer.fusion.control import lesser, loop
from gpupricer.fusion.jobs import Stored
from gpupricer.fusion.memory import UNROLLED, by_counter, rolled
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Tracer

# Rows of a product that are summed together, so that each element fetched is used this many times. The sums of more
# would not fit in AVX2's registers.
_ROWS_AT_ONCE = 2
_ABOVE_0 = 1e-30


def sincospi(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """sin(pi x) and cos(pi x), for x from -1 to 1."""
    if isinstance(x, Traced):
        return xp.apply("sinpi", x), xp.apply("cospi", x)
    # One tangent, which NumPy vectorises, in place of a sine and a cosine, which it does not.
    tangent = xp.tan(0.5 * math.pi * x)
    scale = 2 / (1 + tangent * tangent)
    return tangent * scale, scale - 1


def word_to_real(xp: Namespace, word: Array, dtype: Any, scale: float, offset: float) -> Array:
    """word x scale + offset, for a 32-bit word held in uint64 and a scale that is a power of two."""
    if isinstance(word, Traced):
        return xp.word_to_real(word, dtype, scale, offset)
    # NumPy converts a signed integer several times faster than an unsigned one.
    return xp.astype(xp.astype(word, xp.int64), dtype) * scale + offset


def split_place(xp: Namespace, x: Array, highest: Any) -> tuple[Array, Array]:
    """The whole part, as uint64, and the rest of x held from 0 to `highest`. Even a NaN is then safe in an address.

    `highest` must be below 2^31, since before AVX-512 only 32-bit integers can be made a vector at a time.
    """
    # Against exactly 0, LLVM would spend two instructions on the choice.
    held = xp.where(x > _ABOVE_0, x, _ABOVE_0)
    held = xp.where(held < highest, held, highest)
    whole = xp.record("convert", "uint32", held) if isinstance(x, Traced) else held
    return xp.astype(whole, xp.uint64), held - xp.floor(held)


def to_index(xp: Namespace, x: Array, highest: Any) -> Array:
    return split_place(xp, x, highest)[0]


def log_of_normal(xp: Namespace, x: Array) -> Array:
    """log x, for an x known to be positive and far from both underflow and overflow."""
    return xp.apply("log_of_normal", x) if isinstance(x, Traced) else xp.log(x)


def frozen(xp: Namespace, x: Array) -> Array:
    """x, through which no derivative passes. A frozen condition is not smoothed."""
    return xp.apply("frozen", x) if isinstance(x, Traced) else x


def watched(xp: Namespace, values: Array, adjoints: Any, row: Any) -> Array:
    """The values, shaped (width, paths). A reverse sweep stores each path's derivatives to them in a buffer's row."""
    if not isinstance(values, Traced):
        return values
    return xp.record("watched", values.dtype, values, adjoints.own_addresses(row), value=adjoints.memory)


def with_slope(xp: Namespace, x: Array, value: Array, slope: Callable[[], Array]) -> Array:
    """`value`, a long function of x alone whose derivative has a short form. No tape holds its terms."""
    return xp.with_slope(x, value, slope()) if isinstance(x, Traced) else value


def by_shortcut(xp: Namespace, x: Array, short: Array) -> Array:
    """x, with all its derivatives. Its value is taken from `short`, which is the same number by fewer operations."""
    return xp.apply("sloped", x, frozen(xp, short), frozen(xp, xp.ones_like(x))) if isinstance(x, Traced) else short


def in_order(xp: Namespace, x: Array, y: Array) -> tuple[Array, Array]:
    """The smaller and the larger, for values known not to be NaN."""
    if isinstance(x, Traced):
        return xp.where(x < y, x, y), xp.where(y < x, x, y)
    return xp.minimum(x, y), xp.maximum(x, y)


def chosen(xp: Namespace, options: Sequence[Array], number: Any) -> Array:
    """`options[number]`, for a number that all paths share."""
    if not isinstance(number, Traced):
        return options[number]
    found = options[0]
    for place, option in enumerate(options[1:], 1):
        found = xp.where(number == place, option, found)
    return found


def leaders(xp: Namespace, values: Array, count: int, highest: bool) -> list[Array]:
    """The highest or lowest few rows for each path, in that order, of values known not to be NaN."""
    return insertion_sort(rows(values), lambda x, y: in_order(xp, x, y)[:: -1 if highest else 1], count)


def stack_groups(xp: Namespace, count: int, width: int, make: Callable[[Array], Sequence[Array]]) -> Array:
    """The first `count` of the arrays that `make(0)`, `make(1)`, ... give, `width` at a time, stacked."""
    groups = math.ceil(count / width)
    if isinstance(xp, Tracer) and count > UNROLLED:
        return rolled(xp, groups, width, make)[:count]
    return xp.stack([array for group in range(groups) for array in make(group)][:count])


def matrix_product(xp: Namespace, matrix: Stored, vectors: Array, is_triangular: bool, first_row: Any = 0) -> Array:
    """A square or lower-triangular matrix, from this row on of a stack of them, times an array shaped (n, paths)."""
    size = vectors.shape[0]
    if not isinstance(vectors, Traced):
        return matrix.whole()[first_row : first_row + size, :] @ vectors

    def entry(row: Any, column: Any) -> Array:
        return matrix.element(first_row * size + (row * size + column))

    if size <= (UNROLLED if is_triangular else UNROLLED * 2 // 3):
        terms = [
            [entry(row, column) * vectors[column] for column in range(row + 1 if is_triangular else size)]
            for row in range(size)
        ]
        return xp.stack([sum(row[1:], row[0]) for row in terms])
    element = by_counter(vectors)

    def some_rows(group: Array) -> list[Array]:
        # The last group repeats the last row, where the rows do not divide evenly.
        numbers = [lesser(group * _ROWS_AT_ONCE + offset, size - 1) for offset in range(_ROWS_AT_ONCE)]

        def add_column(column: Array, sums: list[Array]) -> list[Array]:
            value = element(column)
            return [total + entry(row, column) * value for row, total in zip(numbers, sums, strict=True)]

        return loop(
            0,
            numbers[-1] + 1 if is_triangular else xp.asarray(size, dtype=xp.uint64),
            add_column,
            [xp.zeros_like(vectors[0])] * _ROWS_AT_ONCE,
        )

    return stack_groups(xp, size, _ROWS_AT_ONCE, some_rows)
