"""A kernel function that sums a value over paths, with its derivative to each of its job's real numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.fusion.control import when
from gpupricer.fusion.derivatives import call_spread
from gpupricer.fusion.derivatives.discontinuities import (
    MOST_DISCONTINUITIES,
    SURVEYED,
    Discontinuities,
    LineTracer,
    discontinuities_of,
)
from gpupricer.fusion.derivatives.replay import Program
from gpupricer.fusion.derivatives.reverse import Reverse
from gpupricer.fusion.derivatives.smoothing import Smoothing
from gpupricer.fusion.derivatives.tape import TAPE_SLOTS
from gpupricer.fusion.jobs import Layout
from gpupricer.fusion.kernel import (
    ArgumentTypes,
    BufferType,
    Recorder,
    Trace,
    Transform,
    record,
    scheduled,
)
from gpupricer.fusion.memory import accumulate
from gpupricer.fusion.tracer import Lowerings, Tracer

# Tapes and all, in numbers for each path. A kernel that needs this much runs few paths in lockstep.
_MOST_SCRATCH = 8192
# Accumulators count every path that runs, so paths come in multiples of this.
_PATHS_AT_ONCE = 64
# The steepness of a call spread that is a digital in all but name.
_SHEER = 1e30
# What a launch accumulates.
_SURVEY, _DERIVATIVES = range(2)


@dataclass(frozen=True)
class Gradient(Transform):
    """Of a `function` that returns one value for each path, with its discontinuities smoothed.

    Its kernel accumulates the value, and then its adjoints in the order of the job's `reals`. It takes
    the function's arguments, and those of `survey` or `smoothed`. `longest` bounds its loops (see tape.py).
    """

    function: Callable[..., Array]
    longest: tuple[int, ...]
    # For each loop's tape.
    tape_slots: int = TAPE_SLOTS

    def within(self, slots: float) -> "Gradient":
        """In powers of two, so that a small change in free memory compiles nothing."""
        each = slots / max(sum(trips > 1 for trips in self.longest), 1)
        return self if each >= self.tape_slots else replace(self, tape_slots=1 << max(int(each).bit_length() - 1, 0))

    @staticmethod
    def survey(dtype: str) -> dict[str, object]:
        """The arguments for the sharp value, followed by what `Discontinuities.of` reads."""
        call_spreads = np.tile(np.array([_SHEER, 1], dtype)[:, None], (1, MOST_DISCONTINUITIES, 1, 1))
        return {"call_spreads": call_spreads, "sweep": _SURVEY, "accumulators": 1 + SURVEYED * MOST_DISCONTINUITIES}

    @staticmethod
    def smoothed(discontinuities: Discontinuities, half_widths: HostArray, reals: int, dtype: str) -> dict[str, object]:
        call_spreads = np.stack(
            [1 / np.where(discontinuities.is_count, 0.5, half_widths), discontinuities.is_count], axis=1
        ).astype(dtype)
        return {"call_spreads": call_spreads[None, ..., None], "sweep": _DERIVATIVES, "accumulators": 1 + reals}

    def line_of(self, discontinuity: int, layout: Layout, arguments: ArgumentTypes, dtype: str) -> str:
        """Where a discontinuity is in the user's code. `arguments` are the function's own."""
        _, value = record(self.function, layout, arguments, xp := LineTracer(dtype))
        return xp.lines[discontinuities_of(Program(xp.graph, value.node))[discontinuity]]

    def trace(self, layout: Layout, arguments: ArgumentTypes, dtype: str, lowerings: Lowerings) -> Trace:
        theirs = tuple(
            argument for argument in arguments if argument[0] not in ("call_spreads", "sweep", "accumulators")
        )
        sharp, value = record(self.function, layout, theirs, Tracer(dtype))
        smooth, final = Recorder(Tracer(dtype)), Recorder(Tracer(dtype, {**lowerings, **call_spread.LOWERINGS}))

        final.xp.graph.most_lanes = _PATHS_AT_ONCE
        program = Program(sharp.xp.graph, value.node)
        call_spreads = smooth.buffer("call_spreads", BufferType(dtype, 2))
        smoothing = Smoothing(program, smooth.xp, call_spreads, smooth.scalar("sweep") == _SURVEY)
        smoothing.run(program.root, set(program.nodes))

        reverse = Reverse(
            Program(smooth.xp.graph, smoothing.values[program.output].node), final.xp, self.longest, self.tape_slots
        )
        accumulate(final.xp, 0, reverse.forwards())
        start, is_wanted = final.start_of("reals"), final.scalar("sweep") == _DERIVATIVES
        when(is_wanted, lambda _: reverse.backwards(lambda address: address - start + 1), None)
        final.scalar("accumulators")
        parameters = dict.fromkeys([*sharp.parameters, *smooth.parameters, *final.parameters])
        return scheduled(final.xp.graph, tuple(parameters), (), _MOST_SCRATCH)
