"""Kernel functions with their discontinuities smoothed: for the values alone, or for a value and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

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
from gpupricer.fusion.derivatives.replay import Program, Replay
from gpupricer.fusion.derivatives.reverse import Reverse
from gpupricer.fusion.derivatives.smoothing import Smoothing, Widths
from gpupricer.fusion.derivatives.tape import TAPE_SLOTS
from gpupricer.fusion.graph import UntraceableError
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
_SURVEY, _SMOOTHED = range(2)
_OWN_ARGUMENTS = (*Widths._fields, "sweep", "accumulators")


@dataclass(frozen=True)
class Smoothed(Transform):
    """Of a `function` that returns some values for each path. Its kernel accumulates each of them.

    It takes the function's arguments, and those of `survey` or `arguments`.
    """

    function: Callable[..., Array]

    @staticmethod
    def survey(values: int, dtype: str) -> dict[str, object]:
        """The arguments for the sharp values, followed by what `Discontinuities.of` reads."""
        sheer = np.tile([_SHEER, 1], (MOST_DISCONTINUITIES, 1))
        return _arguments(sheer, np.ones(1), _SURVEY, values + SURVEYED * MOST_DISCONTINUITIES, dtype)

    @staticmethod
    def sharp(accumulators: int, dtype: str) -> dict[str, object]:
        """The arguments for a function that is known to have no discontinuity."""
        return Smoothed.survey(1, dtype) | {"sweep": _SMOOTHED, "accumulators": accumulators}

    @staticmethod
    def arguments(
        seen: Discontinuities, half_widths: HostArray, steepening: HostArray, accumulators: int, dtype: str
    ) -> dict[str, object]:
        call_spreads = np.stack([1 / np.where(seen.is_count, 0.5, half_widths), seen.is_count], axis=1)
        return _arguments(call_spreads, steepening, _SMOOTHED, accumulators, dtype)

    def discontinuities(self, layout: Layout, arguments: ArgumentTypes, dtype: str) -> int:
        """How many the function has. `arguments` are its own."""
        return _count_of_discontinuities(self.function, layout, arguments, dtype)

    def line_of(self, discontinuity: int, layout: Layout, arguments: ArgumentTypes, dtype: str) -> str:
        """Where a discontinuity is in the user's code. `arguments` are the function's own."""
        _, values = record(self.function, layout, arguments, xp := LineTracer(dtype))
        return xp.lines[discontinuities_of(Program(xp.graph, list(values.nodes.flat)))[discontinuity]]

    def trace(self, layout: Layout, arguments: ArgumentTypes, dtype: str, lowerings: Lowerings) -> Trace:
        theirs = tuple(argument for argument in arguments if argument[0] not in _OWN_ARGUMENTS)
        sharp, values = record(self.function, layout, theirs, Tracer(dtype))
        smooth, final = Recorder(Tracer(dtype)), Recorder(Tracer(dtype, {**lowerings, **call_spread.LOWERINGS}))

        final.xp.graph.most_lanes = _PATHS_AT_ONCE
        program = Program(sharp.xp.graph, list(values.nodes.flat))
        tables = smooth.buffer("call_spreads", BufferType(dtype, 2)), smooth.buffer("steepening", BufferType(dtype, 1))
        widths = Widths(*tables, smooth.scalar("last_trip"))
        smoothing = Smoothing(program, smooth.xp, widths, smooth.scalar("sweep") == _SURVEY)
        smoothing.run(program.root, set(program.nodes))

        self._write(Program(smooth.xp.graph, [smoothing.values[output].node for output in program.outputs]), final)
        final.scalar("accumulators")
        parameters = dict.fromkeys([*sharp.parameters, *smooth.parameters, *final.parameters])
        return scheduled(final.xp.graph, tuple(parameters), (), _MOST_SCRATCH)

    def _write(self, smoothed: Program, final: Recorder) -> None:
        replay = Replay(smoothed, final.xp)
        replay.run(smoothed.root, set(smoothed.nodes))
        for place, output in enumerate(smoothed.outputs):
            accumulate(final.xp, place, replay.values[output])


@dataclass(frozen=True)
class Gradient(Smoothed):
    """Of one value, whose sum is followed by its adjoints, in the order of the job's `reals`."""

    # These bound its loops, and each loop's tape (see tape.py).
    longest: tuple[int, ...]
    tape_slots: int = TAPE_SLOTS

    def within(self, slots: float) -> "Gradient":
        """In powers of two, so that a small change in free memory compiles nothing."""
        each = slots / max(sum(trips > 1 for trips in self.longest), 1)
        return self if each >= self.tape_slots else replace(self, tape_slots=1 << max(int(each).bit_length() - 1, 0))

    def _write(self, smoothed: Program, final: Recorder) -> None:
        reverse = Reverse(smoothed, final.xp, self.longest, self.tape_slots)
        accumulate(final.xp, 0, reverse.forwards())
        start, is_wanted = final.start_of("reals"), final.scalar("sweep") == _SMOOTHED
        when(is_wanted, lambda _: reverse.backwards(lambda address: address - start + 1), None)


@lru_cache(maxsize=64)
def _count_of_discontinuities(function: Callable[..., Array], layout: Layout, types: ArgumentTypes, dtype: str) -> int:
    try:
        _, values = record(function, layout, types, xp := Tracer(dtype))
    except (UntraceableError, MemoryError):
        raise
    except Exception as error:  # If the fault is in the function itself, running it eagerly will raise it.
        raise UntraceableError(f"{type(error).__name__}: {error}") from error
    return len(discontinuities_of(Program(xp.graph, list(values.nodes.flat))))


def _arguments(
    call_spreads: HostArray, steepening: HostArray, sweep: int, accumulators: int, dtype: str
) -> dict[str, object]:
    tables = call_spreads.astype(dtype)[None, ..., None], steepening.astype(dtype)[None, :, None, None]
    return dict(zip(_OWN_ARGUMENTS, (*tables, len(steepening) - 1, sweep, accumulators), strict=True))
