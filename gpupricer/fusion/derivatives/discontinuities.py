"""Finds a graph's discontinuities, the lines of code that made them, and what a survey of some paths saw of each."""

import traceback
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.fusion.derivatives.replay import Program, as_recorded
from gpupricer.fusion.graph import Node, UntraceableError, reached
from gpupricer.fusion.traced import COMPARISONS, Traced
from gpupricer.fusion.tracer import Tracer

MOST_DISCONTINUITIES = 1024
ROUNDINGS, EQUALITIES = ("floor", "ceil", "round"), ("equal", "not_equal")
# A survey accumulates the four values of `observed` for each discontinuity.
SURVEYED = 4
# A distance past this is a stand-in for "never", and says nothing of the discontinuity's scale.
_FAR = 1e20
# Large numbers are whole in float32 without being counts.
_LARGEST_COUNT = 4096
# Ties on fewer visits than this many times the dtype's epsilon are accidents of rounding.
_RARE = 1000


def discontinuities_of(program: Program) -> list[Node]:
    """The comparisons and roundings through which the job's data reach the outputs."""
    inputs = program.unfrozen_inputs
    moving = program.downstream(program.job_data(), inputs) & reached(program.outputs, inputs)
    discontinuities = as_recorded(node for node in moving if node.varying and _is_discontinuous(node))
    if len(discontinuities) > MOST_DISCONTINUITIES:
        raise UntraceableError(f"it has over {MOST_DISCONTINUITIES:,} comparisons")
    return discontinuities


def _is_discontinuous(node: Node) -> bool:
    # x != x only asks whether x is NaN.
    return node.op in ROUNDINGS or (node.op in COMPARISONS and node.args[0] is not node.args[1])


def only_for_counts(program: Program, discontinuities: Sequence[Node]) -> set[Node]:
    """The discontinuities that no call spread suits unless they test a count.

    An equality is written in order to tie, however seldom it holds. A number that has itself jumped crosses the second
    call spread within a sliver of the first, which so few paths meet that their error bar means nothing.
    """

    def inputs(node: Node) -> Sequence[Node]:
        # where(a > b, a, b) is a maximum, which does not jump.
        is_extreme = node.op == "select" and set(node.args[0].args) == set(node.args[1:])
        return node.args[1:] if is_extreme else program.unfrozen_inputs(node)

    jumped = program.downstream(discontinuities, inputs)
    return {node for node in discontinuities if node.op in EQUALITIES or not jumped.isdisjoint(node.args)}


def observed(xp: Tracer, distance: Traced, is_only_for_counts: bool) -> Sequence[Any]:
    """Whether a visit has a distance, the log of that, whether it is a fraction, and whether it ties."""
    size = abs(distance)
    is_apart = (size > 0) & (size < _FAR)
    is_fraction = is_apart & ((size != xp.round(size)) | (size > _LARGEST_COUNT))
    return is_apart, xp.where(is_apart, xp.log(size), 0.0), is_fraction, (size == 0) | is_only_for_counts


class Discontinuities(NamedTuple):
    """What a survey saw of each discontinuity's distance: the quantity compared, less what it was compared with."""

    # The geometric mean of its size, or 1 where it was never seen, and how often a path meets it.
    distance: HostArray
    visits: HostArray
    # A whole number, whose call spread fills the gap between two of its values.
    is_count: HostArray
    # Any other that is `only_for_counts` or often exactly 0, which paths cross on one side only. It needs bumps.
    has_ties: HostArray

    @classmethod
    def of(cls, means: HostArray, dtype: str) -> "Discontinuities":
        visits, logs, fractions, ties = means[-SURVEYED * MOST_DISCONTINUITIES :].reshape(-1, SURVEYED).T
        is_count = (visits > 0) & (fractions == 0)
        has_ties = ~is_count & (ties > _RARE * np.finfo(dtype).eps * visits)
        return cls(np.exp(logs / np.where(visits > 0, visits, 1)), visits, is_count, has_ties)


class LineTracer(Tracer):
    """Notes where in a user's code each discontinuity is. That is slow, so it is used only to explain a fault."""

    def __init__(self, real: str) -> None:
        super().__init__(real)
        self.lines: dict[Node, str] = {}

    def record(self, op: str, dtype: str, *arrays: Traced, value: Any = None) -> Traced:
        made = super().record(op, dtype, *arrays, value=value)
        if op in (*COMPARISONS, *ROUNDINGS):
            self.lines = dict.fromkeys(made.nodes.flat, _users_line()) | self.lines
        return made


def _users_line() -> str:
    stack = ((frame.f_globals.get("__name__", ""), frame.f_code, line) for frame, line in traceback.walk_stack(None))
    for module, code, line in takewhile(lambda each: each[0] != "gpupricer.fusion.kernel", stack):
        if module.partition(".")[0] not in ("gpupricer", "numpy"):
            return f"{code.co_name} on line {line}"
    return "the payoff"
