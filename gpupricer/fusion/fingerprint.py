"""Tells whether two pieces of a user's code do the same thing."""

import hashlib
from collections.abc import Callable
from typing import Any

from gpupricer.arrays import Array
from gpupricer.fusion.control import map_state
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Tracer


def unknown(xp: Tracer, shape: tuple[int, ...] = (), dtype: str | None = None) -> Array:
    """An array with no source: the same for all paths if it has no axis, else one for each path."""
    if len(shape) > 1:
        return xp.stack([unknown(xp, shape[1:], dtype) for _ in range(shape[0])])
    node = xp.graph.pinned("unknown", dtype or xp.real, varying=bool(shape))
    return xp.broadcast_to(Traced(xp, node, node.dtype), shape)


def fingerprint(run: Callable[[Tracer], Any]) -> bytes | None:
    """A digest of all that `run` records and returns, or None if it cannot be traced."""
    xp = Tracer("float64")
    try:
        returned = map_state(lambda array: (array.shape, [node.number for node in array.nodes.flat]), run(xp))
    except Exception:  # If the fault is in the code itself, running it eagerly will raise it.
        return None
    steps = [(node.op, node.dtype, [arg.number for arg in node.args]) for node in xp.graph.nodes]
    constants = [node.value for node in xp.graph.nodes if node.op == "constant"]
    return hashlib.sha256(repr((steps, constants, returned)).encode()).digest()
