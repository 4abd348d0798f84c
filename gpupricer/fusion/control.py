"""Loops and branches that run in Python when eager and are recorded when traced.

Their bounds are the same for every path: Python ints when eager, so nothing waits for a device.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpupricer.arrays import Array
from gpupricer.fusion.graph import Block, UntraceableError
from gpupricer.fusion.traced import Traced

State = TypeVar("State")


def loop(start: Any, stop: Any, body: Callable[[Any, State], State], state: State) -> State:
    """`for step in range(start, stop): state = body(step, state)`."""
    if isinstance(start, Traced) or isinstance(stop, Traced):
        return _record(start, stop, body, state, repeats=True)
    for step in range(start, stop):
        state = body(step, state)
    return state


def when(condition: Any, body: Callable[[State], State], state: State) -> State:
    """`body(state) if condition else state`."""
    if isinstance(condition, Traced):
        trips = condition.xp.astype(condition.xp.astype(condition, "bool"), "uint64")
        return _record(0, trips, lambda _, carried: body(carried), state, repeats=False)
    return body(state) if condition else state


def lesser(bound: Any, other: Any) -> Any:
    """`min` of two loop bounds."""
    return bound.xp.minimum(bound, other) if isinstance(bound, Traced) else min(bound, other)


def map_state(function: Callable[..., Array], state: Any, *others: Any) -> Any:
    """Apply a function to each array in nested tuples, lists and dicts, and to its match in the others."""
    if state is None:
        return None
    if not isinstance(state, tuple | list | dict):
        return function(state, *others)
    if any(not isinstance(other, tuple | list | dict) or len(other) != len(state) for other in others):
        raise UntraceableError("a step changes the structure of the state")
    if isinstance(state, dict):
        return {key: map_state(function, part, *(other[key] for other in others)) for key, part in state.items()}
    parts = [map_state(function, *matched) for matched in zip(state, *others, strict=True)]
    return state._make(parts) if hasattr(state, "_make") else type(state)(parts)


def state_arrays(state: Any) -> list[Array]:
    arrays: list[Array] = []
    map_state(arrays.append, state)
    return arrays


def _record(start: Any, stop: Any, body: Callable[[Any, State], State], state: State, repeats: bool) -> State:
    xp = (start if isinstance(start, Traced) else stop).xp
    graph, outer = xp.graph, xp.graph.block
    bounds = [xp.asarray(bound, dtype="uint64").node for bound in (start, stop)]
    starts = [node for array in state_arrays(state) for node in array.nodes.flat]

    graph.block = block = Block(outer, repeats, outer.depth + 1)
    block.counter = graph.pinned("counter", "uint64", varying=False)
    block.carries = [graph.pinned("carry", node.dtype, value=slot) for slot, node in enumerate(starts)]

    def holding(nodes: list[Any]) -> Any:
        supply = iter(nodes)
        refill = np.frompyfunc(lambda _: next(supply), 1, 1)
        return map_state(lambda array: Traced(xp, refill(np.empty(array.shape)), array.dtype), state)

    def keep_update(array: Traced, update: Any) -> None:
        block.updates.extend(xp.broadcast_to(xp.asarray(update, dtype=array.dtype), array.shape).nodes.flat)

    map_state(keep_update, state, body(Traced(xp, block.counter, "uint64"), holding(block.carries)))
    graph.block = outer
    graph.pinned("loop", "bool", *bounds, *starts, value=block)
    results = [
        first if update is carry else graph.pinned("result", carry.dtype, value=carry)
        for carry, first, update in zip(block.carries, starts, block.updates, strict=True)
    ]
    final: State = holding(results)
    return final
