"""The array namespace that records: the part of the array API that makes sense path by path."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, partialmethod, reduce
from typing import Any

import numpy as np

from gpupricer.arrays import insertion_sort
from gpupricer.fusion.advice import unknown_function
from gpupricer.fusion.graph import Graph, Node, UntraceableError, reached
from gpupricer.fusion.memory import UNROLLED, by_counter, rolled
from gpupricer.fusion.remainder import floor_divide, remainder
from gpupricer.fusion.traced import COMPARISONS, Traced

DTYPES = ("bool", "uint32", "uint64", "int64", "float32", "float64")
_REAL_ONLY = {"abs", "ceil", "divide", "exp", "floor", "log", "round", "sqrt"}
_ARITHMETIC = {"add", "subtract", "multiply", "maximum", "minimum"}
_ELEMENTWISE = {name: name for name in (*_REAL_ONLY, *_ARITHMETIC, *COMPARISONS)} | {
    f"bitwise_{op}": op for op in ("and", "or", "xor")
}
# NumPy's other names for what is here.
_SYNONYMS = {"absolute": "abs", "fabs": "abs", "around": "round", "rint": "round", "mod": "remainder", "power": "pow"}
_SYNONYMS |= {"amax": "max", "amin": "min", "array": "asarray", "concatenate": "concat", "dot": "matmul"}

# Operations that a target builds out of simpler ones: name -> function of (xp, *arrays).
Lowerings = Mapping[str, Callable[..., Traced]]


class _LinearAlgebra:
    def diagonal(self, matrix: Traced, /) -> Traced:
        return matrix.rearranged(matrix.nodes.diagonal())

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else unknown_function("xp.linalg", name)


class Tracer:
    """Stands in for `xp`. Python floats take the working dtype `real`."""

    e, inf, nan, pi, newaxis = math.e, math.inf, math.nan, math.pi, None
    linalg = _LinearAlgebra()

    def __init__(self, real: str, lowerings: Lowerings | None = None) -> None:
        self.graph, self.real, self.lowerings = Graph(), real, lowerings or {}

    def __getattr__(self, name: str) -> Any:
        if name in DTYPES:
            return name
        if name in _ELEMENTWISE:
            return partial(self.apply, _ELEMENTWISE[name])
        if name in _SYNONYMS:
            return getattr(self, _SYNONYMS[name])
        if name.startswith("__"):
            raise AttributeError(name)
        raise unknown_function("xp", name)

    def apply(self, op: str, *operands: Any) -> Traced:
        """Record an elementwise operation, after promotion and broadcasting."""
        dtype = self._promoted(operands)
        if op in _REAL_ONLY and "float" not in dtype:
            dtype = self.real
        elif dtype == "bool" and op in _ARITHMETIC:
            op = {"add": "or", "maximum": "or", "subtract": "xor"}.get(op, "and")
        arrays = [self.asarray(operand, dtype=dtype) for operand in operands]
        if op in ("exp", "log") and arrays[0].nodes.size > UNROLLED and dtype == self.real and arrays[0].varying:
            return self._in_a_loop(op, *arrays)
        if op in self.lowerings:
            return self.lowerings[op](self, *arrays)
        return self.record(op, "bool" if op in COMPARISONS else dtype, *arrays)

    def _in_a_loop(self, op: str, x: Traced) -> Traced:
        """exp or log. Given its slope, the reverse sweep needs no loop of its own."""
        element = by_counter(x)
        value = self.reshape(rolled(self, x.nodes.size, 1, lambda row: [self.apply(op, element(row))]), x.shape)
        # A log that is not finite may be on a branch not chosen, where 0 times its slope must be 0.
        return self._sloped(x, value, value if op == "exp" else self.where(self.apply("frozen", x > 0), 1 / x, 0.0))

    def with_slope(self, x: Traced, value: Traced, slope: Traced) -> Traced:
        """Each element of `value` may depend on its own of `x` alone, since any other derivative would be lost."""
        if any(_reads_more_than(*pair) for pair in np.broadcast(x.nodes, value.nodes)):
            raise AssertionError("with_slope was given a value that depends on more than its x")
        return self._sloped(x, value, slope)

    def _sloped(self, x: Traced, value: Traced, slope: Traced) -> Traced:
        return self.apply("sloped", x, self.apply("frozen", value), self.apply("frozen", slope))

    def record(self, op: str, dtype: str, *arrays: Traced, value: Any = None) -> Traced:
        """Record an operation on each element, as it is."""
        make = partial(self.graph.pure, op, dtype, value=value)
        return Traced(self, np.frompyfunc(make, len(arrays), 1)(*(array.nodes for array in arrays)), dtype)

    def _promoted(self, operands: Sequence[Any]) -> str:
        dtypes = {operand.dtype for operand in operands if isinstance(operand, Traced)}
        kinds = {np.asarray(operand).dtype.kind for operand in operands if not isinstance(operand, Traced)}
        if floats := dtypes & {"float32", "float64"}:
            return max(floats)
        if "f" in kinds:
            return self.real
        if integers := dtypes - {"bool"}:
            return max(integers, key=DTYPES.index)
        return "bool" if kinds <= {"b"} else "int64"

    def asarray(self, values: Any, /, *, dtype: str | None = None, device: None = None) -> Traced:
        if isinstance(values, list | tuple) and any(isinstance(value, Traced) for value in values):
            values = self.stack(values)
        dtype = self._promoted([values]) if dtype is None else _dtype_name(dtype)
        if isinstance(values, Traced):
            return self.astype(values, dtype)
        return Traced(self, np.frompyfunc(lambda value: self.graph.constant(value, dtype), 1, 1)(values), dtype)

    def astype(self, array: Traced, dtype: str, /, *, copy: bool = True) -> Traced:
        dtype = _dtype_name(dtype)
        if array.dtype == dtype:
            return array
        if dtype == "bool":
            return self.apply("not_equal", array, 0)
        if array.dtype == "bool":
            return self.where(array, self.asarray(1, dtype=dtype), 0)
        if "float" in array.dtype and "float" not in dtype:
            raise UntraceableError("it casts a float to an integer: keep it a float, with xp.floor or xp.round")
        return self.record("convert", dtype, array)

    def word_to_real(self, word: Traced, dtype: str, scale: float, offset: float) -> Traced:
        if lowering := self.lowerings.get("word_to_real"):
            return lowering(self, word, dtype, scale, offset)
        return self.record("word_to_real", dtype, word, value=(scale, offset))

    def bitcast(self, array: Traced, dtype: str) -> Traced:
        return self.record("bitcast", dtype, array)

    def where(self, condition: Any, chosen: Any, other: Any, /) -> Traced:
        dtype = self._promoted([chosen, other])
        options = (self.asarray(option, dtype=dtype) for option in (chosen, other))
        return self.record("select", dtype, self.asarray(condition, dtype="bool"), *options)

    def clip(
        self, array: Traced, /, min: Any = None, max: Any = None, *, a_min: Any = None, a_max: Any = None
    ) -> Traced:
        min, max = min if a_min is None else a_min, max if a_max is None else a_max
        array = array if min is None else self.apply("maximum", array, min)
        return array if max is None else self.apply("minimum", array, max)

    def round(self, array: Traced, /, decimals: int = 0) -> Traced:
        scale = 10.0 ** abs(decimals)
        if decimals < 0:
            return self.apply("round", array / scale) * scale
        return self.apply("round", array * scale) / scale if decimals else self.apply("round", array)

    def _divide(self, divide: Callable[..., Traced], dividend: Any, divisor: Any, /) -> Traced:
        dtype = self._promoted([dividend, divisor, 1.0])
        return divide(self, self.asarray(dividend, dtype=dtype), self.asarray(divisor, dtype=dtype))

    remainder, floor_divide = partialmethod(_divide, remainder), partialmethod(_divide, floor_divide)

    def copy(self, array: Traced, /) -> Traced:
        """Nothing traced can be changed in place."""
        return array

    def sign(self, array: Traced, /) -> Traced:
        return self.where(array > 0, 1, self.where(array < 0, -1, array))

    def square(self, array: Traced, /) -> Traced:
        return array**2

    def pow(self, array: Traced, power: Any, /) -> Traced:
        return Traced.__pow__(array, power)

    def negative(self, array: Traced, /) -> Traced:
        return -array

    def _logical(self, op: str, left: Any, right: Any, /) -> Traced:
        return self.apply(op, self.asarray(left, dtype="bool"), self.asarray(right, dtype="bool"))

    logical_and, logical_or = partialmethod(_logical, "and"), partialmethod(_logical, "or")
    logical_xor = partialmethod(_logical, "xor")

    def logical_not(self, array: Traced, /) -> Traced:
        return ~self.astype(array, "bool")

    def full(self, shape: Any, fill_value: Any, *, dtype: str | None = None, device: None = None) -> Traced:
        return self.broadcast_to(self.asarray(fill_value, dtype=dtype), shape)

    def full_like(self, array: Traced, /, fill_value: Any, *, dtype: str | None = None) -> Traced:
        return self.full(array.shape, fill_value, dtype=dtype or array.dtype)

    zeros, ones = partialmethod(full, fill_value=0.0), partialmethod(full, fill_value=1.0)
    zeros_like, ones_like = partialmethod(full_like, fill_value=0), partialmethod(full_like, fill_value=1)

    def broadcast_to(self, array: Traced, /, shape: Any) -> Traced:
        return array if array.shape == shape else array.rearranged(np.broadcast_to(array.nodes, shape))

    def reshape(self, array: Traced, /, shape: Any) -> Traced:
        return array.rearranged(array.nodes.reshape(shape))

    def _join(self, join: Callable[..., Any], arrays: Sequence[Any], /, axis: int = 0) -> Traced:
        dtype = self._promoted(arrays)
        parts = [self.asarray(array, dtype=dtype) for array in arrays]
        return parts[0].rearranged(join([part.nodes for part in parts], axis=axis))

    stack, concat = partialmethod(_join, np.stack), partialmethod(_join, np.concatenate)

    def _rows(self, array: Traced, axis: int | None) -> list[Traced]:
        """The slices along an axis, which must not be the path axis."""
        if (axis is None or axis % array.ndim == array.ndim - 1) and array.varying:
            raise UntraceableError("it reduces over the last axis: keep the paths there, and reduce with axis=0")
        nodes = array.nodes.ravel() if axis is None else np.moveaxis(array.nodes, axis, 0)
        return [Traced(self, row, array.dtype) for row in nodes]

    def _reduce(self, op: str, array: Any, /, axis: int | None = None, *, keepdims: bool = False) -> Traced:
        array = self.asarray(array)
        if op in ("and", "or"):
            array = self.astype(array, "bool")
        elif op in ("add", "multiply") and array.dtype == "bool":
            array = self.astype(array, "int64")
        result = reduce(partial(self.apply, op), self._rows(array, axis))
        if keepdims:
            return result.rearranged(np.expand_dims(result.nodes, tuple(range(array.ndim)) if axis is None else axis))
        return result

    sum, prod = partialmethod(_reduce, "add"), partialmethod(_reduce, "multiply")
    max, min = partialmethod(_reduce, "maximum"), partialmethod(_reduce, "minimum")
    any, all = partialmethod(_reduce, "or"), partialmethod(_reduce, "and")

    def mean(self, array: Any, /, axis: int | None = None, *, keepdims: bool = False) -> Traced:
        count = len(self._rows(self.asarray(array), axis))
        return self.apply("divide", self.sum(array, axis, keepdims=keepdims), count)

    def sort(self, array: Traced, /, axis: int = -1, *, descending: bool = False) -> Traced:
        ranked = insertion_sort(self._rows(array, axis), lambda x, y: (self.minimum(x, y), self.maximum(x, y)))
        return self._join(np.stack, ranked[::-1] if descending else ranked, axis=axis)

    def matmul(self, left: Any, right: Traced, /) -> Traced:
        """A vector or matrix times an array shaped (n, paths)."""
        left = self.asarray(left)
        if left.varying or right.shape != (left.shape[-1], 1):
            raise UntraceableError("it has paths on the left of @: write weights @ spots, or xp.sum(a * b, axis=0)")
        return self._reduce("add", left[..., None] * right, axis=-2)


def _reads_more_than(source: Node, node: Node) -> bool:
    others = reached([node], lambda each: () if each is source else each.args) - {source}
    return any(each.op in ("load", "reload", "carry", "result") for each in others)


def _dtype_name(dtype: Any) -> str:
    """A user may write `float` or `np.float64` for `xp.float64`."""
    name = dtype if isinstance(dtype, str) and dtype in DTYPES else np.dtype(dtype).name
    if name not in DTYPES:
        raise UntraceableError(f"it uses the dtype {name}: use xp.float64, xp.int64 or xp.bool")
    return name
