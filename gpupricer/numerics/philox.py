"""Philox4x32-10 (Salmon et al., 2011) and Box-Muller: normals as a function of where they are needed."""

import math

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import log_of_normal, sincospi, word_to_real

WORD = 0xFFFFFFFF
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: tuple[Array, Array, Array, Array], key: tuple[Array, Array]) -> list[Array]:
    """Four random 32-bit words, from the low 32 bits of each input: uint64 arrays or Python ints.

    The words stay in 64-bit lanes, and what collects in their high halves is masked only where it matters.
    """
    a, b, c, d = counter
    for number in range(10):
        first, second = (a & WORD) * _MULTIPLIERS[0], (c & WORD) * _MULTIPLIERS[1]
        keys = [(part + (number * step & WORD)) & WORD for part, step in zip(key, _KEY_STEPS, strict=True)]
        a, b, c, d = (second >> 32) ^ b ^ keys[0], second, (first >> 32) ^ d ^ keys[1], first
    return [word & WORD for word in (a, b, c, d)]


def random_words(seed: Array, stream: Array, path: Array, draw: Array) -> list[Array]:
    return philox((path, path >> 32, draw, stream), (seed & WORD, seed >> 32))


def box_muller(xp: Namespace, radial: Array, angular: Array, dtype: object) -> list[Array]:
    """Two independent normals from two words. The uniform is at least 2^-33, so the tails end at 6.76."""
    uniform = word_to_real(xp, radial, dtype, 2.0**-32, 2.0**-33)
    square = -2 * log_of_normal(xp, uniform)
    sine, cosine = sincospi(xp, word_to_real(xp, angular, dtype, 2.0**-31, -1.0))
    # The root is slow, and comes last so that nothing but its own product waits for it.
    radius = xp.sqrt(square)
    return [radius * cosine, radius * sine]


def normals(xp: Namespace, words: list[Array], count: int, dtype: object) -> list[Array]:
    """`count` normals from the first words of a list."""
    # Taken together, the pairs' long chains of operations alternate, and a processor overlaps them.
    pairs = math.ceil(count / 2)
    halves = box_muller(xp, xp.stack(words[: 2 * pairs : 2]), xp.stack(words[1 : 2 * pairs : 2]), dtype)
    return [half[pair, ...] for pair in range(pairs) for half in halves][:count]
