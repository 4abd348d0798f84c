"""Strips of Europeans from a characteristic function, for a fit that prices the same options again and again.

This is the integral of fourier.py on nodes that stay as they are. An expiry's strikes then share one evaluation of the
function, and their prices are a product with a matrix that is made once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.methods.formulas.fourier import of_lognormal
from gpupricer.numerics import black
from gpupricer.numerics.quadrature import gauss_legendre

# From (life, u) to E (S / F)^(i u + 1/2). It may have a row for each of several models.
Characteristic: TypeAlias = Callable[[HostArray, HostArray], NDArray[Any]]

# The octaves end at these multiples of 1 / total vol.
_OCTAVES = 2.0 ** np.arange(0, 10)
# An integral stops where the rest is below this share of the forward.
_TOLERANCE = 1e-10
# How far a wave may turn within one panel of 16 nodes, in radians, and the most panels in an octave.
_TURN, _MOST_PANELS = 24.0, 64


def octaves_needed(characteristic: Characteristic, lives: HostArray, total_vols: HostArray) -> NDArray[np.intp]:
    """For each expiry. It is never less than a lognormal's."""
    ends = _OCTAVES / total_vols[:, None]
    is_felt = abs(characteristic(lives[:, None], ends)) / ends > _TOLERANCE
    return np.asarray(np.clip(is_felt.sum(axis=1) + 1, 4, len(_OCTAVES)))


class Strips:
    """For each expiry: its strikes over the forward, and a typical vol x sqrt(life), which sizes its nodes."""

    def __init__(
        self, lives: HostArray, strikes: Sequence[HostArray], total_vols: HostArray, octaves: NDArray[np.intp]
    ) -> None:
        nodes, self._waves = [], []
        for own, total_vol, count in zip(strikes, total_vols, octaves, strict=True):
            # The function has a wave of its own, of about a standard deviation.
            ends, frequency = [0.0, *_OCTAVES[:count] / total_vol], abs(np.log(own)).max() + total_vol
            panels = np.minimum(np.ceil(np.diff(ends) * frequency / _TURN), _MOST_PANELS).astype(int)
            u, weights = np.hstack(list(map(gauss_legendre, ends, ends[1:], panels)))
            waves = np.exp(1j * np.outer(u, -np.log(own))) * (weights / (u * u + 0.25))[:, None]
            self._waves.append(waves * np.sqrt(own) / math.pi)
            nodes.append(u)
        counts, every = list(map(len, nodes)), np.concatenate(strikes)
        self._u, self._lives, self._cuts = np.concatenate(nodes), lives.repeat(counts), np.cumsum(counts)[:-1]
        self._lognormal = of_lognormal(total_vols.repeat(counts) ** 2, self._u)
        variances = total_vols.repeat(list(map(len, strikes))) ** 2
        self._black = black(np, np.where(every >= 1, 1.0, -1.0), np.ones(len(every)), every, variances)

    def prices(self, characteristic: Characteristic) -> HostArray:
        """Of the option that is out of the money, undiscounted and over the forward."""
        excess = np.split(characteristic(self._lives, self._u) - self._lognormal, self._cuts, axis=-1)
        return np.asarray(self._black - np.concatenate(list(map(np.matmul, excess, self._waves)), axis=-1).real)
