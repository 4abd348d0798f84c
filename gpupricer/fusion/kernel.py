"""What a kernel function is, and its trace: the one description that targets and launchers share.

A kernel function takes `(paths, job, **arguments)`. An argument is an int or a `Buffer`. It may write to
buffers, and it returns None or features shaped (groups, k, paths). The kernel then sums the products of
each group's features over the paths: a Gram matrix, which is all that moments and regressions need. Sums
are in float64, except that a GPU sums float32 features as they are over up to `BLOCK` paths at a time.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.graph import ACCUMULATORS, Graph, Memory, Node, Schedule, UntraceableError
from gpupricer.fusion.jobs import Layout, Slot, rebuild
from gpupricer.fusion.memory import TracedRows
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Lowerings, Tracer

BLOCK = 1024
# In numbers for each path. A GPU holds them in local memory.
_MOST_SCRATCH = 2048


class Rows(Protocol):
    """Rows of `width` values for each path."""

    def load(self, row: Any) -> Array:
        """This path's values, shaped (width, paths)."""

    def store(self, row: Any, values: Array) -> None: ...


class Buffer(Rows, Protocol):
    """A device array shaped (jobs or 1, rows, width, columns). `load` and `store` use a column per path."""

    def gather(self, row: Any, columns: Any) -> Array:
        """The values in a column, or in each path's column of an index array."""

    def pick(self, rows: Array) -> Array:
        """As `load`, with each path in a row of its own."""


@dataclass(frozen=True)
class Paths:
    """The paths that a kernel function is working on."""

    xp: Namespace
    # The number of each path, as uint64.
    index: Array
    # A zero for each path, in the working dtype.
    zero: Array
    # (rows, width) -> working space that can be indexed by a loop's counter.
    scratch: Callable[[int, int], Rows]
    # A launch may run each job several times over, with sums of its own each time. This counts those, from 0.
    replica: Any = 0


class Transform:
    """A kernel function that is made from the trace of another, and so has no eager form but its own trace."""

    def trace(self, layout: Layout, arguments: "ArgumentTypes", dtype: str, lowerings: Lowerings) -> "Trace":
        raise NotImplementedError

    def within(self, slots: float) -> "Transform":
        """The same function, made to need about this many numbers of working space for a path, or fewer."""
        return self


KernelFunction: TypeAlias = Callable[..., Array | None] | Transform


class BufferType(NamedTuple):
    dtype: str
    width: int
    # Given where it is the same for every launch, which makes addresses cheaper.
    columns: int | None = None


# Each argument's name, with its type if it is a buffer and None if it is an int.
ArgumentTypes: TypeAlias = tuple[tuple[str, BufferType | None], ...]


class Parameter(NamedTuple):
    name: str
    dtype: str
    pointer: bool = False


class Signature(NamedTuple):
    """What a launcher needs to know of a kernel."""

    parameters: tuple[Parameter, ...]
    # How many products it sums, which of those each entry of the Gram matrices is, and whether it accumulates instead.
    pairs: int
    gram_entries: NDArray[np.int64]
    accumulates: bool


@dataclass(frozen=True)
class Trace:
    schedule: Schedule
    parameters: tuple[Parameter, ...]
    scratch: tuple[Memory, ...]
    # The distinct products that are summed, in the order in which a target writes them.
    pairs: tuple[tuple[Node, Node], ...]
    # Which of those each entry of the Gram matrices is, shaped (groups, k, k).
    gram_entries: NDArray[np.int64]
    # No more paths than this may run together: its buffers have no more columns, or only so many share a value.
    most_lanes: int

    @property
    def accumulates(self) -> bool:
        return any(parameter.name == ACCUMULATORS.name for parameter in self.parameters)

    @property
    def signature(self) -> Signature:
        return Signature(self.parameters, len(self.pairs), self.gram_entries, self.accumulates)

    @property
    def features(self) -> list[Node]:
        return list(dict.fromkeys(node for pair in self.pairs for node in pair))


def buffer_values(name: str, array: Array) -> Iterator[tuple[str, Any]]:
    """The parameters by which a launcher passes a buffer. One job's buffer serves all jobs."""
    yield name, array
    yield f"{name}_stride", array.size // array.shape[0] if array.shape[0] > 1 else 0
    yield f"{name}_columns", array.shape[-1]


def trace(
    function: KernelFunction, layout: Layout, arguments: ArgumentTypes, dtype: str, lowerings: Lowerings
) -> Trace:
    if isinstance(function, Transform):
        return function.trace(layout, arguments, dtype, lowerings)
    recorder, returned = record(function, layout, arguments, Tracer(dtype, lowerings))
    groups = () if returned is None else returned.nodes[..., 0]
    return scheduled(recorder.xp.graph, tuple(recorder.parameters), groups, _MOST_SCRATCH)


def record(
    function: Callable[..., Any], layout: Layout, arguments: ArgumentTypes, xp: Tracer
) -> tuple["Recorder", Any]:
    """Run a kernel function on a tracer. Work items are numbered by job, then by replica, then by block of paths."""
    recorder = Recorder(xp)
    data = [recorder.buffer(name, BufferType(of, 1)) for name, of in (("reals", xp.real), ("integers", "uint64"))]

    def read(start: Any, slot: Slot) -> Array:
        return data[slot.integer].read(start + xp.asarray(np.arange(slot.size).reshape(slot.shape), dtype="uint64"))

    values = {name: recorder.scalar(name) if kind is None else recorder.buffer(name, kind) for name, kind in arguments}
    replica = Traced(xp, xp.graph.pure("replica", "uint64"), "uint64")
    paths = Paths(xp, recorder.index, xp.zeros((1,), dtype=xp.real), partial(TracedRows.scratch, xp), replica)
    return recorder, function(paths, rebuild(layout, read), **values)


def scheduled(graph: Graph, parameters: tuple[Parameter, ...], groups: Any, most_scratch: int) -> Trace:
    """`groups` has the nodes of the features, shaped (groups, k)."""
    pairs: dict[tuple[Node, Node], int] = {}

    def entry(left: Node, right: Node) -> int:
        return pairs.setdefault((left, right) if left.number <= right.number else (right, left), len(pairs))

    entries = np.array([[[entry(left, right) for right in group] for left in group] for group in groups])
    schedule = Schedule(graph, [node for pair in pairs for node in pair])
    scratch = tuple(memory for memory in graph.scratch if not schedule.live.isdisjoint(graph.stores[memory]))
    if (slots := sum(memory.slots for memory in scratch)) > most_scratch:
        raise UntraceableError(f"a path needs {slots:,} numbers of working space, and at that size BLAS is quicker")
    return Trace(schedule, parameters, scratch, tuple(pairs), entries, graph.most_lanes)


class Recorder:
    """Declares a kernel's parameters as the trace asks for them."""

    def __init__(self, xp: Tracer) -> None:
        self.xp, graph = xp, xp.graph
        self.parameters: list[Parameter] = []
        first, *_ = map(self.scalar, ("first", "count", "blocks", "replicas"))
        number = graph.pure("add", "uint64", first.node, graph.pure("position", "uint64"))
        self.index = Traced(xp, np.array([graph.lanes(number, True)]), "uint64")

    def scalar(self, name: str) -> Traced:
        self.parameters.append(Parameter(name, "uint64"))
        return Traced(self.xp, self.xp.graph.pure("parameter", "uint64", value=name), "uint64")

    def start_of(self, name: str) -> Traced:
        """Where this job's part of a buffer starts."""
        return Traced(self.xp, self.xp.graph.pure("job", "uint64"), "uint64") * self.scalar(f"{name}_stride")

    def buffer(self, name: str, kind: BufferType) -> TracedRows:
        self.parameters.append(Parameter(name, kind.dtype, pointer=True))
        start, columns = self.start_of(name), kind.columns or self.scalar(f"{name}_columns")
        self.xp.graph.most_lanes = min(self.xp.graph.most_lanes, kind.columns or BLOCK)
        return TracedRows(self.xp, Memory(name, kind.dtype), kind.width, start, columns, self.index)


# NumPy takes microseconds to name a dtype, and a regression launches once for each date.
_dtype_name = lru_cache(typed=True)(lambda dtype: str(dtype).rpartition(".")[2])


def argument_types(arguments: Mapping[str, Any]) -> ArgumentTypes:
    return tuple(
        (name, None if isinstance(value, int) else BufferType(_dtype_name(value.dtype), value.shape[2]))
        for name, value in arguments.items()
    )
