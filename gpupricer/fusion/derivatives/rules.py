"""The derivative of each operation, and which nodes have one that matters."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.derivatives.call_spread import slope
from gpupricer.fusion.derivatives.replay import Program
from gpupricer.fusion.graph import Node, reached
from gpupricer.fusion.tracer import Tracer

# From (xp, the node's adjoint, a getter) to one argument's share of that adjoint. The getter takes the place of an
# argument, or `OWN` for the node itself, and gives its value.
Rule = Callable[[Namespace, Array, Callable[[int], Array]], Array]
OWN = -1


def _same(xp: Namespace, adjoint: Array, value: Any) -> Array:
    return adjoint


def _opposite(xp: Namespace, adjoint: Array, value: Any) -> Array:
    return -adjoint


def _chosen_by(condition: Callable[[Callable[[int], Array]], Array]) -> tuple[Rule, Rule]:
    return lambda xp, g, x: xp.where(condition(x), g, 0.0), lambda xp, g, x: xp.where(condition(x), 0.0, g)


RULES: dict[str, Sequence[Rule | None]] = {
    "add": (_same, _same),
    "subtract": (_same, _opposite),
    "negative": (_opposite,),
    "convert": (_same,),
    "into_call_spread": (_same,),
    "call_spread": (lambda xp, g, x: g * slope(x(0)),),
    "multiply": (lambda xp, g, x: g * x(1), lambda xp, g, x: g * x(0)),
    "divide": (lambda xp, g, x: g / x(1), lambda xp, g, x: -(g / x(1)) * x(OWN)),
    "sloped": (lambda xp, g, x: g * x(2), None, None),
    "exp": (lambda xp, g, x: g * x(OWN),),
    "log": (lambda xp, g, x: g / x(0),),
    "log_of_normal": (lambda xp, g, x: g / x(0),),
    # A root of exactly 0 has been held there by a floor, or is that of a step with no length.
    "sqrt": (lambda xp, g, x: xp.where(x(OWN) > 0, g * (0.5 / x(OWN)), 0.0),),
    "abs": (lambda xp, g, x: xp.where(x(0) < 0, -g, g),),
    "maximum": _chosen_by(lambda x: x(0) > x(1)),
    "minimum": _chosen_by(lambda x: x(0) < x(1)),
    "select": (None, *_chosen_by(lambda x: x(0))),
}
_SINGULAR = ("divide", "log", "sqrt")


@cache
def places_read(rule: Rule) -> frozenset[int]:
    """The values that a rule needs, found by trying it."""
    xp, places = Tracer("float64"), set[int]()

    def value(place: int) -> Array:
        places.add(place)
        return xp.asarray(2.0)

    rule(xp, xp.asarray(2.0), value)
    return frozenset(places)


def active_nodes(program: Program) -> set[Node]:
    """Those between the job's data and the output, the stores to any memory among them, and the loops around them."""

    def smooth_inputs(node: Node) -> Sequence[Node]:
        passes_on = "float" in node.dtype and (node.op in RULES or node.op in ("carry", "result", "store", "reload"))
        return [source for source in program.inputs(node) if "float" in source.dtype] if passes_on else ()

    def around(node: Node) -> Sequence[Node]:
        block = node.value.home if node.op == "result" else program.block_of[node]
        stores = program.stores[node.value] if node.op == "reload" else ()
        return *stores, *filter(None, [program.loop_of.get(block)])

    return reached(
        program.downstream(program.job_data(), smooth_inputs) & reached(program.outputs, smooth_inputs), around
    )


def risky_nodes(program: Program) -> set[Node]:
    """Those that may not be finite on a path that does not choose them, where 0 times them must still be 0."""
    singular = (node for node in program.nodes if node.op in _SINGULAR)
    return program.downstream(singular, lambda node: node.args if node.op in RULES else ())
