"""The progress bar, and word of anything slow that happens between its steps."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

from gpupricer.errors import InputError, shown

# A function that is told the share of some work done, from 0 to 1. A user may give True instead, for a bar.
Report: TypeAlias = Callable[[float], None]
Progress: TypeAlias = Report | bool | None

# A run shorter than this shows no bar, and does not pay for importing one.
_QUIET_SECONDS = 0.5
# A kernel that is ready sooner than this came from CuPy's cache, or was not worth a word.
_CACHED_SECONDS = 0.2


class _Bar:
    """It appears by a timer of its own, since the work may go on for long before it has any share to report."""

    def __init__(self) -> None:
        self._state: dict[str, Any] = {"description": "pricing", "completed": 0.0}
        self._shown: Any = None
        self._timer = threading.Timer(_QUIET_SECONDS, self._appear)
        self._timer.daemon = True

    def _appear(self) -> None:
        from rich.console import Console
        from rich.progress import Progress as Bar
        from rich.progress import TimeElapsedColumn

        columns, console = (*Bar.get_default_columns(), TimeElapsedColumn()), Console(file=sys.stderr)
        bar = Bar(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
        bar.add_task(total=1.0, **self._state)
        bar.start()
        self._shown = bar
        self.update()

    def update(self, **state: Any) -> None:
        self._state |= state
        if self._shown:
            self._shown.update(self._shown.task_ids[0], **self._state)

    def __enter__(self) -> "_Bar":
        self._timer.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._shown:
            self._shown.stop()


_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)
_SAY: ContextVar[Callable[[str], None] | None] = ContextVar("say", default=None)


@contextmanager
def reporting(progress: Progress) -> Iterator[Report]:
    """A function to tell of the share done. What it passes on never falls."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress = {shown(progress)} is not valid: give True, or a function of the share done")
    highest, bar = 0.0, _Bar() if progress is True else None

    def report(share: float) -> None:
        nonlocal highest
        highest = min(max(highest, share), 1.0)
        if bar:
            bar.update(completed=highest)
        elif callable(progress):
            progress(highest)

    if bar is None:
        yield report
        return
    outer = _BAR.get()
    with bar:
        _BAR.set(bar)
        try:
            yield report
        finally:
            _BAR.set(outer)


def stage(report: Report, start: float, size: float) -> Report:
    """The report for a stage that takes the whole from `start` to `start + size`."""
    return lambda share: report(start + size * share)


@contextmanager
def announcing(say: Callable[[str], None]) -> Iterator[None]:
    """Where there is no bar, say once that a GPU kernel is being compiled, since a log would show only a pause."""
    token = _SAY.set(cache(say))
    try:
        yield
    finally:
        _SAY.reset(token)


def tell(message: str) -> None:
    """Advice that belongs to no one result: a message on the command line, and in Python a warning."""
    (_SAY.get() or warnings.warn)(message)


@contextmanager
def activity(description: str, is_announced: bool = False) -> Iterator[None]:
    """Name what is going on, on the bar if there is one."""
    with ExitStack() as stack:
        if bar := _BAR.get():
            bar.update(description=description)
            stack.callback(bar.update, description="pricing")
        elif is_announced and (say := _SAY.get()):
            timer = threading.Timer(_CACHED_SECONDS, say, [description])
            timer.start()
            stack.callback(timer.cancel)
        yield
