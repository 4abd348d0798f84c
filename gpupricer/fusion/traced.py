"""An array that records what is done to it.

It holds a node for each element. The path axis comes last and has length 1, so the short axes before it
(assets, regressors) unroll by NumPy's own broadcasting and indexing.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from gpupricer.fusion.graph import Node, UntraceableError

if TYPE_CHECKING:
    from gpupricer.fusion.tracer import Tracer

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


def _operator(op: str, reflected: bool = False) -> Callable[["Traced", Any], "Traced"]:
    def apply(self: "Traced", other: Any) -> "Traced":
        return self.xp.apply(op, other, self) if reflected else self.xp.apply(op, self, other)

    return apply


class Traced:
    __slots__ = ("dtype", "nodes", "xp")
    # Makes `numpy_array * traced` come here, and `numpy.exp(traced)` fail.
    __array_ufunc__ = None
    device = None

    def __init__(self, xp: "Tracer", nodes: NDArray[Any] | Node, dtype: str) -> None:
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
            raise UntraceableError("it indexes or reshapes the path axis")
        return result

    def __getitem__(self, key: Any) -> "Traced":
        return self.rearranged(self.nodes[key])

    def __iter__(self) -> Iterator["Traced"]:
        return (self[row] for row in range(self.shape[0]))

    def __len__(self) -> int:
        return self.shape[0] if self.ndim > 1 or not self.varying else self.__bool__()

    def __bool__(self) -> NoReturn:
        raise UntraceableError("it needs the value of an array, as `if`, `float` and `math` do")

    __float__ = __int__ = __index__ = __bool__

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UntraceableError("it hands an array to NumPy in place of xp")

    def __neg__(self) -> "Traced":
        return self.xp.apply("negative", self) if "float" in self.dtype else self.xp.apply("subtract", 0, self)

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return self.xp.apply("abs", self)

    def __invert__(self) -> "Traced":
        if self.dtype != "bool":
            raise UntraceableError("it inverts a number")
        return self.xp.apply("xor", self, True)

    def __pow__(self, power: Any) -> "Traced":
        if not isinstance(power, int | float):
            raise UntraceableError("it raises an array to a power that is not a literal number")
        if power < 0:
            return self.xp.apply("divide", 1.0, self**-power)
        if power == 0.5:
            return self.xp.apply("sqrt", self)
        if power % 1 or power > 64:
            return self.xp.apply("exp", power * self.xp.apply("log", self))
        return reduce(Traced.__mul__, [self] * int(power), self.xp.full_like(self, 1))

    def __matmul__(self, other: "Traced") -> "Traced":
        return self.xp.matmul(self, other)

    def __rmatmul__(self, other: Any) -> "Traced":
        return self.xp.matmul(other, self)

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
