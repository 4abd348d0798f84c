"""What the tree and quantization share: the trades they take, and the market in independent factors."""

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.models import BlackScholes, Model
from gpupricer.numerics.linalg import correlation_factor
from gpupricer.products import Contract, Exercisable


def grid_refusal(product: Contract, model: Model) -> str | None:
    if not isinstance(product, Exercisable):
        return f"it takes a vanilla, best_of, worst_of or basket, not a {product._name}"
    if not isinstance(model, BlackScholes):
        return f"it takes the model black_scholes, not {model._name}"
    if model._assets > 1 and any(isinstance(vol, Curve) for vol in model._each("vol")):
        return "with several assets it needs each vol to be flat, not a curve"
    return None


def variance_clock(model: Model, times: HostArray) -> HostArray:
    """The share of the variance from the first time to the last that has passed at each. Time, if there is none."""
    variance = np.maximum.accumulate(model._variance(times).sum(axis=1))
    passed = variance - variance[0] if variance[-1] > variance[0] else times - times[0]
    return np.asarray(passed / passed[-1])


def loadings(model: Model, start: float, maturity: float) -> HostArray:
    """Shaped (assets, factors): each log return up to maturity, per unit of independent standard normals.

    A factor that a singular correlation leaves with nothing to do is dropped.
    """
    factor = correlation_factor(model._correlation)
    deviations = np.sqrt(np.maximum(np.diff(model._variance([start, maturity]), axis=0)[0], 0.0))
    return np.asarray(deviations[:, None] * factor[:, abs(factor).max(axis=0) > 1e-7])
