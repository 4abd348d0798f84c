"""A made-up smile."""

import numpy as np

import gpupricer as gp


def surface(
    times: np.ndarray, strikes: np.ndarray, vol: float = 0.2, rho: float = -0.6, eta: float = 0.8
) -> gp.Surface:
    """Gatheral and Jacquier's SSVI, which holds no arbitrage."""
    variance = vol**2 * times[:, None]
    skewed = eta * np.log(strikes / 100) / np.sqrt(variance * (1 + variance))
    return gp.Surface(
        times, strikes, vol * np.sqrt(0.5 * (1 + rho * skewed + np.hypot(skewed + rho, (1 - rho**2) ** 0.5)))
    )
