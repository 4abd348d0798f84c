"""Two continuously monitored barriers, by repeated reflection (Kunitomo and Ikeda, 1992).

Levels are logs relative to today's spot. The reflections lie along a leading axis.
"""

from gpupricer.arrays import Array, Namespace, clipped
from gpupricer.methods.formulas.barrier import Legs, paid_at_hit, value_of, weighted_tail
from gpupricer.numerics import TINY

# Once the variance is this many squared widths, 1e-17 of the paths are left, so the rest of the time is ignored.
_SPENT = 8.0
# By then this many reflections either way reach eight standard deviations.
_REFLECTIONS = 12


def price(xp: Namespace, *columns: Array) -> Array:
    """From `barrier.terms`."""
    lower, upper, *payoff, spot, rate, carry, variance = columns
    low, high, (sign, strike, *_) = xp.log(lower / spot), xp.log(upper / spot), payoff
    width, at_strike = high - low, clipped(xp, xp.log(xp.maximum(strike / spot, TINY)), low, high)
    share = xp.minimum(_SPENT * width * width / variance, 1.0)
    spread, drift = share * variance, share * (carry - 0.5 * variance)
    shifts = xp.stack([2 * number * width for number in range(-_REFLECTIONS, _REFLECTIONS + 1)])

    def survives_within(first: Array, last: Array, drift: Array) -> Array:
        def of_images(starts: Array) -> Array:
            near, far = ((level - starts - drift) / xp.sqrt(spread) for level in (first, last))
            # The mass between them is taken as a difference of the two tails that are small.
            inner, outer = xp.where(near > 0, -near, far), xp.where(near > 0, -far, near)
            log_weight = starts * drift / spread
            return xp.sum(weighted_tail(xp, log_weight, inner) - weighted_tail(xp, log_weight, outer), axis=0)

        return xp.maximum(of_images(shifts) - of_images(shifts + 2 * low), 0.0)

    def first_to(distance: Array, drift: Array) -> Array:
        """Paid at a barrier this far below, if the other was not touched before."""
        images = distance + shifts
        log_weight = drift * (xp.abs(images) - distance) / spread
        paid = paid_at_hit(xp, -xp.abs(images), drift, spread, share * rate, log_weight)
        return xp.sum(xp.where(images < 0, -paid, paid), axis=0)

    first, last = xp.where(sign > 0, at_strike, low), xp.where(sign < 0, at_strike, high)
    in_shares, in_cash = (survives_within(first, last, each) for each in (drift + spread, drift))
    gain = xp.exp(-rate) * (spot * xp.exp(carry) * in_shares - strike * in_cash)
    out = xp.where(sign == 0, gain, xp.maximum(sign * gain, 0.0))
    legs = Legs(out, survives_within(low, high, drift), first_to(-low, drift) + first_to(high, -drift))
    return value_of(xp, legs, *columns[2:])
