"""Interleaved timing, and tables of it."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


class Timing(NamedTuple):
    value: Any
    # The first call, which includes any compiling, and then each warm one.
    first: float
    warm: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.warm)

    @property
    def spread(self) -> float:
        """Half the range, as a share of the median."""
        return (max(self.warm) - min(self.warm)) / 2 / self.median


def _timed(call: Callable[[], Any], clock: Callable[[], float]) -> tuple[Any, float]:
    started = clock()
    return call(), clock() - started


def interleaved(
    calls: Mapping[str, Callable[[], Any]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, Timing]:
    """Each round runs every call once, so a noisy spell on the machine hits them all."""
    timings = {name: Timing(*_timed(call, clock), []) for name, call in calls.items()}
    for _ in range(rounds):
        for name, call in calls.items():
            timings[name].warm.append(_timed(call, clock)[1])
    return timings


def ratio(slow: Timing, fast: Timing) -> float:
    """The median of the ratios within each round."""
    return statistics.median(a / b for a, b in zip(slow.warm, fast.warm, strict=True))


def pin(cores: int) -> None:
    """Keep this thread, and the threads and processes that it starts, to so many cores."""
    if ALL_CORES:
        os.sched_setaffinity(0, ALL_CORES[:cores])


@contextmanager
def on_cores(cores: int) -> Iterator[None]:
    pin(cores)
    try:
        yield
    finally:
        pin(1)


def print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [headings, ["---"] * len(headings), *rows]
    print(f"\n### {title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)
