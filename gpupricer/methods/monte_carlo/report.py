"""The fitted exercise rule, as a result shows it."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.market import Point
from gpupricer.methods.monte_carlo.exercise import Choice, exercises
from gpupricer.methods.monte_carlo.plan import Plan
from gpupricer.methods.monte_carlo.training import study_of
from gpupricer.methods.monte_carlo.walk import Leg
from gpupricer.models import BlackScholes
from gpupricer.products import Exercisable

_FEWEST_PATHS = 200


class ExerciseRule:
    """The regression on each exercise date between today and maturity, in the money of that date."""

    def __init__(self, plan: Plan, coefficients: HostArray, residuals: HostArray | None) -> None:
        self._product, self._model, self._law = plan.product, plan.model, plan.law
        self._study, self._nodes = study_of(plan), plan.nodes[1:-1]
        self._coefficients = coefficients[1:].astype(np.float64)
        self._residuals = None if residuals is None else residuals[1:]

    @property
    def times(self) -> HostArray:
        return self._law.times.take(self._nodes)

    @property
    def coefficients(self) -> HostArray:
        """Shaped (dates, regressors)."""
        return np.asarray(self._coefficients[..., 0] / self._law.discount[self._nodes, None])

    @property
    def residual_variance(self) -> HostArray | None:
        """The mean squared residual over the paths regressed: 0 if there were none, None with thresholds."""
        if self._residuals is None:
            return None
        squares, paths = self._residuals[:, 0], np.maximum(self._residuals[:, 1], 1.0)
        return np.asarray(np.maximum(squares, 0.0) / paths / self._law.discount[self._nodes] ** 2)

    def continuation(self, date: int, spots: ArrayLike) -> HostArray:
        """The fitted value of holding on at `times[date]`, for spots shaped (points,) or (assets, points).

        It means something only among the paths regressed: by default, where exercise beats the European.
        """
        if not self._sees_only_spots:
            raise InputError(
                "continuation needs a rule that depends on the spots alone: a built-in option under BlackScholes"
            )
        _, fit, anchor = self._evaluate(date, np.atleast_2d(np.asarray(spots, dtype=np.float64)))
        return np.asarray((np.maximum(fit, 0.0) + anchor) / self._law.discount[self._nodes[date]])

    @cached_property
    def boundary(self) -> list[float | None] | None:
        """For one asset, the spot nearest the strike at which the rule exercises on each date.

        None stands for a date on which it never does, or on which too few paths came near to tell.
        """
        if not self._sees_only_spots or self._law.assets > 1:
            return None
        return [self._threshold(date) for date in range(len(self._nodes))]

    @property
    def _sees_only_spots(self) -> bool:
        return isinstance(self._product, Exercisable) and isinstance(self._model, BlackScholes)

    def _evaluate(self, date: int, spots: HostArray) -> tuple[Choice, HostArray, HostArray]:
        (market, claim, _), policy, node = self._study.simulation.scenarios[0], self._study.policy, self._nodes[date]
        with np.errstate(all="ignore"):
            point = Point(np, market, (np.log(spots / market.forward[node]),), node)
            offer, choice = policy.consider(np, Leg(claim, (), point))
            return choice, policy.fit(claim, choice, self._coefficients[date]), policy.anchor(claim, offer)

    def _threshold(self, date: int) -> float | None:
        assert isinstance(self._product, Exercisable)
        if self._residuals is not None and self._residuals[date, 1] < _FEWEST_PATHS:
            return None
        strike = self._product.strike or float(self._law.reference[0])
        spots = strike * np.exp(self._product._sign * np.linspace(0, 4, 1024))
        for _ in range(3):
            choice, fit, _ = self._evaluate(date, spots[None, :])
            taken = np.flatnonzero(exercises(choice, fit))
            if not taken.size:
                return None
            spots = np.linspace(spots[max(taken[0] - 1, 0)], spots[taken[0]], 256)
        return float(spots[-1])
