"""Turns discontinuities into call spreads, so that a derivative has their part too (Savine's fuzzy evaluation).

A comparison becomes a weight that passes from 0 to 1 across a width. Logic becomes that of independent chances, and a
choice becomes a blend.
"""

from typing import NamedTuple

from gpupricer.arrays import Array
from gpupricer.fusion.control import lesser, when
from gpupricer.fusion.derivatives.call_spread import call_spread
from gpupricer.fusion.derivatives.discontinuities import (
    EQUALITIES,
    ROUNDINGS,
    SURVEYED,
    discontinuities_of,
    observed,
    only_for_counts,
)
from gpupricer.fusion.derivatives.replay import Program, Replay
from gpupricer.fusion.graph import Block, Node
from gpupricer.fusion.kernel import Buffer
from gpupricer.fusion.memory import accumulate
from gpupricer.fusion.traced import Traced
from gpupricer.fusion.tracer import Tracer


class Widths(NamedTuple):
    """The kernel's arguments that size its call spreads."""

    # A row for each discontinuity: 1 over its half-width, and whether the spread lies all on one side of its level.
    # That is for a count, whose ties then keep the weight that they have when sharp.
    call_spreads: Buffer
    # A row for each trip of the outermost loop, up to a last: how many times steeper the other spreads are then.
    steepening: Buffer
    last_trip: Traced


class Smoothing(Replay):
    def __init__(self, program: Program, xp: Tracer, widths: Widths, is_survey: Traced) -> None:
        super().__init__(program, xp)
        self._widths, self._is_survey = widths, is_survey
        self._discontinuities = {node: number for number, node in enumerate(discontinuities_of(program))}
        self._only_for_counts = only_for_counts(program, list(self._discontinuities))
        # The flags and counts that become real numbers.
        self._weights = program.downstream(
            (node for node in self._discontinuities if node.dtype == "bool"),
            lambda node: () if _is_real(node) else program.unfrozen_inputs(node),
        )

    def as_carried(self, carry: Node, start: Traced) -> Traced:
        return self.xp.astype(start, self.xp.real) if carry in self._weights else start

    def evaluate(self, node: Node) -> Array:
        xp = self.xp
        if node not in self._discontinuities and self._weights.isdisjoint(node.args):
            return super().evaluate(node)
        args = [self.values[arg] if _is_real(arg) else xp.astype(self.values[arg], xp.real) for arg in node.args]
        if node in self._discontinuities:
            return self._rounded(node, *args) if node.op in ROUNDINGS else self._compared(node, *args)
        match node.op, args:
            case "frozen", [weight]:
                return xp.apply("frozen", weight > 0.5)
            case "select", [weight, chosen, other] if node.args[0] in self._weights:
                parts = (weight, chosen), (1 - weight, other)
                return sum((share * part for share, part in parts if not _is_zero(part.node)), xp.asarray(0.0))
            case "select", [_, chosen, other]:
                return xp.where(self.values[node.args[0]], chosen, other)
            case "and", [left, right]:
                return left * right
            case "or" | "xor", [left, right]:
                return left + right - (1 if node.op == "or" else 2) * left * right
            case "convert", [count]:
                return xp.astype(count, node.dtype if _is_real(node) else xp.real)
        return xp.astype(xp.apply(node.op, *args), xp.real)

    def _compared(self, node: Node, left: Traced, right: Traced) -> Array:
        distance = right - left if "less" in node.op else left - right
        if node.op not in EQUALITIES:
            return self._step(node, distance, holds_at_0="equal" in node.op)
        scaled = distance * self._surveyed(node, distance)[0]
        equal = call_spread(self.xp, scaled + 1) * call_spread(self.xp, 1 - scaled)
        return equal if node.op == "equal" else 1 - equal

    def _rounded(self, node: Node, value: Traced) -> Array:
        value = value + 0.5 if node.op == "round" else value
        nearest, is_ceiling = self.xp.round(value), node.op == "ceil"
        return nearest - (0 if is_ceiling else 1) + self._step(node, value - nearest, holds_at_0=not is_ceiling)

    def _step(self, node: Node, distance: Traced, holds_at_0: bool) -> Array:
        steepness, is_one_sided = self._surveyed(node, distance)
        return call_spread(self.xp, distance * steepness + (is_one_sided if holds_at_0 else -is_one_sided))

    def _surveyed(self, node: Node, distance: Traced) -> list[Traced]:
        """The discontinuity's row of `call_spreads`. In a survey, its distances are accumulated too."""
        xp, number, (call_spreads, steepening, last_trip) = self.xp, self._discontinuities[node], self._widths

        def survey(_: None) -> None:
            first = len(self.program.outputs) + SURVEYED * number
            for place, seen in enumerate(observed(xp, distance, node in self._only_for_counts), first):
                accumulate(xp, place, seen)

        when(self._is_survey, survey, None)
        steepness, is_one_sided = call_spreads.gather(number, 0)[:, 0]
        if counter := _outermost_counter(self.program.block_of[node]):
            factor = steepening.gather(lesser(self.values[counter], last_trip), 0)[0, 0]
            steepness = xp.where(is_one_sided > 0, steepness, factor * steepness)
        return [steepness, is_one_sided]


def _outermost_counter(block: Block) -> Node | None:
    outer = _outermost_counter(block.parent) if block.parent else None
    return outer or (block.counter if block.repeats else None)


def _is_real(node: Node) -> bool:
    return "float" in node.dtype


def _is_zero(node: Node) -> bool:
    return node.op == "constant" and node.value == 0
