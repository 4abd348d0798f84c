"""Fits a model with a few parameters, by least squares in implied vol."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.methods.columns import Columns
from gpupricer.methods.formulas.fourier import of_heston, of_jumps, of_lognormal
from gpupricer.methods.formulas.inversion import invert
from gpupricer.methods.formulas.strips import Characteristic, Strips, octaves_needed
from gpupricer.models.heston import Variance
from gpupricer.models.market import Jumps
from gpupricer.numerics import normal_pdf

# The integral cannot tell a price below this share of the forward from 0, so a miss grows no more there.
LEAST_PRICE = 1e-9
# The starts are tried on at most so many expiries and so many strikes of each, with so many octaves of nodes.
_FEW_EXPIRIES, _FEW_STRIKES, _FEW_OCTAVES = 8, 15, 6
# A search ends when the squares fall by less than this share, from a start and then from the best of them.
_COARSE, _FINE, _MOST_STEPS = 1e-2, 1e-7, 100
_BUMP = 1e-6
# Jumps start as rare ones and as frequent ones, with this share of the variance.
_INTENSITIES, _JUMPS_SHARE = (0.2, 2.0), 0.25


class Parametric(NamedTuple):
    # Each parameter's lowest and highest value.
    bounds: Mapping[str, tuple[float, float]]
    # From the variances at the money of the first and the last expiry to points to start from.
    starts: Callable[[float, float], Sequence[Sequence[float]]]
    # From (parameters, life, u), as strips.py takes it.
    characteristic: Callable[..., Any]


def _with_jumps(model: Parametric) -> Parametric:
    """Each start is tried with each kind of jump, whose variance is a share of the last expiry's."""
    bounds = {"jump_intensity": (1e-3, 50), "jump_mean": (-2, 2), "jump_vol": (1e-3, 2)}

    def starts(first: float, last: float) -> list[Sequence[float]]:
        sizes = {intensity: math.sqrt(0.5 * _JUMPS_SHARE * last / intensity) for intensity in _INTENSITIES}
        rest = model.starts((1 - _JUMPS_SHARE) * first, (1 - _JUMPS_SHARE) * last)
        return [(*start, intensity, -size, size) for start in rest for intensity, size in sizes.items()]

    return Parametric(
        {**model.bounds, **bounds},
        starts,
        lambda values, life, u: model.characteristic(values[:-3], life, u) * of_jumps(Jumps(*values[-3:]), life, u),
    )


_HESTON = Parametric(
    {"v0": (1e-6, 25), "kappa": (1e-3, 100), "theta": (1e-6, 25), "xi": (1e-3, 20), "rho": (-0.999, 0.999)},
    lambda first, last: [(first, 1, last, 0.5, -0.6), (first, 8, last, 2, -0.6), (first, 3, last, 1, 0.3)],
    lambda values, life, u: of_heston(Variance(*values), life, u),
)
_LOGNORMAL = Parametric(
    {"vol": (1e-2, 5)},
    lambda first, last: [(math.sqrt(first),), (math.sqrt(last / 2),)],
    lambda values, life, u: of_lognormal(values[0] ** 2 * life, u),
)
PARAMETRIC = {"heston": _HESTON, "merton": _with_jumps(_LOGNORMAL), "bates": _with_jumps(_HESTON)}


class Target(NamedTuple):
    """One expiry's quotes. Strikes are over the forward."""

    time: float
    strikes: HostArray
    vols: HostArray
    weights: HostArray

    @property
    def vol(self) -> float:
        """At the money."""
        return float(np.interp(1.0, self.strikes, self.vols))


class Fit(NamedTuple):
    parameters: dict[str, float]
    vols: HostArray
    warnings: list[str]


def _spread(count: int, most: int) -> Any:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def fit_parametric(model: Parametric, targets: Sequence[Target], held: Mapping[str, float]) -> Fit:
    """There are local minima, so each start is followed on a few of the quotes, and the best of them on all."""
    names, count = list(model.bounds), sum(len(each.vols) for each in targets)
    free = [at for at, name in enumerate(names) if name not in held]
    if count < len(free):
        raise InputError(
            f"{len(free)} parameters need as many usable quotes, not {count}: give more quotes, or hold some"
        )
    few = [targets[at] for at in _spread(len(targets), _FEW_EXPIRIES)]
    few = [Target(each.time, *(part[_spread(len(part), _FEW_STRIKES)] for part in each[1:])) for each in few]
    starts = np.clip(model.starts(targets[0].vol ** 2, targets[-1].vol ** 2), *np.transpose([*model.bounds.values()]))
    starts[:, [names.index(name) for name in held]] = list(held.values())
    with np.errstate(all="ignore"):
        sampled = _Squares(model, few, free)
        values = min((sampled.minimised(start, _COARSE) for start in starts), key=lambda found: found[1])[0]
        # The nodes suit the values that they were made for, so a search that goes far is taken up again on new ones.
        squares = _Squares(model, targets, free, values)
        for _ in range(3):
            values, _, has_converged = squares.minimised(values, _FINE)
            if (squares.octaves_for(values) <= squares.octaves).all():
                break
            squares = _Squares(model, targets, free, values)
        vols = squares.vols(values)
    warnings = [
        f"{names[at]} = {values[at]:.4g} is at the limit of the search, so the quotes do not fix it: hold it"
        for at in free
        if np.isclose(values[at], model.bounds[names[at]], rtol=1e-3, atol=1e-6).any()
    ]
    if not has_converged:
        warnings.append("the fit has not settled, since the quotes hardly fix its parameters: hold one")
    return Fit(dict(zip(names, values.tolist(), strict=True)), vols, warnings)


class _Squares:
    def __init__(
        self, model: Parametric, targets: Sequence[Target], free: list[int], near: HostArray | None = None
    ) -> None:
        self._model, self._free = model, free
        self._lives = np.array([each.time for each in targets])
        self._total_vols = np.sqrt(self._lives) * [each.vol for each in targets]
        self.octaves = np.full(len(targets), _FEW_OCTAVES) if near is None else self.octaves_for(near)
        self._strips = Strips(self._lives, [each.strikes for each in targets], self._total_vols, self.octaves)
        strikes, self._quoted, self._weights = np.hstack([each[1:] for each in targets])
        times, signs = self._lives.repeat([len(each.vols) for each in targets]), np.where(strikes >= 1, 1.0, -1.0)
        self._options = Columns(signs, 1.0, strikes, times, 0.0, 0.0, self._quoted, 0.0)

    def _function(self, values: HostArray) -> Characteristic:
        return partial(self._model.characteristic, values)

    def octaves_for(self, values: HostArray) -> Any:
        return octaves_needed(self._function(values), self._lives, self._total_vols)

    def vols(self, values: HostArray) -> HostArray:
        """This also keeps the prices and the vols, for the Jacobian that follows."""
        self._prices = self._strips.prices(self._function(values))
        if not np.isfinite(self._prices).all():
            raise InputError("the model's formula fails at the parameters that are held: move them away from 0")
        ceiling = (1 - 1e-6) * np.minimum(self._options.strike, 1.0)
        self._vols = invert(self._options, np.clip(self._prices, LEAST_PRICE, ceiling)).vol
        return self._vols

    def minimised(self, start: HostArray, tolerance: float) -> tuple[HostArray, float, bool]:
        """The parameters, their squares, and whether they have converged."""
        from scipy.optimize import least_squares

        free, values = self._free, start.copy()
        if not free:
            return values, 0.0, True

        def misses(point: HostArray) -> HostArray:
            values[free] = point
            return np.asarray((self.vols(values) - self._quoted) * self._weights)

        def jacobian(point: HostArray) -> HostArray:
            if (point != values[free]).any():
                misses(point)
            bumped = values[:, None] + _BUMP * np.eye(len(values))[:, free]
            slopes = (self._strips.prices(self._function(bumped[..., None])) - self._prices) / _BUMP
            total_vols = self._vols * (root := np.sqrt(self._options.maturity))
            vegas = root * normal_pdf(np, total_vols / 2 - np.log(self._options.strike) / total_vols)
            return np.asarray(np.where(self._prices > LEAST_PRICE, slopes * self._weights / vegas, 0.0).T)

        bounds = np.transpose([*self._model.bounds.values()])[:, free]
        found = least_squares(
            misses, start[free], jacobian, bounds, x_scale="jac", ftol=tolerance, gtol=1e-12, max_nfev=_MOST_STEPS
        )
        values[free] = found.x
        return values, float(found.cost), bool(found.success)
