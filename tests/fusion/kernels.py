"""Kernel functions with no finance in them, which between them use all that the compiler offers.

Their job is a float and a count.
"""

import math

import numpy as np

from gpupricer.fusion.control import loop, when
from gpupricer.fusion.primitives import in_order, stack_groups
from gpupricer.numerics.philox import normals, random_words


def _draws(paths, count):
    def of_call(call):
        return normals(paths.xp, random_words(1, 0, paths.index, call), 4, paths.zero.dtype)

    return stack_groups(paths.xp, count, 4, of_call)


def every_operation(paths, job):
    xp, (scale, trips) = paths.xp, job
    draws = _draws(paths, 3)
    x, y, z = draws[0, :], draws[1, :], draws[2, :]

    def swap_and_add(step, state):
        return when((step & 1) == 1, lambda pair: (pair[0], pair[1] * scale), (state[1], state[0] + state[1]))

    flags = xp.stack([x > y, x >= 0.1, y < z, y <= -0.2, xp.floor(x) == xp.ceil(y), xp.round(z) != 0])
    terms = [
        *loop(0, trips, swap_and_add, (x, y)),
        *in_order(xp, x, z),
        xp.sqrt(abs(x)) / (2 + y**2) - xp.log(1 + xp.square(z)) + (1 + abs(y)) ** -1.5,
        xp.where(xp.any(flags, axis=0) & ~xp.all(flags[:2, :], axis=0) ^ (z > 1), -x, xp.sign(y)),
        xp.sum(xp.astype(flags, x.dtype), axis=0) + xp.astype(xp.astype(x > 0, xp.int64) * 3 - 2, x.dtype),
        x % 0.3 + y % -0.7 + z // 0.4,
        xp.sort(draws, axis=0)[1, :] + xp.mean(draws, axis=0) * xp.prod(draws, axis=0),
        xp.clip(xp.max(draws, axis=0), -0.5, 1.0) + xp.minimum(xp.min(draws, axis=0), math.inf),
        xp.asarray(np.array([0.5, -1.0, 2.0]), dtype=x.dtype) @ draws + xp.exp(scale),
        xp.where(xp.maximum(xp.log(x), y) > -9, 1.0, xp.zeros_like(x)) + xp.astype(paths.index >> 3, x.dtype) * 1e-3,
    ]
    return xp.stack([paths.zero + 1, *terms])[None, ...]


def many_features(paths, job):
    """Enough rows for the compiler to make loops of them, and for each GPU thread to hold several sums."""
    return paths.xp.exp(job[0] * _draws(paths, 30))[None, ...]
