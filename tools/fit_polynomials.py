"""Print the polynomial coefficients used in gpupricer/fusion/elementary.py and numerics/normal.py.

Each is a Chebyshev fit in 50 digits, highest power first. Needs mpmath.
"""

import mpmath as mp

TINY = mp.mpf(10) ** -20


def exp_tail(r):
    """(exp(r) - 1 - r) / r^2."""
    return (mp.expm1(r) - r) / r**2 if abs(r) > TINY else mp.mpf(0.5)


def log_tail(z):
    """(2 atanh(s) - 2 s) / s^3, where z = s^2."""
    return 2 * (mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def sine(z):
    """2 sin(pi x / 2) / x, where z = x^2."""
    return 2 * mp.sinpi(mp.sqrt(z) / 2) / mp.sqrt(z)


def cosine_tail(z):
    """(cos(pi x / 2) - 1) / x^2, where z = x^2."""
    return (mp.cospi(mp.sqrt(z) / 2) - 1) / z


def scaled_tail(t):
    """(x + 4) exp(x^2 / 2) N(-x), where t = (x - 4) / (x + 4)."""
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * mp.exp(x * x / 2) * mp.ncdf(-x)


def quantile(t):
    """z / (2 u - 1), where N(z) = u, w = -log(4 u (1 - u)) and t = (w - 5) / (w + 5)."""
    centred = mp.sqrt(-mp.expm1(-5 * (1 + t) / (1 - t)))
    return mp.sqrt(2) * mp.erfinv(centred) / centred


# Each function, its interval, and its terms in float64 and float32.
FITS = [
    (exp_tail, (-0.3466, 0.3466), (10, 5)),
    (log_tail, (0, 0.02944), (7, 3)),
    (sine, (0, 1), (9, 5)),
    (cosine_tail, (0, 1), (8, 5)),
    (scaled_tail, (-1, 0.82), (22, 10)),
    (quantile, (-1, 0.625), (26, 14)),
]


@mp.workdps(50)
def fit(function, interval, terms):
    """The coefficients, and the fit's largest error."""
    coefficients, error = mp.chebyfit(function, interval, terms, error=True, asc=True)
    return tuple(map(float, reversed(coefficients))), float(error)


if __name__ == "__main__":
    for function, interval, sizes in FITS:
        for dtype, terms in zip(("float64", "float32"), sizes, strict=True):
            coefficients, error = fit(function, interval, terms)
            print(f"# {function.__name__}, {dtype}: error {error:.1e}\n{coefficients}")
