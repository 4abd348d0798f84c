"""The fitted exercise rule, as a result shows it."""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.path import Leg, Point
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.walk import state_width
from gpupricer.numerics import TINY
from gpupricer.products import sign_of

# With fewer training paths than this beyond a boundary, it is where the fit's extrapolation happens to fall.
_FEWEST_PATHS = 100
# The boundary is sought on this many log-spaced spots, out to e^4 times or e^-4 times the strike. The bracket that
# holds it is then cut into the second count of parts, twice.
_COARSE_POINTS, _FINE_POINTS, _LOG_REACH = 1024, 256, 4


class ExerciseRule:
    """The regression on each exercise date between today and maturity, in the money of that date."""

    def __init__(self, plan: Plan, fit: ContinuationFit) -> None:
        self._plan, self._timeline, self._nodes = plan, plan.timeline, plan.exercise_nodes[1:-1]
        self._coefficients = fit.coefficients[1:].astype(np.float64)
        self._residuals = None if fit.residuals is None else fit.residuals[1:]

    @property
    def times(self) -> HostArray:
        return self._timeline.times.take(self._nodes)

    @property
    def coefficients(self) -> HostArray:
        """Shaped (dates, regressors)."""
        return np.asarray(self._coefficients[..., 0] / self._timeline.discount[self._nodes, None])

    @property
    def residual_variance(self) -> HostArray | None:
        """The mean squared residual over the paths regressed: 0 if there were none, None with thresholds."""
        if self._residuals is None:
            return None
        squares, paths = self._residuals[:, 0], np.maximum(self._residuals[:, 1], 1.0)
        return np.asarray(np.maximum(squares, 0.0) / paths / self._timeline.discount[self._nodes] ** 2)

    def continuation(self, date: int, spots: ArrayLike) -> HostArray:
        """The fitted value of holding on at `times[date]`, for spots shaped (points,) or (assets, points).

        It means something only among the paths regressed: by default, where exercise beats the European.
        """
        if not self._sees_only_spots:
            raise InputError(
                "continuation needs a rule that depends on the spots alone: a built-in option under BlackScholes"
            )
        _, fit, anchor = self._evaluate(date, np.atleast_2d(np.asarray(spots, dtype=np.float64)))
        return np.asarray((np.maximum(fit, 0.0) + anchor) / self._timeline.discount[self._nodes[date]])

    @cached_property
    def boundary(self) -> list[float | None] | None:
        """For one asset, the spot nearest the strike at which the rule exercises on each date.

        None stands for a date on which it never does, or on which too few paths came near to tell.
        """
        if not self._sees_only_spots or self._timeline.assets > 1:
            return None
        return [self._threshold(date) for date in range(len(self._nodes))]

    @cached_property
    def _sees_only_spots(self) -> bool:
        """Whether a choice on a date depends on nothing but the log returns."""
        return state_width(self._plan.job) == self._timeline.assets or self._plan.job.claim.is_exercised_between_dates

    def _evaluate(self, date: int, spots: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """Whether the rule exercises, its fit, and what that is a premium over."""
        job, node = self._plan.job, self._nodes[date]
        (claim, curves, *_), policy = job.payoffs[0], job.policy
        assert policy
        with np.errstate(all="ignore"):
            point = Point(np, job.dynamics[0], curves, (np.log(spots / curves.forward[node]),), node)
            offer, choice = policy.consider(np, Leg(claim, (), point))
            fit = policy.fit(claim, choice, self._coefficients[date])
            return policy.exercises(choice, fit), fit, policy.anchor(claim, offer)

    def _threshold(self, date: int) -> float | None:
        strike = self._plan.trade.product.strike or float(self._timeline.reference[0])
        spots = strike * np.exp(sign_of(self._plan.trade.product) * np.linspace(0, _LOG_REACH, _COARSE_POINTS))
        for _ in range(3):
            taken = np.flatnonzero(self._evaluate(date, spots[None, :])[0])
            if not taken.size:
                return None
            spots = np.linspace(spots[max(taken[0] - 1, 0)], spots[taken[0]], _FINE_POINTS)
        is_fitted = self._residuals is not None
        return None if is_fitted and self._paths_beyond(date, spots[-1]) < _FEWEST_PATHS else float(spots[-1])

    def _paths_beyond(self, date: int, spot: float) -> float:
        """The training paths to be expected there, cash dividends aside."""
        node, timeline = self._nodes[date], self._timeline
        variance = max(float(timeline.variance[: node + 1].sum()), TINY)
        distance = (math.log(spot / timeline.forward[node, 0]) + 0.5 * variance) / math.sqrt(variance)
        return self._plan.training_paths * NormalDist().cdf(-sign_of(self._plan.trade.product) * distance)
