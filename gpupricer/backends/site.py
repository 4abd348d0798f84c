"""Where work is done: in this process, or (see cluster.py) on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends.backend import Backend
from gpupricer.backends.engine import Engine, Receipt
from gpupricer.fusion.kernel import KernelFunction
from gpupricer.fusion.program import Program

Item = TypeVar("Item")
Value = TypeVar("Value")


class Sampling(NamedTuple):
    """All that is needed to sum any range of paths anywhere.

    An argument is an int, a host array, or a function that makes a host array too large to send.
    """

    program: Program
    function: KernelFunction
    work: int
    arguments: Mapping[str, Any]


class Sums(NamedTuple):
    gram: HostArray
    receipts: frozenset[Receipt]


class Site(Protocol):
    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Each item's value, in order, worked out with the backend of wherever it runs."""

    def sum_paths(self, sampling: Sampling, first: int, count: int, progress: Callable[[int], None]) -> Sums:
        """The Gram matrices over a range of paths. `progress` is told of each lot of paths done."""


@dataclass(frozen=True)
class Local:
    backend: Backend

    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        return (function(self.backend, item) for item in items)

    def sum_paths(self, sampling: Sampling, first: int, count: int, progress: Callable[[int], None]) -> Sums:
        engine = Engine(self.backend, sampling.program)
        arguments = uploaded(self.backend, sampling.arguments)
        gram = engine.total(sampling.function, first, count, sampling.work, arguments, progress)
        return Sums(gram, frozenset([engine.receipt]))


def uploaded(backend: Backend, arguments: Mapping[str, Any]) -> dict[str, Any]:
    made = {name: value() if callable(value) else value for name, value in arguments.items()}
    return {
        name: backend._to_device(value, value.dtype) if isinstance(value, np.ndarray) else value
        for name, value in made.items()
    }
