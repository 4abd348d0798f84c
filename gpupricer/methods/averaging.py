"""The average of an Asian option as weights on a time grid, for its formula and for its simulation."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.law import Law, after, changes
from gpupricer.numerics import black
from gpupricer.products import Asian, event_dates


class Exchange(NamedTuple):
    """The right to swap `given` for `taken`, by their means and the variance of the log of their ratio."""

    taken: float
    given: float
    variance: float


@dataclass(frozen=True)
class Averaging:
    """An average as weights on a law's nodes.

    For a continuous average, each step's weight falls on its start and `scheme` says how the rest of the
    step is allowed for (Lapeyre and Temam, 2001). What is already fixed enters through the two constants.
    """

    law: Law
    scheme: str | None
    # On the spot at each node, and on the step that ends at each node.
    node_weights: HostArray
    step_weights: HostArray
    past_sum: float = 0.0
    past_log_sum: float = 0.0

    @classmethod
    def of(cls, option: Asian, law: Law, scheme: str | None = None) -> "Averaging":
        if option.fixings == "continuous":
            years, mean = option.elapsed + law.times[-1], option.past_average or 1.0
            parts, share = (law.marks([0.0]) * law.clock[0] / years, law.spans / years), option.elapsed / years
            return cls(law, scheme or "bridge", *parts, float(share * mean), float(share * math.log(mean)))
        dates, past = event_dates(option), option.past_fixings
        count = len(dates) + len(past)
        weights = law.marks(dates) / count
        return cls(law, None, weights, 0 * weights, sum(past) / count, sum(map(math.log, past)) / count)

    @cached_property
    def half_carry(self) -> HostArray:
        """b h / 2 for each step, where the scheme allows for drift."""
        return changes(np.log(self.law.forward[:, 0])) * (0.0 if self.scheme == "riemann" else 0.5)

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
        return self.past_log_sum + float(self.log_weights @ np.log(self.law.forward[:, 0]))

    def arithmetic_mean(self) -> float:
        forward = self.law.forward[:, 0]
        over_steps = (self.step_weights * (1 + self.half_carry))[1:] @ forward[:-1]
        return self.past_sum + float(self.node_weights @ forward + over_steps)

    def geometric_exchange(self, strike: float | None) -> Exchange:
        """A call on the geometric average as it is really simulated, exactly, under a lognormal law."""
        variance, weights = self.law.variance[:, 0], self.log_weights
        exposure = weights + after(weights)
        within_steps = float(self.step_weights**2 @ variance) / 12 * (self.scheme == "bridge")
        log_variance = float(exposure**2 @ variance) + within_steps
        mean = float(np.exp(self.log_level + 0.5 * (log_variance - exposure @ variance)))
        if strike is not None:
            return Exchange(mean, strike, log_variance)
        return Exchange(self.law.forward[-1, 0], mean, float((1 - exposure) ** 2 @ variance) + within_steps)

    def control(self, type: str, strike: float | None) -> tuple[float, float]:
        """The scale that gives the geometric average the arithmetic one's mean, and the option's price on that.

        So scaled, it is in the money on more nearly the same paths.
        """
        taken, given, variance = self.geometric_exchange(strike)
        mean = self.arithmetic_mean()
        scale, taken, given = (mean / given, taken, mean) if strike is None else (mean / taken, mean, given)
        sign = -1.0 if type == "put" else 1.0
        expected = taken - given if type == "forward" else black(np, sign, taken, given, variance)
        return scale, float(self.law.discount[-1] * expected)
