"""Runs a trace with accumulators node by node, on any array library. This is the eager form of a derivative."""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.backend import Backend
from gpupricer.fusion import BLOCK, JobBatch, UntraceableError, sincospi, word_to_real
from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.jobs import Layout
from gpupricer.fusion.kernel import ArgumentTypes, Trace, Transform
from gpupricer.numerics.pairwise import sum_blocks

# Every node's latest value is held, so replicas are run together only while they all come to this many numbers.
_MOST_HELD = 2**25
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "negative": operator.neg,
    "left_shift": operator.lshift,
    "right_shift": operator.rshift,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    **dict.fromkeys(("frozen", "lanes"), lambda x: x),
    "sloped": lambda x, value, slope: value,
}
# Whole numbers that all paths share stay Python's, so that no loop or address waits for a device.
_ON_INTS: dict[str, Callable[..., Any]] = {**_OPERATORS, "maximum": max, "minimum": min, "convert": int}
_ON_INTS["select"] = lambda condition, chosen, other: chosen if condition else other
_MODULI = {"bool": 2, "uint32": 2**32, "uint64": 2**64}


@lru_cache(maxsize=16)
def _traced(function: Transform, layout: Layout, arguments: ArgumentTypes, dtype: str) -> Trace:
    try:
        return function.trace(layout, arguments, dtype, {})
    except (UntraceableError, MemoryError):
        raise
    except Exception as error:  # The function has already run eagerly, so the fault lies in tracing it.
        raise UntraceableError(f"{type(error).__name__}: {error}") from error


def interpret(
    backend: Backend, batch: JobBatch, function: Transform, arguments: ArgumentTypes, values: Mapping[str, Any]
) -> Array:
    """The accumulators, shaped (jobs x replicas, accumulators). `values` are the kernel's parameters."""
    xp, trace = backend.xp, _traced(function, batch.layout, arguments, batch.dtype)
    count, replicas = values["count"], values["replicas"]
    held = (len(trace.schedule.live) + sum(memory.slots for memory in trace.scratch)) * min(count, BLOCK)
    together = max(_MOST_HELD // held, 1)
    parameters = {**values, "integers": batch.integers.ravel()}

    def numbered(first: int, stop: int) -> Array:
        return xp.arange(first, stop, dtype=xp.uint64, device=backend.device)

    def of_rows(job: int, replica: Array) -> Array:
        positions = (numbered(start, min(start + BLOCK, count))[None, :] for start in range(0, count, BLOCK))
        given = ({"job": job, "replica": replica[:, None], "position": position} for position in positions)
        blocks = [_Machine(backend, trace, parameters | own).accumulators() for own in given]
        return sum_blocks(xp, xp.stack(blocks, axis=1))

    # Branches not taken may overflow. What reaches a result is checked there.
    with np.errstate(all="ignore"):
        groups = [numbered(first, min(first + together, replicas)) for first in range(0, replicas, together)]
        return xp.concat([of_rows(job, group) for job in range(batch.jobs) for group in groups])


class _Machine:
    """One block of paths of some replicas. Values broadcast to (replicas, paths)."""

    def __init__(self, backend: Backend, trace: Trace, given: Mapping[str, Any]) -> None:
        self._xp, self._device, self._schedule, self._given = backend.xp, backend.device, trace.schedule, given
        self._shape = given["replica"].shape[0], given["position"].shape[1]
        self._values: dict[Node, Any] = {}
        self._scratch: dict[tuple[str, int], Any] = {}
        self._accumulators: dict[int, Array] = {}
        # Where each path has an accumulator of its own: their places and what is added, each shaped (replicas, paths).
        self._scattered: list[tuple[Array, Array]] = []

    def accumulators(self) -> Array:
        self._run(self._schedule.root)
        xp = self._xp
        sums = xp.zeros((self._shape[0], self._given["accumulators"]), dtype=xp.float64, device=self._device)
        for place, total in self._accumulators.items():
            sums[:, place] = total
        return sums + self._gathered(*sums.shape) if self._scattered else sums

    def _gathered(self, replicas: int, accumulators: int) -> Array:
        """The array API cannot add to repeated places, so these are differences of a running sum in their order."""
        xp, (places, added) = self._xp, (self._xp.concat(part, axis=1) for part in zip(*self._scattered, strict=True))
        firsts = xp.arange(replicas * accumulators + 1, dtype=xp.int64, device=self._device)
        places = xp.reshape(xp.astype(places, xp.int64) + firsts[:-1:accumulators, None], (-1,))
        order = xp.argsort(places)
        running = xp.cumulative_sum(xp.take(xp.reshape(added, (-1,)), order), dtype=xp.float64, include_initial=True)
        at_firsts = xp.take(running, xp.searchsorted(xp.take(places, order), firsts))
        return xp.reshape(at_firsts[1:] - at_firsts[:-1], (replicas, accumulators))

    def _run(self, block: Block) -> None:
        xp, values = self._xp, self._values
        for node in self._schedule.blocks[block]:
            if node.op == "loop":
                self._loop(node)
            elif node.op == "store" and not node.value.slots:
                # A buffer is only ever written at the paths' own columns, which lie side by side.
                first, stored = int(values[node.args[0]][0, 0]), xp.broadcast_to(values[node.args[1]], self._shape)
                xp.reshape(self._given[node.value.name], (-1,))[first : first + self._shape[1]] = stored[0, :]
            elif node.op == "store":
                self._scratch[node.value.name, values[node.args[0]]] = values[node.args[1]]
            elif node.op == "accumulate" and node.args[0].varying:
                places, added = (xp.broadcast_to(values[arg], self._shape) for arg in node.args)
                self._scattered.append((places, added))
            elif node.op == "accumulate":
                place, added = values[node.args[0]], xp.broadcast_to(values[node.args[1]], self._shape)
                total = xp.sum(xp.astype(added, xp.float64), axis=1)
                self._accumulators[place] = self._accumulators.get(place, 0) + total
            else:
                values[node] = self._evaluate(node, [values[arg] for arg in node.args])

    def _loop(self, node: Node) -> None:
        values, carried = self._values, self._schedule.carried(node)
        values |= {carry: values[start] for carry, start, _ in carried}
        for counter in range(*(values[bound] for bound in node.args[:2])):
            values[node.value.counter] = counter
            self._run(node.value)
            values |= {carry: values[update] for carry, _, update in carried}

    def _array(self, value: Any, dtype: str) -> Array:
        if not isinstance(value, int | float):
            return value
        value = bool(value) if dtype == "bool" else value
        return self._xp.full((), value, dtype=getattr(self._xp, dtype), device=self._device)

    def _evaluate(self, node: Node, args: list[Any]) -> Any:
        xp, op, is_real = self._xp, node.op, "float" in node.dtype
        match op:
            case "constant":
                return self._array(node.value, node.dtype) if is_real else node.value
            case "parameter" | "job" | "replica" | "position":
                return self._given[node.value or op]
            case "result":
                return self._values[node.value]
            case "reload":
                # A copy of a whole memory reads what has not been written yet, as a kernel does.
                return self._scratch.get((node.value.name, args[0]))
            case "load":
                return self._load(self._given[node.value.name], args[0], node.value.name == "integers")
        if not is_real and all(isinstance(arg, int) for arg in args):
            whole = int(_ON_INTS[op](*args))
            return whole % _MODULI[node.dtype] if node.dtype in _MODULI else whole
        args = [self._array(value, arg.dtype) for value, arg in zip(args, node.args, strict=True)]
        match op:
            case "convert":
                return xp.astype(args[0], getattr(xp, node.dtype))
            case "word_to_real":
                return word_to_real(xp, args[0], getattr(xp, node.dtype), *node.value)
            case "sinpi" | "cospi":
                return sincospi(xp, args[0])[op == "cospi"]
        return (_OPERATORS.get(op) or getattr(xp, {"select": "where", "log_of_normal": "log"}.get(op, op)))(*args)

    def _load(self, array: Array, address: Any, is_on_host: bool) -> Any:
        if is_on_host:
            return int(array[address])
        xp, flat = self._xp, self._xp.reshape(array, (-1,))
        if isinstance(address, int):
            return flat[address]
        return xp.reshape(xp.take(flat, xp.reshape(xp.astype(address, xp.int64), (-1,))), address.shape)
