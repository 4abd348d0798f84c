"""The average of an Asian option as weights on a time grid, for its formula and for its simulation."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.field_types import schedule_times
from gpupricer.methods.timeline import Timeline, after, changes
from gpupricer.numerics import black
from gpupricer.products import Asian


class Exchange(NamedTuple):
    """The right to swap `given` for `taken`, by their means and the variance of the log of their ratio."""

    taken: float
    given: float
    variance: float


@dataclass(frozen=True, eq=False)
class Averaging:
    """An average as weights on a timeline's nodes.

    For a continuous average, each step's weight falls on its start and `scheme` says how the rest of the
    step is allowed for (Lapeyre and Temam, 2001). What is already fixed enters through the two constants.
    """

    timeline: Timeline
    scheme: str | None
    # On the spot at each node, and on the step that ends at each node.
    node_weights: HostArray
    step_weights: HostArray
    past_sum: float = 0.0
    past_log_sum: float = 0.0

    @staticmethod
    def of(option: Asian, timeline: Timeline, scheme: str | None = None) -> "Averaging":
        """Options that differ only in their type and strike get the same one, and so share all that it works out."""
        if option.fixings == "continuous":
            return _continuous(timeline, scheme or "bridge", option.elapsed, option.past_average or 1.0)
        return _discrete(timeline, option.fixings, option.maturity, option.past_fixings)

    @cached_property
    def half_carry(self) -> HostArray:
        """b h / 2 for each step, where the scheme allows for drift."""
        return changes(np.log(self.timeline.forward[:, 0])) * (0.0 if self.scheme == "riemann" else 0.5)

    @cached_property
    def log_weights(self) -> HostArray:
        """The weight of each node's log spot in the log of the geometric average."""
        on_end = self.step_weights * (0.0 if self.scheme == "riemann" else 0.5)
        weights = self.node_weights + on_end
        weights[:-1] += (self.step_weights - on_end)[1:]
        return weights

    @cached_property
    def log_level(self) -> float:
        """The log of the geometric average where every log return is 0."""
        return self.past_log_sum + float(self.log_weights @ np.log(self.timeline.forward[:, 0]))

    @cached_property
    def arithmetic_mean(self) -> float:
        forward = self.timeline.forward[:, 0]
        over_steps = (self.step_weights * (1 + self.half_carry))[1:] @ forward[:-1]
        return self.past_sum + float(self.node_weights @ forward + over_steps)

    @cached_property
    def _geometric(self) -> tuple[float, float, float]:
        """The geometric average's mean, the variance of its log, and that of its log over the last spot."""
        variance, weights = self.timeline.variance[:, 0], self.log_weights
        exposure = weights + after(weights)
        within_steps = float(self.step_weights**2 @ variance) / 12 if self.scheme == "bridge" else 0.0
        log_variance = float(exposure**2 @ variance) + within_steps
        mean = float(np.exp(self.log_level + 0.5 * (log_variance - exposure @ variance)))
        return mean, log_variance, float((1 - exposure) ** 2 @ variance) + within_steps

    def geometric_exchange(self, strike: float | None) -> Exchange:
        """A call on the geometric average as it is really simulated, exactly, under a lognormal market."""
        mean, log_variance, against_last = self._geometric
        if strike is None:
            return Exchange(self.timeline.forward[-1, 0], mean, against_last)
        return Exchange(mean, strike, log_variance)

    def control(self, type: str, strike: float | None) -> tuple[float, float]:
        """The scale that gives the geometric average the arithmetic one's mean, and the option's price on that.

        So scaled, it is in the money on more nearly the same paths.
        """
        taken, given, variance = self.geometric_exchange(strike)
        mean = self.arithmetic_mean
        scale, taken, given = (mean / given, taken, mean) if strike is None else (mean / taken, mean, given)
        sign = -1.0 if type == "put" else 1.0
        expected = taken - given if type == "forward" else black(np, sign, taken, given, variance)
        return scale, float(self.timeline.discount[-1] * expected)


@lru_cache(maxsize=16)
def _continuous(timeline: Timeline, scheme: str, elapsed: float, past_average: float) -> Averaging:
    years = elapsed + timeline.times[-1]
    parts, share = (timeline.marks([0.0]) * timeline.clock[0] / years, timeline.spans / years), elapsed / years
    return Averaging(timeline, scheme, *parts, float(share * past_average), float(share * math.log(past_average)))


@lru_cache(maxsize=16)
def _discrete(
    timeline: Timeline, fixings: int | tuple[float, ...], maturity: float, past: tuple[float, ...]
) -> Averaging:
    dates = schedule_times(fixings, maturity)
    count = len(dates) + len(past)
    weights = timeline.marks(dates) / count
    return Averaging(timeline, None, weights, 0 * weights, sum(past) / count, sum(map(math.log, past)) / count)
