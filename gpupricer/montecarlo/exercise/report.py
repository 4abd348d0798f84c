"""The fitted exercise rule, as a result shows it."""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.montecarlo.exercise.ranges import decision, exercise_ranges
from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.plan import Plan
from gpupricer.montecarlo.walk import state_width
from gpupricer.numerics import TINY
from gpupricer.products import sign_of

# With fewer training paths than this beyond a boundary, it is where the fit's extrapolation happens to fall.
_FEWEST_PATHS = 100


class ExerciseRule:
    """The regression on each exercise date between today and maturity, in the money of that date."""

    def __init__(self, plan: Plan, fit: ContinuationFit) -> None:
        self._plan, self._timeline, self._nodes = plan, plan.timeline, plan.exercise_nodes[1:-1]
        self._fit, self._coefficients = fit, fit.coefficients[1:].astype(np.float64)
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
        node, points = self._nodes[date], np.atleast_2d(np.asarray(spots, dtype=np.float64))
        with np.errstate(all="ignore"):
            log_returns = np.log(points / self._timeline.forward[node, :, None])
        _, fit, anchor = decision(self._plan.job, node, self._coefficients[date], log_returns)
        return np.asarray((np.maximum(fit, 0.0) + anchor) / self._timeline.discount[node])

    @cached_property
    def boundary(self) -> list[float | None] | None:
        """For one asset, the spot nearest the strike at which the rule exercises on each date.

        None stands for a date on which it never does, or on which too few paths came near to tell.
        """
        if not self._sees_only_spots or self._timeline.assets > 1:
            return None
        ends = np.exp(exercise_ranges(self._plan, self._fit.coefficients, cuts=4)[1:, :, 0]).tolist()
        return [self._threshold(date, min(own[::2]), max(own[1::2])) for date, own in enumerate(ends)]

    @cached_property
    def _sees_only_spots(self) -> bool:
        """Whether a choice on a date depends on nothing but the log returns."""
        return state_width(self._plan.job) == self._timeline.assets or self._plan.job.claim.is_exercised_between_dates

    def _threshold(self, date: int, lowest: float, highest: float) -> float | None:
        strike = self._plan.trade.product.strike or float(self._timeline.reference[0])
        spot = max(lowest, strike) if sign_of(self._plan.trade.product) > 0 else min(highest, strike)
        if lowest > highest or strike < 0:
            return None
        return None if self._residuals is not None and self._paths_beyond(date, spot) < _FEWEST_PATHS else spot

    def _paths_beyond(self, date: int, spot: float) -> float:
        """The training paths to be expected there, cash dividends aside."""
        node, timeline = self._nodes[date], self._timeline
        variance = max(float(timeline.variance[: node + 1].sum()), TINY)
        distance = (math.log(spot / timeline.forward[node, 0]) + 0.5 * variance) / math.sqrt(variance)
        return self._plan.training_paths * NormalDist().cdf(-sign_of(self._plan.trade.product) * distance)
