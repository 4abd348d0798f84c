"""exp, log, sinpi and cospi as branch-free polynomials, for a target with no vector maths library.

Left to itself LLVM would call libm lane by lane. The coefficients come from tools/fit_polynomials.py.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.tracer import Lowerings, convert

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
        0.000461531855383581, -0.007370021586907771, 0.08214586918000175, -0.5992645289396449,
        2.5501640398733763, -5.167712780049954, 3.141592653589793,
    ),
    "float32": (
        -0.5890750992402145, 2.5497669647281733, -5.167707821318494, 3.141592643906473,
    ),
}  # fmt: skip
_COSINE_TAIL = {
    "float64": (
        -0.00010370082971594627, 0.001929493874894941, -0.025806887964701878, 0.23533063028399223,
        -1.3352627688538095, 4.058712126416765, -4.934802200544679,
    ),
    "float32": (
        0.23212541399123623, -1.3351378139007979, 4.058710565713736, -4.934802197496877,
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


def _native_ldexp(xp: Namespace, x: Array, power: Array) -> Array:
    is_vector = all(node.varying for node in x.nodes.flat)
    return xp.record("ldexp", x.dtype, x, power) if is_vector else _ldexp(xp, x, power)


def _exp(xp: Namespace, x: Array) -> Array:
    form, (high, low) = _Format(x), _LOG_2[x.dtype]
    limit = 1.25 * form.bias * math.log(2)
    x = xp.minimum(xp.maximum(x, -limit), limit)
    power = (x * (1 / math.log(2)) + form.rounder) - form.rounder
    rest = x - power * high - power * low
    return xp.apply("ldexp", polynomial(rest, (*_EXP_TAIL[x.dtype], 1.0, 1.0)), power)


def _log_of_normal(xp: Namespace, x: Array, shift: Any = 0) -> Array:
    """log(x 2^-shift) for a positive, normal x, as e log 2 + 2 atanh(f / (2 + f)) with x = 2^e (1 + f)."""
    form, (high, low) = _Format(x), _LOG_2[x.dtype]
    root_half = form.pattern(math.sqrt(0.5))
    moved = xp.bitcast(x, form.unsigned) + (form.pattern(1.0) - root_half)
    raised = xp.bitcast((moved >> form.mantissa) | form.pattern(form.rounder), x.dtype)
    exponent = raised - (form.rounder + form.bias) - shift
    f = xp.bitcast((moved & (2**form.mantissa - 1)) + root_half, x.dtype) - 1
    s = f / (f + 2)
    # 2 s = f - s f, and f is exact.
    return exponent * high + (exponent * low + (f - s * (f - s * s * polynomial(s * s, _LOG_TAIL[x.dtype]))))


def _log(xp: Namespace, x: Array) -> Array:
    form = _Format(x)
    subnormal = x < 2.0 ** (1 - form.bias)
    shift = xp.where(subnormal, xp.full_like(x, form.bits), 0)
    regular = _log_of_normal(xp, xp.where(subnormal, x * 2.0**form.bits, x), shift)
    special = xp.where(x == 0, -math.inf, xp.where(x < 0, math.nan, x))
    return xp.where((x > 0) & (x < math.inf), regular, special)


def _rotation(xp: Namespace, x: Array, quarter_turns: int) -> Array:
    """sin(pi x + quarter_turns pi / 2), for |x| below 2^21. Sine and cosine share all but the last step."""
    form = _Format(x)
    rounded = x * 2 + form.rounder
    rest = x - (rounded - form.rounder) * 0.5
    sine = rest * polynomial(rest * rest, _SINE[x.dtype])
    cosine = polynomial(rest * rest, (*_COSINE_TAIL[x.dtype], 1.0))
    quadrant = xp.bitcast(rounded, form.unsigned)
    odd = (quadrant & 1) != 0
    magnitude = xp.where(odd, sine, cosine) if quarter_turns else xp.where(odd, cosine, sine)
    sign = ((quadrant + quarter_turns) << (form.bits - 2)) & 2 ** (form.bits - 1)
    return xp.bitcast(xp.bitcast(magnitude, form.unsigned) ^ sign, x.dtype)


def _convert(xp: Namespace, x: Array, dtype: str) -> Array:
    """A 32-bit word held in 64 bits becomes a float with no 64-bit conversion, which AVX2 lacks."""
    is_word = all(node.op == "and" and node.args[1].value == 0xFFFFFFFF for node in x.nodes.flat)
    if is_word and x.dtype == "uint64" and dtype == "float64":
        return xp.bitcast(x | 0x4330000000000000, dtype) - 2.0**52
    if is_word and x.dtype == "uint64" and dtype == "float32":
        x = convert(xp, x, "uint32")
    return convert(xp, x, dtype)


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
    "log_of_normal": _log_of_normal,
    "sinpi": lambda xp, x: _rotation(xp, x, 0),
    "cospi": lambda xp, x: _rotation(xp, x, 1),
    "convert": _convert,
}
# AVX-512 scales by a power of two in one instruction.
AVX512_LOWERINGS: Lowerings = {**LOWERINGS, "ldexp": _native_ldexp}
