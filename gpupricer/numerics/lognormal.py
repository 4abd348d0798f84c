"""Black's formula, for prices on the host and for controls and regressors inside kernels alike."""

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion import frozen, in_order
from gpupricer.numerics.normal import approximate_tail, scaled_tail, tail_distance

# Stands in for a standard deviation or a strike of 0. The formula then gives its limit, with no division by 0.
TINY = 1e-30


def time_value(xp: Namespace, forward: Array, strike: Array, log_moneyness: Array, total_vol: Array) -> Array:
    """What an option is worth beyond its intrinsic value on the forward, undiscounted.

    That is the price of whichever of the call and the put is out of the money, so it keeps its digits in
    the tails. `log_moneyness` is log(forward / strike) and `total_vol`, that of the log, must be positive.
    """
    far = xp.abs(log_moneyness) * (1 / total_vol) + 0.5 * total_vol
    near = far - total_vol
    # The two choices are between forms of one smooth function, so neither is a discontinuity.
    smaller, distance = xp.where(frozen(xp, log_moneyness < 0), forward, strike), tail_distance(xp, near)
    # smaller N(-near) - larger N(-far), where larger pdf(far) = smaller pdf(near) saves an exponential.
    density = xp.exp(-0.5 * distance * distance)
    near_tail, far_tail = (scaled_tail(xp, x) for x in (distance, tail_distance(xp, far)))
    return smaller * xp.where(
        frozen(xp, near < 0), 1 - density * (near_tail + far_tail), density * (near_tail - far_tail)
    )


def approximate_time_value(
    xp: Namespace, forward: Array, strike: Array, log_moneyness: Array, total_vol: Array
) -> Array:
    """`time_value` to within 1e-7 of the forward plus the strike, in half the operations."""
    far = xp.abs(log_moneyness) * (1 / total_vol) + 0.5 * total_vol
    near, (smaller, larger) = far - total_vol, in_order(xp, forward, strike)
    near_tail = approximate_tail(xp, near)
    near_tail = xp.where(frozen(xp, near < 0), 1 - near_tail, near_tail)
    return xp.maximum(smaller * near_tail - larger * approximate_tail(xp, far), 0.0)


def black(xp: Namespace, sign: Array, forward: Array, strike: Array, variance: Array) -> Array:
    """E max(sign (X - strike), 0) for a lognormal X with this mean and this variance of its log."""
    positive = xp.maximum(strike, TINY * forward)
    total_vol = xp.maximum(xp.sqrt(xp.maximum(variance, 0.0)), TINY)
    extra = time_value(xp, forward, positive, xp.log(forward / positive), total_vol)
    return xp.maximum(sign * (forward - strike), 0.0) + extra
