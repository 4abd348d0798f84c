"""The vols of European calls and puts from their prices, on the host, a column at a time."""

import math
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.methods.columns import Columns
from gpupricer.numerics import normal_pdf, time_value

# Newton's method doubles the digits, so after a step this small they are all there.
_LAST_STEP = 1e-9
# A quote within a rounding error of the highest price takes about 40.
_MOST_STEPS = 60
# What computing a forward and a discount may leave in a price, as a share of its terms.
_ROUNDING = 4 * np.finfo(np.float64).eps


class Inverted(NamedTuple):
    # NaN where no vol gives the quote, or where all small ones do.
    vol: HostArray
    # How far the vol moves with the quote's last digit.
    error: HostArray


def invert(trades: Columns, quotes: HostArray) -> Inverted:
    """The log of the time value is concave in the total vol, so Newton's method climbs to it from any lower bound."""
    with np.errstate(all="ignore"):
        forward = trades.spot * np.exp((trades.rate - trades.dividend) * trades.maturity)
        intrinsic = np.maximum(trades.sign * (forward - trades.strike), 0.0)
        undiscounted, smaller = quotes * np.exp(trades.rate * trades.maturity), np.minimum(forward, trades.strike)
        noise = _ROUNDING * (undiscounted + np.where(intrinsic > 0, forward, 0.0)) / smaller
        wanted, distance = (undiscounted - intrinsic) / smaller, abs(np.log(forward / trades.strike))
        wanted[~((wanted > noise) & (wanted < 1 - noise) & (trades.sign != 0))] = np.nan
        # The time value is below both the value at the money and the normal tail at d2.
        tail = np.sqrt(-2 * np.log(wanted))
        total_vol = np.maximum(wanted * math.sqrt(2 * math.pi), 2 * distance / (tail + np.sqrt(tail**2 + 2 * distance)))
        slope, live = np.full_like(total_vol, np.nan), np.flatnonzero(np.isfinite(total_vol))
        for _ in range(_MOST_STEPS):
            now, far = total_vol[live], distance[live]
            found, slope[live] = time_value(np, 1.0, 1.0, far, now), normal_pdf(np, far / now - 0.5 * now)
            total_vol[live] += (step := np.log(wanted[live] / found) * found / slope[live])
            if not (live := live[step > _LAST_STEP * now]).size:
                break
        return Inverted(total_vol / np.sqrt(trades.maturity), noise / slope / np.sqrt(trades.maturity))
