"""An array that records what is done to it.

It holds a node for each element. The path axis comes last and has length 1, so the short axes before it
(assets, regressors) unroll by NumPy's own broadcasting and indexing.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NoReturn, Protocol

import numpy as np
from numpy.typing import NDArray

from gpupricer.fusion.advice import GENERAL
from gpupricer.fusion.graph import Node, UntraceableError

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


class Recorder(Protocol):
    """What an array needs of the namespace that made it, which is a `Tracer`."""

    def apply(self, op: str, *operands: Any) -> "Traced": ...

    def full_like(self, array: "Traced", /, fill_value: Any) -> "Traced": ...

    def __getattr__(self, name: str) -> Any: ...


def _operator(op: str, reflected: bool = False) -> Callable[["Traced", Any], "Traced"]:
    def apply(self: "Traced", other: Any) -> "Traced":
        return self.xp.apply(op, other, self) if reflected else self.xp.apply(op, self, other)

    return apply


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    """The function of `xp` with this name, as an array's method."""

    def call(self: "Traced", *arguments: Any, **options: Any) -> Any:
        return getattr(self.xp, name)(*((*arguments, self) if reflected else (self, *arguments)), **options)

    return call


class Traced:
    __slots__ = ("dtype", "nodes", "xp")
    device = None

    def __init__(self, xp: Recorder, nodes: NDArray[Any] | Node, dtype: str) -> None:
        self.xp, self.nodes, self.dtype = xp, np.asarray(nodes, dtype=object), dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def varying(self) -> bool:
        """Whether it differs from path to path."""
        return any(node.varying for node in self.nodes.flat)

    @property
    def node(self) -> Node:
        """The node of an array of one element."""
        node: Node = self.nodes.item()
        return node

    def rearranged(self, nodes: Any) -> "Traced":
        """The same kind of array on other nodes, provided that the path axis is still last."""
        result = Traced(self.xp, nodes, self.dtype)
        if result.shape[-1:] != (1,) and result.varying:
            raise UntraceableError("it moves or indexes the last axis: keep the paths there, and work on whole rows")
        return result

    def __getitem__(self, key: Any) -> "Traced":
        return self.rearranged(self.nodes[key])

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise UntraceableError("it assigns to part of an array: write x = xp.where(condition, new, x), or use xp.stack")

    def __iter__(self) -> Iterator["Traced"]:
        return (self[row] for row in range(self.shape[0]))

    def __len__(self) -> int:
        if self.ndim < 2 and self.varying:
            raise UntraceableError("it counts the paths with len: use xp.zeros_like or xp.full_like")
        return self.shape[0]

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "it needs the value of an array, as `if`, `float`, `math` and an index do: "
            "use xp.where(condition, a, b) and the functions of xp"
        )

    __float__ = __int__ = __index__ = __bool__

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UntraceableError(
            "it makes a NumPy array of an array of paths, or indexes with one: "
            "use xp.stack or xp.asarray, and choose with xp.where"
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """NumPy's own functions are recorded as those of `xp` with the same name."""
        name = function.__name__
        if getattr(np, name, None) is not function:
            raise UntraceableError(f"it uses {name}, which xp lacks: {GENERAL}")
        return getattr(self.xp, name)(*arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            raise UntraceableError("it changes a NumPy array in place: write x = x + y, with no += and no out=")
        if method != "__call__":
            raise UntraceableError(
                f"it uses {ufunc.__name__}.{method}: use xp.sum, xp.prod, xp.max or xp.min, with axis=0"
            )
        return self.__array_function__(ufunc, (), inputs, options)

    def reshape(self, *shape: Any) -> "Traced":
        return self.rearranged(self.nodes.reshape(*shape))

    def __neg__(self) -> "Traced":
        return self.xp.apply("negative", self) if "float" in self.dtype else self.xp.apply("subtract", 0, self)

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return self.xp.apply("abs", self)

    def __invert__(self) -> "Traced":
        if self.dtype != "bool":
            raise UntraceableError("it applies ~ to a number: compare first, as in ~(x > 0)")
        return self.xp.apply("xor", self, True)

    def __pow__(self, power: Any) -> "Traced":
        if isinstance(power, np.number):
            power = power.item()
        if not isinstance(power, int | float):
            raise UntraceableError("it has an array as a power: write xp.exp(power * xp.log(base))")
        if power < 0:
            return self.xp.apply("divide", 1.0, self**-power)
        if power == 0.5:
            return self.xp.apply("sqrt", self)
        if power % 1 or power > 64:
            return self.xp.apply("exp", power * self.xp.apply("log", self))
        return reduce(Traced.__mul__, [self] * int(power), self.xp.full_like(self, 1))

    __rpow__ = _method("pow", reflected=True)
    __matmul__, __rmatmul__ = _method("matmul"), _method("matmul", reflected=True)
    __mod__, __rmod__ = _method("remainder"), _method("remainder", reflected=True)
    __floordiv__, __rfloordiv__ = _method("floor_divide"), _method("floor_divide", reflected=True)
    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __xor__ = __rxor__ = _operator("xor")
    __lshift__, __rshift__ = _operator("left_shift"), _operator("right_shift")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]

    sum, prod, mean, min, max, any, all = map(_method, ("sum", "prod", "mean", "min", "max", "any", "all"))
    astype, clip, copy, round = map(_method, ("astype", "clip", "copy", "round"))
