"""Linear systems: by the array library, or in a kernel by loops, whose code does not grow as the size cubed."""

from collections.abc import Callable

from array_api_compat import device

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.control import loop
from gpupricer.fusion.memory import TracedRows
from gpupricer.fusion.traced import Traced


def solve_positive(xp: Namespace, matrix: Array, extra: Array, vector: Array) -> Array:
    """The x with (A + diag(extra)) x = b, where that matrix is positive definite and shaped (..., k, k).

    A kernel solves one system, which all its paths share, and its A must be a slice of a buffer.
    """
    if isinstance(matrix, Traced):
        return _solve_in_loops(xp, matrix, extra, vector)
    # A library's solver pivots by size, so it needs a diagonal of ones to be as accurate as the loops below.
    whole = matrix + extra[..., None] * xp.eye(matrix.shape[-1], dtype=matrix.dtype, device=device(matrix))
    scale = (xp.linalg.diagonal(whole) ** -0.5)[..., None]
    return (scale * xp.linalg.solve(whole * scale * xp.matrix_transpose(scale), scale * vector[..., None]))[..., 0]


def _reader(matrix: Traced) -> Callable[[Array, Array], Array]:
    """Reads a slice of a buffer by indices that are loop counters. Unrolled, 30 x 30 takes seconds to compile."""
    xp, memory, next_one = matrix.xp, matrix.nodes[0, 0].value, min(matrix.shape[0] - 1, 1)
    assert all(node.op == "load" and node.value == memory for node in matrix.nodes.flat)
    corners = matrix.nodes[[0, next_one, 0], [0, 0, next_one]]
    first, below, beside = (Traced(xp, node.args[0], "uint64") for node in corners)
    return lambda row, column: xp.record(
        "load", matrix.dtype, first + row * (below - first) + column * (beside - first), value=memory
    )


def _solve_in_loops(xp: Namespace, matrix: Traced, extra: Traced, vector: Traced) -> Array:
    """Factors the matrix as L D L', which needs no pivoting and no square root.

    With b as one more row of the matrix, the factoring also does the forward substitution.
    """
    size, element = matrix.shape[0], _reader(matrix)
    packed = TracedRows.scratch(xp, (size + 1) * (size + 2) // 2, 1, matrix.dtype)
    last = xp.asarray(size, dtype="uint64")

    def at(row: Array, index: Array) -> Array:
        return (row * (row + 1) >> 1) + index

    def copy_row(row: Array, _: None) -> None:
        loop(0, row, lambda index, _: packed.store(at(row, index), element(row, index)), None)

    def factor_row(row: Array, _: None) -> None:
        """The row first becomes that of L D, and is then divided by D, which is kept as its inverse."""

        def eliminate(index: Array, _: None) -> None:
            def less_one(inner: Array, rest: Array) -> Array:
                return rest - packed.load(at(row, inner)) * packed.load(at(index, inner))

            packed.store(at(row, index), loop(0, index, less_one, packed.load(at(row, index))))

        def divide(index: Array, pivot: Array) -> Array:
            entry = packed.load(at(row, index))
            packed.store(at(row, index), ratio := entry * packed.load(at(index, index)))
            return pivot - entry * ratio

        loop(0, row, eliminate, None)
        packed.store(at(row, row), 1 / loop(0, row, divide, packed.load(at(row, row))))

    def substitute(done: Array, _: None) -> None:
        row = last - 1 - done
        known = packed.load(at(last, row))

        def less_known(index: Array, _: None) -> None:
            packed.store(at(last, index), packed.load(at(last, index)) - known * packed.load(at(row, index)))

        loop(0, row, less_known, None)

    for index in range(size):
        packed.store(at(index, index), matrix[index, index] + extra[index])
        packed.store(at(size, index), vector[index])
    packed.store(at(size, size), xp.ones_like(vector[0]))
    loop(0, last, copy_row, None)
    loop(0, last + 1, factor_row, None)
    loop(0, last, substitute, None)
    return xp.stack([packed.load(at(size, index), varying=False)[0, 0] for index in range(size)])
