from pathlib import Path

import numpy as np

import gpupricer as gp
from bench.smile_surface import surface

SX5E = gp.LocalVol(spot=2772.7, rate=0, vol=gp.Surface.read(Path(__file__).parents[2] / "data" / "sx5e.csv"))
TIMES, STRIKES = np.array([0.25, 0.5, 1, 2]), np.array([60, 70, 80, 90, 100, 110, 120, 140.0])


def skewed(vol=0.22, rho=-0.6, eta=0.8):
    return surface(TIMES, STRIKES, vol, rho, eta)


SKEW = gp.LocalVol(spot=100, rate=0.02, dividend=0.01, vol=skewed())


def quotes_of(surface):
    """Each one's row, column, time, strike and vol."""
    return [
        (row, column, surface.times[row], surface.strikes[column], vol)
        for row, vols in enumerate(surface.vols)
        for column, vol in enumerate(vols)
        if vol is not None
    ]
