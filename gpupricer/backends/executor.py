"""Where work is done: in this process, or (see cluster.py) on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends.backend import Backend, takes_all, to_device
from gpupricer.backends.runner import KernelRunner, Provenance
from gpupricer.backends.selector import BackendLike, Request, can_wait, get_backend, resolve
from gpupricer.fusion import JobBatch, KernelFunction

Item = TypeVar("Item")
Value = TypeVar("Value")

# CuPy takes about 30 microseconds of the host's time to start an operation. In that time NumPy gets through about
# half this many elements, and it has no kernel to compile first.
_FEWEST_GPU_ELEMENTS = 2**16
# How many times more work a GPU is handed at once than a core is. It is a cautious guess, not a measurement.
GPU_SPEEDUP = 64


class FixedTable(NamedTuple):
    """An argument that is too large to send, and is made where it is needed by `make(size)`."""

    make: Callable[[int], HostArray]
    size: int


class KernelCall(NamedTuple):
    """All that is needed to sum any range of paths anywhere. An argument is an int, a host array or a `FixedTable`."""

    batch: JobBatch
    function: KernelFunction
    work: int
    arguments: Mapping[str, Any]
    replicas: int = 1
    # See `passes_for`.
    passes: int = 1


class GramSums(NamedTuple):
    gram: HostArray
    provenances: frozenset[Provenance]


class Executor(Protocol):
    is_local: bool
    # How many tasks it runs at once.
    workers: int

    @property
    def has_gpus(self) -> bool:
        """Whether each of those runs on a GPU."""

    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Each item's value, in order, worked out with the backend of wherever it runs."""

    def sum_paths(self, call: KernelCall, first: int, count: int, progress: Callable[[int], None]) -> GramSums:
        """The Gram matrices over a range of paths. `progress` is told of each span of paths done."""


class LocalExecutor:
    """This process. "auto" looks for a GPU, which takes seconds, only once there is work that would use one."""

    is_local, workers = True, 1

    def __init__(self, wanted: BackendLike | Request) -> None:
        self._wanted, self._chosen = wanted, None if can_wait(wanted) else resolve(wanted)
        self._table: tuple[FixedTable | None, Array] = None, None

    @cached_property
    def backend(self) -> Backend:
        return self._chosen or resolve(self._wanted)

    @property
    def has_gpus(self) -> bool:
        return self.backend.name == "cupy"

    def backend_for(self, elements: float) -> Backend:
        """Where to do eager work on arrays of this size."""
        may_decline = self._chosen is None or (self._chosen.name == "cupy" and not takes_all(self._chosen))
        return self._cpu if may_decline and elements < _FEWEST_GPU_ELEMENTS else self.backend

    @cached_property
    def _cpu(self) -> Backend:
        return get_backend("numpy", threads=self._wanted.threads if isinstance(self._wanted, Request) else None)

    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        return (function(self.backend, item) for item in items)

    def sum_paths(self, call: KernelCall, first: int, count: int, progress: Callable[[int], None]) -> GramSums:
        batch, function, work, arguments, replicas, passes = call
        runner = KernelRunner(self.backend, batch, replicas)
        uploaded = {name: self._uploaded(value) for name, value in arguments.items()}
        gram = runner.total(function, first, count, work, uploaded, progress, passes)
        return GramSums(gram, frozenset([runner.provenance]))

    def _uploaded(self, value: Any) -> Any:
        """The last fixed table stays on the device, so that a pilot and its runs send it once between them."""
        if isinstance(value, FixedTable):
            if value != self._table[0]:
                self._table = value, self._uploaded(value.make(value.size))
            return self._table[1]
        return to_device(self.backend, value, value.dtype) if isinstance(value, np.ndarray) else value
