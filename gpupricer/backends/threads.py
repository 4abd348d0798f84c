"""Spreads numbered work items over the cores that this process may use."""

import math
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Shares are this much smaller than an even split, so that a core that is busy elsewhere holds nobody up.
_SHARES_PER_THREAD = 8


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


def share_out(work: Callable[[int, int], None], items: int, threads: int) -> None:
    """Call `work(begin, end)` on ranges that cover the items. The calling thread takes part."""
    if min(threads, items) <= 1:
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

    helpers = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(starts)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
