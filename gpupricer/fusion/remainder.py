"""Python's `%` and `//` from operations that both targets have, to the same bit as NumPy.

`a - floor(a / b) * b` would not do: it makes 1 % 0.1 either 0 or negative, where NumPy gives nearly 0.1.
This is long division instead, on digits so short that no product is rounded, with or without fused multiply-add.
"""

from gpupricer.arrays import Array, Namespace

_HALF_SIGNIFICAND = {"float32": 2.0**12, "float64": 2.0**27}
# Three digits of half a significand cover every quotient that is small enough to have a fractional part.
_DIGITS = 3


def _upper_half(x: Array) -> Array:
    """Veltkamp's split. Its product is by a power of two, so fusing that with the sum changes nothing."""
    spread = x * _HALF_SIGNIFICAND[x.dtype] + x
    return spread - (spread - x)


def remainder(xp: Namespace, dividend: Array, divisor: Array) -> Array:
    """Of two floats of one dtype. It has the sign of the divisor."""
    rest, size = abs(dividend), abs(divisor)
    upper = _upper_half(size)
    for _ in range(_DIGITS):
        digit = _upper_half(xp.floor(rest / size))
        rest = rest - digit * upper - digit * (size - upper)
    # The last quotient may have been rounded up to a whole number.
    rest = xp.where(rest < 0, rest + size, rest)
    rest = xp.where(abs(dividend) < size, abs(dividend), rest)
    rest = xp.where(((dividend < 0) ^ (divisor < 0)) & (rest > 0), size - rest, rest)
    return xp.where(divisor < 0, -rest, rest)


def floor_divide(xp: Namespace, dividend: Array, divisor: Array) -> Array:
    quotient = xp.round((dividend - remainder(xp, dividend, divisor)) / divisor)
    return xp.where(divisor == 0, dividend / divisor, quotient)
