"""The normal distribution in `xp`, with no branch, so that it fuses.

The coefficients come from tools/fit_polynomials.py.
"""

import math

from gpupricer.arrays import Array, Namespace, dtype_name
from gpupricer.fusion import frozen, log_of_normal, with_slope
from gpupricer.fusion.elementary import polynomial

_SCALED_TAIL = {
    "float64": (
        2.110925117146411e-09, 1.1562997972745357e-08, 7.387611153180707e-09, -7.484346352292082e-08,
        -1.4337341225864483e-07, 2.6463915919518295e-07, 1.0105531916209806e-06, -6.272046695935478e-07,
        -5.914056870622099e-06, 7.164022028512249e-07, 3.514257718421017e-05, -1.9083672241279354e-06,
        -0.00023109448260711144, 0.00013334435663403744, 0.0016308183992745414, -0.0034796923739264084,
        -0.00754018896258533, 0.06039657489136119, -0.18652185795979287, 0.38713740074220454,
        -0.6078966419718907, 0.7552851304157515,
    ),
    "float32": (
        -0.0001608855140827565, 0.0001275700430758072, 0.001570860875816709, -0.00347315996896996,
        -0.00751684355910525, 0.060393733362992516, -0.1865256093483966, 0.38713781443961887,
        -0.607896474240445, 0.7552851210505915,
    ),
}  # fmt: skip
_QUANTILE = {
    "float64": (
        0.2558940893349208, 1.4978236759799601, 3.2928860438453453, 2.683408657555673,
        -1.153288656336981, -3.175619828636308, -0.294395825006713, 2.7328342642747563,
        1.972898893342652, 0.2504285427459709, 0.28774241781503546, 0.7341225745219313,
        0.42730979116073087, 0.29240412703786595, 0.8872217935724648, 1.3943902788541267,
        1.105902141173143, 0.5128528449324906, 0.5389051461640777, 1.173802117996574,
        1.5238734320402234, 1.2400804158542853, 1.1521798612899354, 1.9948258647390609,
        3.0222096838121786, 2.9412994136487725,
    ),
    "float32": (
        0.38206093391636053, 1.467718933446553, 2.1093632702801592, 1.3363817731780552,
        0.3636413382756862, 0.2663521392533529, 0.702681894772352, 1.2586936077885071, 1.50980190432751,
        1.2298948222927626, 1.1525005868674907, 1.9952368844674557, 3.022212108873339,
        2.9412968182754056,
    ),
}  # fmt: skip
_ROOT_OF_TAIL = (
    2.0504332131654782e-05, -8.300029686973807e-05, 0.001423451429994622, 0.010480971651275053,
    0.02547999667437641, 1.0218971486541166,
)  # fmt: skip
# The fit's range. N(-40) is below the smallest float64.
_FAR = 40.0


def scaled_tail(xp: Namespace, x: Array, low_precision: bool = False) -> Array:
    """exp(x^2 / 2) N(-x) for x from 0 to 40, so that callers can share the exponential. `low_precision` is to 1e-7."""
    inverse = 1 / (x + 4)
    tail = inverse * polynomial(1 - 8 * inverse, _SCALED_TAIL["float32" if low_precision else dtype_name(xp, x)])
    return with_slope(xp, x, tail, lambda: x * tail - 1 / math.sqrt(2 * math.pi))


def tail_distance(xp: Namespace, x: Array, low_precision: bool = False) -> Array:
    """|x|, held within the range of `scaled_tail` or, at low precision, where tails are not yet slow subnormals."""
    return xp.minimum(xp.abs(x), 8.0 if low_precision else _FAR)


def approximate_tail(xp: Namespace, x: Array) -> Array:
    """N(-|x|) to within 1e-7, with no exponential: it is a polynomial to the power -32 (Hastings's form, 1955)."""
    tail = 1 / polynomial(tail_distance(xp, x, low_precision=True), _ROOT_OF_TAIL)
    for _ in range(5):
        tail = tail * tail
    return tail


def normal_pdf(xp: Namespace, x: Array) -> Array:
    """Written so that a kernel shares its exponential with `normal_cdf`."""
    distance = tail_distance(xp, x)
    return xp.exp(-0.5 * distance * distance) * (1 / math.sqrt(2 * math.pi))


def normal_cdf(xp: Namespace, x: Array, low_precision: bool = False) -> Array:
    """N(x), within a few ulps of the value at an argument one ulp away, in the tails too."""
    distance = tail_distance(xp, x, low_precision)
    tail = xp.exp(-0.5 * distance * distance) * scaled_tail(xp, distance, low_precision)
    return xp.where(frozen(xp, x > 0), 1 - tail, tail)


def log_normal_cdf(xp: Namespace, x: Array) -> Array:
    """log N(x), finite however far below 0 x lies."""
    distance = tail_distance(xp, x)
    far = xp.maximum(xp.abs(x), _FAR)
    asymptote = polynomial(1 / (far * far), (-945, 105, -15, 3, -1, 1)) / (far * math.sqrt(2 * math.pi))
    log_tail = xp.log(xp.where(distance < _FAR, scaled_tail(xp, distance), asymptote)) - 0.5 * x * x
    return xp.where(x > 0, xp.log1p(-xp.exp(log_tail)), log_tail)


def upper_quantile(xp: Namespace, tail: Array) -> Array:
    """The z with N(-z) = tail, for tails from 2^-33 to 1/2, to 1e-10 in float64 (the form is Giles's, 2011)."""
    w = -log_of_normal(xp, 4 * tail * (1 - tail))
    return (1 - 2 * tail) * polynomial(1 - 10 / (w + 5), _QUANTILE[dtype_name(xp, tail)])
