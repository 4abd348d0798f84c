"""Sobol points with Joe and Kuo's direction numbers and a hashed Owen scramble.

The scramble follows Laine and Karras (2011) and Burley (2020), with Vegdahl's (2021) multipliers. On a
word whose bits are reversed, adding and multiplying let each digit depend only on those before it.
"""

from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import Buffer
from gpupricer.numerics.normal import upper_quantile

MAX_DIMENSIONS = 21_201


def direction_numbers(dimensions: int) -> NDArray[np.uint32]:
    """Shaped (dimensions, 32), with the first binary digit in the top bit."""
    # SciPy ships the numbers, but importing scipy.stats to ask for them takes over a second.
    scipy = find_spec("scipy")
    assert scipy
    with np.load(Path(str(scipy.origin)).parent / "stats" / "_sobol_direction_numbers.npz") as data:
        polynomials, initial = data["poly"][:dimensions].tolist(), data["vinit"][:dimensions].tolist()
    table = [[1] * 32]
    for polynomial, first in zip(polynomials[1:], initial[1:], strict=True):
        degree = polynomial.bit_length() - 1
        numbers = first[:degree]
        while len(numbers) < 32:
            following = numbers[-degree]
            for back in range(1, degree + 1):
                following ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
            numbers.append(following)
        table.append(numbers)
    return (np.array(table, dtype=np.uint64) << np.arange(31, -1, -1, dtype=np.uint64)).astype(np.uint32)


@lru_cache(maxsize=4)
def byte_tables(dimensions: int) -> NDArray[np.uint32]:
    """What each byte of a point's number adds to a coordinate, bits reversed: (1, dimensions, 1, 4 x 256)."""
    directions = reverse_bits(direction_numbers(dimensions)).reshape(dimensions, 4, 8)
    tables = np.zeros((dimensions, 4, 1), dtype=np.uint32)
    for bit in range(8):
        tables = np.concatenate([tables, tables ^ directions[..., bit, None]], axis=-1)
    return tables.reshape(1, dimensions, 1, -1)


def reverse_bits(word: Array) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return (word >> 16) | (word << 16)


def sobol_word(tables: Buffer, dimension: Array, point: Array, keys: Array) -> Array:
    """One coordinate of each point, as uint32, scrambled by two random uint32 keys."""
    parts = [tables.gather(dimension, ((point >> 8 * byte) & 255) + 256 * byte)[0, ...] for byte in (1, 2, 3)]
    word = tables.gather(dimension, point & 255)[0, ...] ^ (parts[0] ^ parts[1] ^ parts[2])
    word = word ^ (word * 0x3D20ADEA)
    word = (word + keys[0]) * (keys[1] | 1)
    word = word ^ (word * 0x05526C56)
    return reverse_bits(word ^ (word * 0x53A22864))


def word_to_normal(xp: Namespace, word: Array, dtype: object) -> Array:
    """The normal quantile of the middle of the word's cell, which is never 0 or 1. The tails end at 6.34."""
    upper = word >= 2**31
    tail = xp.astype(xp.where(upper, word ^ 0xFFFFFFFF, word), dtype) * 2.0**-32 + 2.0**-33
    distance = upper_quantile(xp, tail)
    return xp.where(upper, distance, -distance)
