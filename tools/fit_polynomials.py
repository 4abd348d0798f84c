"""Print the polynomial coefficients used in gpupricer/fusion/elementary.py and numerics/normal.py.

All but one are Chebyshev fits. Each is made in 50 digits, highest power first. Needs mpmath.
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


@mp.workdps(50)
def fit_root_of_tail(terms=5, root=32, far=8, points=400):
    """The polynomial nearest N(-x)^(-1 / root) that is exact at 0, by least squares in N(-x), and its largest error."""
    xs, constant = mp.linspace(0, far, points), mp.root(2, root)
    roots = [1 / mp.root(mp.ncdf(-x), root) for x in xs]
    weights = [each ** -(root + 1) for each in roots]
    design = [[weight * x**power for power in range(terms, 0, -1)] for x, weight in zip(xs, weights, strict=True)]
    targets = [weight * (each - constant) for each, weight in zip(roots, weights, strict=True)]
    coefficients = [*mp.lu_solve(design, targets), constant]
    error = max(abs(mp.polyval(coefficients[::-1], x, asc=True) ** -root - mp.ncdf(-x)) for x in xs)
    return tuple(map(float, coefficients)), float(error)


if __name__ == "__main__":
    print("# the root of the tail: error {1:.1e}\n{0}".format(*fit_root_of_tail()))
    for function, interval, sizes in FITS:
        for dtype, terms in zip(("float64", "float32"), sizes, strict=True):
            coefficients, error = fit(function, interval, terms)
            print(f"# {function.__name__}, {dtype}: error {error:.1e}\n{coefficients}")
