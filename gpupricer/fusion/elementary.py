"""exp, log, sinpi and cospi as branch-free polynomials, for a target with no vector maths library.

Left to itself LLVM would call libm lane by lane. The coefficients come from tools/fit_polynomials.py.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.tracer import Lowerings

_EXP_TAIL = {
    "float64": (
        2.510038319586702e-08, 2.7620085455018414e-07, 2.7557268464831627e-06, 2.4801521302241082e-05,
        0.00019841269863050506, 0.001388888891720967, 0.008333333333330063, 0.041666666666624136,
        0.16666666666666669, 0.5000000000000001,
    ),
    "float32": (
        0.0013926181810489343, 0.008363177629994445, 0.041666554627878084, 0.16666576998242924, 0.5,
    ),
}  # fmt: skip
_LOG_TAIL = {
    "float64": (
        0.14616576421644387, 0.15331711346672997, 0.18182889433757515, 0.22222211130560726,
        0.28571428626001427, 0.3999999999989945, 0.666666666666667,
    ),
    "float32": (
        0.29580046168312196, 0.3998877843365144, 0.6666668504478588,
    ),
}  # fmt: skip
_SINE = {
    "float64": (
        1.17459514895999e-11, -1.336883366371217e-09, 1.1384272856197251e-07, -7.197686040934515e-06,
        0.0003208823694261832, -0.00936350827060851, 0.1593852524923313, -1.2919281950124923,
        3.141592653589793,
    ),
    "float32": (
        0.0003033434073281792, -0.009348287676303555, 0.159379836658057, -1.2919275191670787,
        3.1415926400772034,
    ),
}  # fmt: skip
_COSINE_TAIL = {
    "float64": (
        6.357421055186384e-11, -6.383231425980582e-09, 4.710846319530923e-07, -2.5202041040893937e-05,
        0.000919260274500616, -0.02086348076331063, 0.253669507901046, -1.2337005501361697,
    ),
    "float32": (
        -2.404991366721529e-05, 0.0009182592512593591, -0.020863124385951486, 0.25366946341771485,
        -1.2337005492467463,
    ),
}  # fmt: skip
# log 2 in two parts, the first so short that any exponent times it is exact (Cody and Waite).
_LOG_2 = {"float64": (0.6931471803691238, 1.9082149292705877e-10), "float32": (0.693359375, -2.12194440e-4)}


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, highest power first."""
    total: Array = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


class _Format:
    """The bit layout of an array's floating-point type."""

    def __init__(self, x: Array) -> None:
        info = np.finfo(x.dtype)
        self.dtype, self.bits, self.mantissa, self.bias = x.dtype, info.bits, info.nmant, info.maxexp - 1
        self.unsigned = f"uint{info.bits}"
        # Adding this rounds a small number to a whole one, and leaves that in the low bits.
        self.rounder = 1.5 * 2.0**self.mantissa

    def pattern(self, value: float) -> int:
        return int(np.array(value, self.dtype).view(self.unsigned))


def _ldexp(xp: Namespace, x: Array, power: Array) -> Array:
    """x 2^power in two steps, so that overflow and gradual underflow come out right."""
    form = _Format(x)
    biased = xp.bitcast(power + (form.rounder + 2 * form.bias), form.unsigned)
    half = biased >> 1
    return x * xp.bitcast(half << form.mantissa, x.dtype) * xp.bitcast((biased - half) << form.mantissa, x.dtype)


def _is_vector(x: Array) -> bool:
    return all(node.varying for node in x.nodes.flat)


def _native_ldexp(xp: Namespace, x: Array, power: Array) -> Array:
    return xp.record("ldexp", x.dtype, x, power) if _is_vector(x) else _ldexp(xp, x, power)


def _exp(xp: Namespace, x: Array) -> Array:
    form, (high, low) = _Format(x), _LOG_2[x.dtype]
    limit = 1.25 * form.bias * math.log(2)
    x = xp.minimum(xp.maximum(x, -limit), limit)
    power = (x * (1 / math.log(2)) + form.rounder) - form.rounder
    rest = x - power * high - power * low
    return xp.apply("ldexp", polynomial(rest, (*_EXP_TAIL[x.dtype], 1.0, 1.0)), power)


def _split(xp: Namespace, x: Array) -> tuple[Array, Array]:
    """e and m with x = 2^e m and m within a factor sqrt(2) of 1, for a positive, normal x."""
    form = _Format(x)
    root_half = form.pattern(math.sqrt(0.5))
    moved = xp.bitcast(x, form.unsigned) + (form.pattern(1.0) - root_half)
    raised = xp.bitcast((moved >> form.mantissa) | form.pattern(form.rounder), x.dtype)
    return raised - (form.rounder + form.bias), xp.bitcast((moved & (2**form.mantissa - 1)) + root_half, x.dtype)


def _log_of_parts(exponent: Array, mantissa: Array) -> Array:
    """log m = 2 atanh(s), where s = (m - 1) / (m + 1)."""
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * polynomial(s * s, (*_LOG_TAIL[s.dtype], 2.0))


def _native_log_of_normal(xp: Namespace, x: Array) -> Array:
    if not _is_vector(x):
        return _log_of_parts(*_split(xp, x))
    exponent = xp.record("exponent", x.dtype, x * math.sqrt(2))
    return _log_of_parts(exponent, xp.record("ldexp", x.dtype, x, -exponent))


def _log(xp: Namespace, x: Array) -> Array:
    form = _Format(x)
    subnormal = x < 2.0 ** (1 - form.bias)
    exponent, mantissa = _split(xp, xp.where(subnormal, x * 2.0**form.bits, x))
    regular = _log_of_parts(xp.where(subnormal, exponent - form.bits, exponent), mantissa)
    special = xp.where(x == 0, -math.inf, xp.where(x < 0, math.nan, x))
    return xp.where((x > 0) & (x < math.inf), regular, special)


def _twice_half_sine(x: Array) -> Array:
    return x * polynomial(x * x, _SINE[x.dtype])


def _sinpi(xp: Namespace, x: Array) -> Array:
    """For x from -1 to 1. The half angle needs no range reduction, and the cosine shares its sine."""
    return _twice_half_sine(x) * polynomial(x * x, (*_COSINE_TAIL[x.dtype], 1.0))


def _cospi(xp: Namespace, x: Array) -> Array:
    return 1 - 0.5 * _twice_half_sine(x) * _twice_half_sine(x)


def _word_to_real(xp: Namespace, word: Array, dtype: str, scale: float, offset: float) -> Array:
    """In float64 the word becomes the low digits of a power of two, which needs no conversion at all."""
    if dtype == "float32":
        return xp.astype(xp.astype(word, "uint32"), dtype) * scale + offset
    power = 2.0**52 * scale
    return xp.bitcast(word | int(np.array(power).view(np.uint64)), dtype) - (power - offset)


def _extreme(xp: Namespace, beats: str, x: Array, y: Array) -> Array:
    """A maximum or minimum that lets a NaN through, as NumPy's does. Against a constant it is one instruction."""
    if all(node.op == "constant" for node in y.nodes.flat):
        return xp.where(xp.apply(beats, y, x), y, x)
    return xp.where(x != x, x, xp.where(xp.apply(beats, x, y), x, y))


LOWERINGS: Lowerings = {
    "maximum": lambda xp, x, y: _extreme(xp, "greater", x, y),
    "minimum": lambda xp, x, y: _extreme(xp, "less", x, y),
    "exp": _exp,
    "ldexp": _ldexp,
    "log": _log,
    "log_of_normal": lambda xp, x: _log_of_parts(*_split(xp, x)),
    "sinpi": _sinpi,
    "cospi": _cospi,
    "word_to_real": _word_to_real,
    "frozen": lambda xp, x: x,
    "sloped": lambda xp, x, value, slope: value,
}
# AVX-512 takes an exponent out, or puts one in, in one instruction.
AVX512_LOWERINGS: Lowerings = {**LOWERINGS, "ldexp": _native_ldexp, "log_of_normal": _native_log_of_normal}
