"""Spreads numbered work items over the cores that this process may use."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Shares are this much smaller than an even split, so that a core that is busy elsewhere holds nobody up.
_SHARES_PER_THREAD = 8
# Only the pages that are touched take memory.
_STACK_BYTES, _SIZING = 2**24, threading.Lock()
# Each thread that calls in at once may need one of ours to stand in for it.
_MOST_CALLERS = 2048


@cache
def _quota() -> float:
    """How many cores' worth of time a container allows."""
    with suppress(OSError, ValueError):
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(allowed) / int(period))
    return math.inf


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _quota()))


@cache
def _pool(helpers: int) -> Any:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(helpers, thread_name_prefix="gpupricer")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submit(helpers: int, task: Callable[[], None]) -> Any:
    """A pool makes its threads as tasks come, with the stack size that the whole process has then."""
    with _SIZING:
        before = threading.stack_size(_STACK_BYTES)
        try:
            return _pool(helpers).submit(task)
        finally:
            threading.stack_size(before)


def share_out(work: Callable[[int, int], None], items: int, threads: int, needs_stack: bool = False) -> None:
    """Call `work(begin, end)` on ranges that cover the items.

    The calling thread takes part, unless the work needs more stack than a thread that we did not make is sure to have.
    """
    if min(threads, items) <= 1 and not needs_stack:
        work(0, items)
        return
    size = -(-items // (threads * _SHARES_PER_THREAD))
    starts = deque(range(0, items, size))

    def drain() -> None:
        try:
            while True:
                try:
                    begin = starts.popleft()
                except IndexError:
                    return
                work(begin, min(begin + size, items))
        finally:
            starts.clear()  # After an error or Ctrl-C the other threads stop too.

    helpers = [_submit(threads - 1, drain) for _ in range(min(threads, len(starts)) - 1)]
    try:
        if needs_stack:
            _submit(_MOST_CALLERS, drain).result()
        else:
            drain()
    finally:
        starts.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
